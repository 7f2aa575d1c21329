"""The app's settings. They are a recipe's own tables, edited in place, so a loaded recipe loses nothing."""

import copy
import inspect
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.model import FRAME_DIMS, axis_units, axis_values, spectral_dim
from hyperspec.pipeline.recipe import Recipe, load_recipe
from hyperspec.pipeline.workflows import shipped_file
from hyperspec.provenance import INPUT_PATHS
from hyperspec.steps.arguments import parameter_hints, takes_path, with_own_names
from hyperspec.steps.registry import find_step
from hyperspec.steps.spectra.baselines import method_parameters
from hyperspec.viz.app.notices import Unfinished
from hyperspec.viz.app.words import label_of, title_of

Entry = dict[str, Any]
"""One step of a recipe: `{"use": name, **arguments}`."""

PIPELINES = {
    "baseline": "Baseline correction",
    "fit": "Peak fitting",
    "both": "Baseline correction and peak fitting",
    "txm": "X-ray microscope stack (TXM)",
}
_SPECTRA_STEPS = {"baseline": {"baseline"}, "fit": {"fit_peaks"}, "both": {"baseline", "fit_peaks"}}
STACK_STEPS = {"absorbance", "align", "mask_valid", "ratio_map", "normalize_edge"}
_SOFT_X_RAYS_EV = 1500  # most edges below are L and M edges, whose jump is too small to divide by
_BEFORE_BASELINE = {"trim", "despike", "smooth", "resample", "calibrate_axis", "convert_axis"}
_BEFORE_FIT = {"baseline", "normalize", "learn_background", "transmittance_to_absorbance", *_BEFORE_BASELINE}


class Settings:
    """`steps`, `input` and `keep` as in a `Recipe`. Steps that a change of pipeline takes out are shelved."""

    def __init__(self) -> None:
        self.input: dict[str, Any] = {}
        self.keep: list[str] | None = None
        self.steps: list[Entry] = [{"use": "trim"}, _new_entry("baseline")]
        self._shelf: dict[str, Entry] = {}
        self._other_family: list[Entry] | None = None
        self._chosen: str | None = None
        self._untouched: list[Entry] | None = copy.deepcopy(self.steps)

    @property
    def pipeline(self) -> str | None:
        """The key in `PIPELINES` that the steps amount to, if any."""
        used = {entry["use"] for entry in self.steps}
        if used & STACK_STEPS:
            return "txm"
        return next(
            (k for k, steps in _SPECTRA_STEPS.items() if steps == used & _SPECTRA_STEPS["both"]), None
        )

    def choose(self, pipeline: str, ds: xr.Dataset | None = None) -> None:
        """Switch pipeline. Going back to an earlier one brings back its settings."""
        untouched = self.steps == self._untouched
        if (pipeline == "txm") != (self.pipeline == "txm"):
            fresh = _stack_steps(ds) if pipeline == "txm" else [{"use": "trim"}]
            restored = self._other_family or fresh
            self.steps, self._other_family = restored, None if untouched else self.steps
            untouched = restored is fresh
        if pipeline != "txm":
            for name in ("baseline", "fit_peaks"):
                present = self.entries(name)
                if name not in _SPECTRA_STEPS[pipeline]:
                    for entry in present:
                        self.remove(entry)
                elif not present:
                    untouched &= name not in self._shelf or self._shelf[name] == _new_entry(name)
                    self.add(name, ds)
        self._chosen, self._untouched = pipeline, copy.deepcopy(self.steps) if untouched else None

    def suit(self, ds: xr.Dataset) -> None:
        """Start from settings that suit new data, unless the user has changed any."""
        if self.steps != self._untouched:
            return
        is_stack = spectral_dim(ds) == "energy" and set(FRAME_DIMS) <= set(ds["signal"].dims)
        pipeline = self._chosen or ("txm" if is_stack else "baseline")
        if pipeline == "txm":
            self.steps = _stack_steps(ds)
        else:
            wanted = sorted(_SPECTRA_STEPS[pipeline])
            self.steps = [{"use": "trim"}, *(_new_entry(name, ds) for name in wanted)]
        self._untouched = copy.deepcopy(self.steps)

    def entries(self, name: str) -> list[Entry]:
        return [entry for entry in self.steps if entry["use"] == name]

    def add(self, name: str, ds: xr.Dataset | None = None) -> None:
        """Add a step where it usually belongs: preparation before the baseline, and that before the fit."""
        later = {"baseline"} if name in _BEFORE_BASELINE else set()
        later |= {"fit_peaks"} if name in _BEFORE_FIT else set()
        place = next((i for i, entry in enumerate(self.steps) if entry["use"] in later), len(self.steps))
        self.steps.insert(place, self._shelf.pop(name, _new_entry(name, ds)))

    def remove(self, entry: Entry) -> None:
        self._shelf[entry["use"]] = self.steps.pop(self._place(entry))

    def move_up(self, entry: Entry) -> None:
        place = self._place(entry)
        self.steps.insert(max(place - 1, 0), self.steps.pop(place))

    def _place(self, entry: Entry) -> int:
        return next(i for i, other in enumerate(self.steps) if other is entry)  # two may be equal

    def recipe(self, until: Entry | None = None) -> Recipe:
        """An unchecked copy of the settings, as far as the step `until`, less a trim with no window."""
        end = None if until is None else self._place(until) + 1
        steps = [entry for entry in self.steps[:end] if entry != {"use": "trim"}]
        return copy.deepcopy(Recipe(steps, self.input, self.keep))

    def load(self, recipe: Recipe) -> None:
        """Take over a recipe, whole. One with a mistake is refused, and the settings stay as they were."""
        without_files(recipe).check()
        recipe = copy.deepcopy(recipe)
        self.steps = [with_own_names(find_step(entry["use"]), entry) for entry in recipe.steps]
        self.input, self.keep = recipe.input, recipe.keep
        self._untouched = None
        if self.pipeline in _SPECTRA_STEPS and not self.entries("trim"):
            self.steps.insert(0, {"use": "trim"})


