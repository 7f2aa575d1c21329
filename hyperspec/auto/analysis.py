"""The automatic analysis of one spectrum."""

import dataclasses
import time
import warnings
from collections.abc import Sequence
from typing import Any

import xarray as xr

from hyperspec.auto.lines import Line, match_lines
from hyperspec.auto.planning import choose_steps
from hyperspec.auto.quality import measure_quality, quality_warnings
from hyperspec.auto.technique import AXES
from hyperspec.errors import HyperspecWarning
from hyperspec.io.assembly.axes import with_axis
from hyperspec.model import axis_units, axis_values, spectral_dim, units_of
from hyperspec.pipeline.recipe import Recipe
from hyperspec.provenance import history, versions

_MEASURES = tuple(
    name + end for name in ("center", "height", "hwhm", "area", "eta") for end in ("", "_stderr")
)
_HIGHEST_Q = 45
PEAK_COLUMNS = ("peak", *_MEASURES, "status", "found_near", "label", "source")


@dataclasses.dataclass(frozen=True)
class Settings:
    max_peaks: int
    ir_signal: str | None
    lines: Sequence[Line]


def analyze_spectrum(
    ds: xr.Dataset, technique: str, options: dict[str, Any], settings: Settings
) -> tuple[dict[str, Any], xr.Dataset, Recipe]:
    """The results' record, the dataset behind it and its recipe. `options` are those that opened `ds`."""
    start, dim, notes = time.perf_counter(), spectral_dim(ds), []
    if dim in ("channel", "energy", "wavenumber") and dim != AXES[technique]:
        options = {**options, "axis": AXES[technique]}
        ds = with_axis(ds, AXES[technique], None)
        if technique == "xps" or (technique == "xrd" and axis_values(ds).max() < _HIGHEST_Q):
            other = "q" if technique == "xrd" else "kinetic_energy"
            notes.append(
                f"The axis is taken as {AXES[technique]}. If it is {other}, give --set axis={other}."
            )
    plan = choose_steps(ds, technique, settings.max_peaks, settings.ir_signal)
    # The numbers come from the recipe's own text, so that running it again gives the same.
    recipe = Recipe.from_toml(Recipe(plan.steps, options).to_toml())
    with warnings.catch_warnings():
        # Our own checks report these.
        warnings.filterwarnings("ignore", "The baseline cuts into|No Shirley", HyperspecWarning)
        result = recipe.apply(ds).compute()
    quality, axis = measure_quality(ds, result), axis_values(result)
    record = {
        "technique": technique,
        "axis": {
            "name": spectral_dim(result),
            "units": axis_units(result),
            "range": [axis.min(), axis.max()],
        },
        "signal_units": units_of(result["signal"]),
        "quality": quality,
        "warnings": quality_warnings(quality, result, technique),
        "notes": notes + plan.notes,
        "peaks": _peak_rows(result, recipe),
        "likely_phases": [],
    }
    if settings.lines:
        match_lines(record, settings.lines)
    record["parameters"] = {"input": recipe.input, "step": history(result)}
    return record | {"versions": versions(), "seconds": round(time.perf_counter() - start, 3)}, result, recipe


def _peak_rows(result: xr.Dataset, recipe: Recipe) -> list[dict[str, Any]]:
    if "peak" not in result.dims:
        return []
    meanings = result["peak_status"].attrs["flag_meanings"].split()
    columns = [
        result["peak"].values.tolist(),
        *(result[name].values.tolist() for name in _MEASURES),
        [meanings[status] for status in result["peak_status"].values],
        [round(sum(peak["center"]) / 2, 9) for peak in recipe.steps[-1]["peaks"]],
    ]
    return [dict(zip(PEAK_COLUMNS, (*row, "", ""), strict=True)) for row in zip(*columns, strict=True)]
