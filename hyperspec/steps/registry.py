"""The step mechanism: one decorated function is a function, an accessor method and a recipe entry."""

import contextvars
import dataclasses
import functools
import glob
import importlib
import os
from collections.abc import Callable, Collection, Mapping
from importlib.metadata import entry_points
from typing import Any, Concatenate, ParamSpec, Protocol, overload

import xarray as xr

from hyperspec.errors import HyperspecError, require, suggest, warn
from hyperspec.model import MAKER_ATTR, SPECTRAL_AXES, as_dataset, find_spectral_dim
from hyperspec.provenance import absolute_path, extended_history, history, input_paths, origin_of, set_origin
from hyperspec.steps.arguments import check_arguments, name_arguments, parameter_hints, paths_in, with_paths
from hyperspec.store import foreign_steps

P = ParamSpec("P")
Step = Callable[..., xr.Dataset]
Trait = bool | Callable[[Mapping[str, Any]], bool]
"""True or false, or a function that tells from a call's arguments. Those at their default may be absent."""


_steps: dict[str, Step] = {}
# A step may call others. They leave no history, and their results count as its own.
_inside_step = contextvars.ContextVar("inside_step", default=False)


@dataclasses.dataclass(frozen=True)
class Traits:
    """What one call of a step does, for previews and pictures to go by. See `step`."""

    per_spectrum: bool = False
    keeps_signal: bool = False
    learns: bool = False


class _Decorator(Protocol):
    def __call__(
        self, function: Callable[Concatenate[xr.Dataset, P], xr.Dataset]
    ) -> Callable[Concatenate[xr.Dataset | xr.DataArray, P], xr.Dataset]: ...


@overload
def step(
    function: Callable[Concatenate[xr.Dataset, P], xr.Dataset],
) -> Callable[Concatenate[xr.Dataset | xr.DataArray, P], xr.Dataset]: ...
@overload
def step(
    *,
    per_spectrum: Trait = False,
    keeps_signal: Trait = False,
    learns: Trait = False,
    updates: Collection[str] = (),
) -> _Decorator: ...
def step(
    function: Any = None,
    *,
    per_spectrum: Trait = False,
    keeps_signal: Trait = False,
    learns: Trait = False,
    updates: Collection[str] = (),
) -> Any:
    """Register `function(ds, *, parameters) -> Dataset` as a step. Write `@step`, or `@step(...)`.

    The step is then also `ds.hs.<name>(...)` and `use = "<name>"` in a recipe. It takes a DataArray as well,
    has its arguments checked against the annotations (a path becomes the dataset that one asks for), and is
    recorded in the dataset's history.

    Parameters
    ----------
    per_spectrum
        The result for a spectrum depends on no other spectrum. The app then previews the step.
    keeps_signal
        Each point of `signal` that remains keeps its value and its position. Pictures then still show an
        earlier baseline or fit.
    learns
        The step computes from the data when it is called, also if the data is lazy.
    updates
        Results of other steps that this one rewrites, by their names or by that of the step. Replacing any
        other gives a warning, but for `valid` in a step of your own.

    The first three are true, false, or a function that tells from a mapping of the call's arguments.
    """
    traits = {"per_spectrum": per_spectrum, "keeps_signal": keeps_signal, "learns": learns}
    register = functools.partial(_register, traits=traits, updates=updates)
    return register if function is None else register(function)


def _register(function: Step, traits: Mapping[str, Trait], updates: Collection[str]) -> Step:
    name = function.__name__
    if not _is_built_in(function):
        require(
            _load_built_in(name) is None,
            f"{name!r} is one of hyperspec's own steps. Give yours another name.",
        )
        foreign_steps[name] = function
        updates = (*updates, "valid")  # narrowing the mask is what many such steps are for

    @functools.wraps(function)
    def run_step(ds: xr.Dataset | xr.DataArray, *args: Any, **kwargs: Any) -> xr.Dataset:
        ds = as_dataset(ds)
        parameters = check_arguments(function, name, args, kwargs)
        outside = _inside_step.set(True)
        try:
            result = function(ds.copy(deep=False), **parameters)
        except HyperspecError as error:
            if not str(error).startswith(name):
                error.args = (f"{name}: {error}",)
            raise
        finally:
            _inside_step.reset(outside)
        result = claim_results(as_dataset(result), ds, name, updates)
        given_paths = _path_arguments(function, name_arguments(function, name, args, kwargs))
        return record_call(result, ds, name, parameters, given_paths)

    run_step.traits = traits  # type: ignore[attr-defined]
    _steps[name] = run_step
    return run_step