def set_value(table: dict[str, Any], key: str, value: Any) -> None:
    """Set one argument. None goes back to its default."""
    if value is None:
        table.pop(key, None)
    else:
        table[key] = value


def replace_others(table: dict[str, Any], own: Iterable[str], others: dict[str, Any]) -> None:
    """Replace all keys but `own`."""
    for key in set(table) - set(own):
        del table[key]
    table.update(others)


def parameters_of(entry: Entry) -> dict[str, Any]:
    """The default of each parameter that has an effect or a value. `inspect.Parameter.empty` if required."""
    declared = list(inspect.signature(find_step(entry["use"])).parameters.values())[1:]
    defaults = {p.name: p.default for p in declared if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    if entry["use"] == "baseline":
        own = ("method", *method_parameters(entry.get("method", "asls")), *entry)
        defaults = {name: default for name, default in defaults.items() if name in own}
    return defaults | {key: None for key in entry if key != "use" and key not in defaults}


def set_method(entry: Entry, method: str, remembered: dict[str, Any]) -> None:
    """Change a baseline's method. What the new one would refuse waits in `remembered` for a change back."""
    remembered.update(entry)
    entry.clear()
    entry.update(use="baseline", method=method)
    entry.update({key: remembered[key] for key in method_parameters(method) if key in remembered})


def require_complete(entry: Entry) -> None:
    """Ask for what a step still lacks, in the page's own words."""
    if entry["use"] == "fit_peaks" and not entry.get("peaks"):
        raise Unfinished("Add a peak: press Add peak or Suggest peaks, or double-click it in the lower plot.")
    required = (key for key, default in parameters_of(entry).items() if default is inspect.Parameter.empty)
    if missing := [f'"{label_of(key)}"' for key in required if key not in entry]:
        raise Unfinished(f"Under {title_of(entry['use'])}, fill in {' and '.join(missing)}.")


def file_settings(recipe: Recipe) -> Iterator[tuple[dict[str, Any], str]]:
    """Each table and key of a recipe whose value is the path of a file."""
    yield from ((recipe.input, key) for key in INPUT_PATHS if isinstance(recipe.input.get(key), str))
    for entry in recipe.steps:
        hints = parameter_hints(find_step(entry["use"]))
        yield from ((entry, key) for key, value in entry.items() if takes_path(hints.get(key), value))


def without_files(recipe: Recipe) -> Recipe:
    """A copy that `check` judges without opening anything: a path can still be corrected in the page."""
    recipe = copy.deepcopy(recipe)
    for table, key in file_settings(recipe):
        table[key] = xr.Dataset({"signal": 0.0})
    return recipe


def _new_entry(name: str, ds: xr.Dataset | None = None) -> Entry:
    if name == "fit_peaks":
        return {"use": name, "peaks": []}
    if name != "baseline":
        return {"use": name}
    if ds is not None and spectral_dim(ds) in ("binding_energy", "kinetic_energy"):
        return {"use": name, "method": "shirley"}
    return {"use": name, "method": "asls", "lam": 1e6, "p": 0.01}


def _stack_steps(ds: xr.Dataset | None) -> list[Entry]:
    """The shipped TXM job. Away from its edge the windows go to the axis's ends, and the peaks stay open."""
    steps = {entry["use"]: entry for entry in load_recipe(shipped_file("txm")).steps}
    steps["absorbance"]["stray_light"] = 0.0  # the shipped value belongs to one microscope
    if ds is None:
        return list(steps.values())
    axis, edge = np.unique(axis_values(ds)), steps["normalize_edge"]
    if not (axis[0] <= min(edge["pre"]) and min(edge["post"]) < axis[-1]):
        count = max(axis.size // 10 - 1, 0)
        edge["pre"] = [float(np.floor(axis[0] * 100) / 100), float(np.ceil(axis[count] * 100) / 100)]
        edge["post"] = [float(np.floor(axis[-1 - count] * 100) / 100), float(np.ceil(axis[-1] * 100) / 100)]
        edge["post_degree"] = 0
        if axis_units(ds) == "eV" and axis[-1] < _SOFT_X_RAYS_EV:
            edge["mode"] = "area"
        del steps["mask_valid"]["at"]
        steps["ratio_map"] = {"use": "ratio_map", "pre_edge": list(edge["pre"])}
    quantity = ds["signal"].attrs.get("quantity")
    if quantity in ("absorbance", "fluorescence"):
        del steps["absorbance"]
    if quantity == "fluorescence":  # the shipped limits are absorbances
        del steps["mask_valid"]["limits"]
        steps["mask_valid"] |= {"max_error": 0.15, "pre_edge": list(edge["pre"])}
    return list(steps.values())