def claim_results(
    result: xr.Dataset, source: xr.Dataset, name: str, updates: Collection[str] = ()
) -> xr.Dataset:
    """`result` with the step's `name` on what it has made, and a warning if that replaces another step's."""
    if _inside_step.get():
        return result
    result = result.copy(deep=False)
    replaced: dict[str, list[str]] = {}
    for key in result.data_vars:
        new, old = result.variables[key], source.variables.get(key)
        if key == "signal" or (old is not None and _is_carried_along(old, new)):
            continue
        new.attrs[MAKER_ATTR] = name
        maker = None if old is None or key in updates else _other_maker(old, source, name)
        if maker is not None and maker not in updates:
            replaced.setdefault(maker, []).append(str(key))
    for maker, keys in replaced.items():
        warn(
            f"{name} replaces {', '.join(map(repr, keys))} from {maker}. To keep both, rename the earlier "
            "result with ds.rename, or run the two steps on separate datasets."
        )
    return result


def _is_carried_along(old: xr.Variable, new: xr.Variable) -> bool:
    """A variable that is only trimmed or binned keeps its attributes, and a new result gets its own."""
    telling = MAKER_ATTR if MAKER_ATTR in old.attrs else "long_name"
    return old.attrs.get(telling) == new.attrs.get(telling)


def _other_maker(variable: xr.Variable, source: xr.Dataset, name: str) -> str | None:
    """The step that made a variable, unless it is the step `name` or none."""
    maker = variable.attrs.get(MAKER_ATTR)
    if maker is not None:
        return None if maker == name else str(maker)
    # Results in the stores of the first release do not name their step.
    earlier = [entry["use"] for entry in history(source)]
    return "an earlier step" if earlier and name not in earlier and "long_name" in variable.attrs else None


def drop_results(ds: xr.Dataset, names: Collection[str], unless_from: Collection[str]) -> xr.Dataset:
    """The dataset without these stale results, but for those that the steps `unless_from` have made."""
    present = [name for name in names if name in ds.variables]
    return ds.drop_vars([name for name in present if ds[name].attrs.get(MAKER_ATTR) not in unless_from])


def record_call(
    result: xr.Dataset,
    source: xr.Dataset,
    name: str,
    parameters: Mapping[str, Any],
    given_paths: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """`result` with the history and origin of `source`, and this call appended.

    `given_paths` are the arguments that named files. The history holds these and not what was read from
    them, so that it runs again as a recipe.
    """
    result = result.copy(deep=False)
    calls = extended_history(source.attrs, name, {**parameters, **(given_paths or {})})
    result.attrs = {**source.attrs, **result.attrs, "history": calls}
    origin = origin_of(source)
    # What a step has read is part of the input, which is never written to.
    datasets = [value for value in parameters.values() if isinstance(value, xr.Dataset | xr.DataArray)]
    used = [str(path) for ds in datasets for path in input_paths(ds)] + _existing_files(given_paths)
    if used:
        origin["files"] = sorted({*origin.get("files", ()), *used})
    set_origin(result, origin)
    return _keep_spectral_dim(result, source)


def _path_arguments(function: Step, given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that hold paths, with each path made absolute."""
    hints = parameter_hints(function)
    return {
        key: with_paths(hints[key], value, absolute_path)
        for key, value in given.items()
        if key in hints and paths_in(hints[key], value)
    }


def _existing_files(given_paths: Mapping[str, Any] | None) -> list[str]:
    paths = paths_in(xr.Dataset, dict(given_paths or {}))
    return [
        file
        for path in filter(os.path.isabs, paths)
        for file in ([path] if os.path.exists(path) else glob.glob(path))
    ]


def _keep_spectral_dim(result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """A step that makes `signal` anew drops the attribute that names an unusual spectral dimension."""
    if "signal" in source and "signal" in result:
        dim, signal = find_spectral_dim(source["signal"]), result["signal"]
        if dim in signal.dims and (dim not in SPECTRAL_AXES or find_spectral_dim(signal) is None):
            result["signal"] = signal.assign_attrs({"spectral_dim": dim, **signal.attrs})
    return result


def find_step(name: str) -> Step:
    """The step of this name. A name is only ever looked up: nothing that it spells is imported."""
    found = _steps.get(name) or _load_built_in(name) or all_steps().get(name)
    if found is None:
        raise HyperspecError(f"There is no step {name!r}. {suggest(name, _steps)}")
    return found


def traits_of(entry: Mapping[str, Any]) -> Traits:
    """What an entry of a recipe or a history does. Of a step that is not installed, nothing is promised."""
    try:
        declared = find_step(entry["use"]).traits  # type: ignore[attr-defined]
    except HyperspecError:
        return Traits()
    return Traits(
        **{key: bool(trait(entry) if callable(trait) else trait) for key, trait in declared.items()}
    )


def all_steps() -> dict[str, Step]:
    """Every step by name, including those of packages with a `hyperspec.steps` entry point."""
    for name in importlib.import_module("hyperspec").__all__:
        _load_built_in(name)
    for entry in entry_points(group="hyperspec.steps"):
        entry.load()
    return dict(_steps)


def _load_built_in(name: str) -> Step | None:
    """Our own step of this name. The package's table of names knows its module, so no other one loads."""
    package = importlib.import_module("hyperspec")
    value = getattr(package, name) if name in package.__all__ else None
    return value if hasattr(value, "traits") else None


def _is_built_in(function: Step) -> bool:
    return function.__module__.startswith("hyperspec.")
