"""Atomic percent from XPS, across the regions of a file or the lines of a survey."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Required, TypedDict

import numpy as np
import xarray as xr

from hyperspec.errors import require, warn
from hyperspec.model import axis_units, signal_of, spectral_dim, units_of, with_labels
from hyperspec.provenance import input_paths
from hyperspec.steps.arguments import check_arguments
from hyperspec.steps.common import areas, shares
from hyperspec.steps.common.areas import OVER_SUBTRACTION_LIMIT
from hyperspec.steps.common.named_tables import AxisWindow, Name, tables_by_name
from hyperspec.steps.common.peak_table import without_peaks
from hyperspec.steps.registry import record_call, step
from hyperspec.steps.xps.regions import (
    Regions,
    as_regions,
    is_survey,
    line_of,
    line_window,
    only_region,
    regions_of,
)

_ENERGY_AXES = ("binding_energy", "kinetic_energy", "energy", "channel")


class Line(TypedDict, total=False):
    """The line of one element in a survey."""

    name: Required[Name]
    window: Required[AxisWindow]
    sensitivity: float


@step(per_spectrum=True, keeps_signal=True)
def quantify_survey(
    ds: xr.Dataset, lines: Sequence[Line], *, end_points: int | None = None, clip: bool = False
) -> xr.Dataset:
    """Atomic percent from several lines of one XPS spectrum, each over its own Shirley background.

    `lines` has one table for each element, such as `{"name": "O 1s", "window": (526, 538), "sensitivity":
    0.711}`. The results and the other parameters are those of `quantify_xps`.
    """
    named = tables_by_name(lines, "line")
    factors = shares.positive_factors(
        {name: line.get("sensitivity") for name, line in named.items()},
        "sensitivity factor",
        "Give each line your instrument's 'sensitivity'.",
    )
    ds = without_peaks(ds, "line")
    parts = {name: areas.window_part(ds, line["window"], name) for name, line in named.items()}
    areas.require_separate({name: line["window"] for name, line in named.items()}, "Choose another line.")
    return ds.assign(_composition(parts, factors, end_points, clip).data_vars)


def quantify_xps(
    regions: Regions,
    sensitivity: Mapping[str, float],
    *,
    windows: Mapping[str, tuple[float, float]] | Literal["auto"] | None = None,
    ignore: Sequence[str] = (),
    end_points: int | None = None,
    clip: bool = False,
) -> xr.Dataset:
    """Atomic percent `100 (A / S) / sum(A / S)` from the areas of XPS regions over Shirley backgrounds.

    Returns `line_area` and `atomic_percent`, each with its `_stderr`, `line_detected` and `sensitivity` on
    the dimension `line`, and `atomic_percent_status`. Counts are divided by each region's dwell time.

    Parameters
    ----------
    regions
        A file, what `open_datatree` or `reference_regions` returns, or a dict of datasets.
    sensitivity
        Your instrument's factor for each region, such as `{"C 1s": 0.296, "O 1s": 0.711}`. "C 1s" also finds
        a region "C1s Scan". Every region needs one, except surveys. Factors without a region are not used.
    windows
        The limits of a region's background and area. By default they are the region's ends. "auto"
        moves an end in to the lowest level beyond the peaks, where the signal rises again after it.
    ignore
        Regions to leave out: Auger lines, repeats, or a second line of an element.
    end_points
        The points at each end whose mean fixes the background; by default a tenth of them. More lower
        the noise, until they reach a line.
    clip
        Leave out the points below the background, as some programs do. That turns noise into area.
    """
    options = {"windows": windows, "ignore": ignore, "end_points": end_points, "clip": clip}
    given = check_arguments(quantify_xps, "quantify_xps", (sensitivity,), options)
    everything = as_regions(regions)
    left_out = {only_region(name, everything) for name in given["ignore"]}
    chosen = {
        name: ds
        for name, ds in everything.items()
        if name not in left_out and (name in sensitivity or not is_survey(ds))
    }
    require(
        chosen, "There is no region besides surveys and those ignored. For a survey, use quantify_survey."
    )
    factors = shares.positive_factors(
        {name: _factor_of(name, given["sensitivity"], everything) for name in chosen},
        "sensitivity factor",
        "Add it to sensitivity, or leave the region out with ignore=[...].",
    )
    if windows == "auto":
        given["windows"] = {name: line_window(ds) for name, ds in chosen.items()}
    limits = {only_region(name, chosen): window for name, window in (given["windows"] or {}).items()}
    parts = {n: areas.window_part(ds, limits[n], n) if n in limits else ds for n, ds in chosen.items()}
    result = _composition(_on_one_scale(parts), factors, given["end_points"], given["clip"])
    first = next(iter(chosen.values()))
    source = xr.Dataset(
        attrs={k: first.attrs[k] for k in ("technique", "sample", "history") if k in first.attrs}
    )
    source.encoding = {**first.encoding, "files": [str(p) for ds in chosen.values() for p in input_paths(ds)]}
    return record_call(result, source, "quantify_xps", given)


def _factor_of(region: str, sensitivity: Mapping[str, float], regions: Mapping[str, Any]) -> float | None:
    keys = [region] if region in sensitivity else [k for k in sensitivity if region in regions_of(k, regions)]
    require(len(keys) < 2, f"{region!r} has the factors {' and '.join(map(repr, keys))}. Keep one.")
    return sensitivity[keys[0]] if keys else None


def _on_one_scale(parts: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The regions on one scale of intensity, with nothing but their spectra."""
    for key, risk in (
        ("pass_energy", "Their areas compare only if the sensitivity factors allow for that."),
        ("sample", "Leave out those of other samples with ignore=[...]."),
    ):
        values = {name: ds.attrs[key] for name, ds in parts.items() if key in ds.attrs}
        if len(set(values.values())) > 1:
            warn(f"The regions differ in {key}: {values}. {risk}")
    signals = {}
    for name, ds in parts.items():
        signal = signal_of(ds)
        if "dwell_time" in ds.coords and units_of(signal) in ("counts", "1"):
            signal = (signal / ds["dwell_time"]).assign_attrs(signal.attrs, units="counts/s")
        signals[name] = signal.reset_coords(drop=True) if signal.ndim == 1 else signal
    units = {name: units_of(signal) for name, signal in signals.items()}
    require(
        len(set(units.values())) == 1,
        f"The regions' intensities are in different units: {units}. Bring them all to counts/s.",
    )
    first, *others = signals
    for name in others:
        pair = [signals[n].isel({spectral_dim(signals[n]): 0}, drop=True) for n in (first, name)]
        require(
            dict(pair[0].sizes) == dict(pair[1].sizes)
            and all(index.equals(pair[1].indexes.get(dim)) for dim, index in pair[0].indexes.items()),
            f"{first!r} and {name!r} do not hold the same spots or times. Select those that they share.",
        )
    return {name: signal.to_dataset(name="signal") for name, signal in signals.items()}


def _composition(
    parts: Mapping[str, xr.Dataset], factors: np.ndarray, end_points: int | None, clip: bool
) -> xr.Dataset:
    elements: dict[str, str] = {}
    for name, part in parts.items():
        require(
            spectral_dim(part) in _ENERGY_AXES and axis_units(part) in ("eV", "1"),
            f"{name!r} lies on {spectral_dim(part)} ({axis_units(part)}), and XPS needs an energy in eV.",
        )
        element = (line_of(name) or (name,))[0]
        require(
            elements.setdefault(element, name) == name,
            f"{elements[element]!r} and {name!r} would count {element} twice. Leave one out (ignore=[...]).",
        )
    found = [areas.net_area(part, name, "shirley", end_points, clip=clip) for name, part in parts.items()]
    area, variance, straight, below = (
        areas.stack_along([one[key] for one in found], "line") for key in found[0]
    )
    results = shares.shares_of(
        area,
        areas.diagonal(variance, "line"),
        "line",
        factors,
        np.zeros(factors.size),
        measured=("line_area", "Area over the Shirley background"),
        share=("atomic_percent", "Atomic concentration"),
        percent=True,
    )
    results["straight_background"] = with_labels(
        straight, "1", "A straight line replaced the Shirley background"
    )
    results["line_over_subtraction"] = with_labels(below, "1", "Share of points well below the background")
    results["sensitivity"] = with_labels(xr.DataArray(factors, dims="line"), "1", "Sensitivity factor")
    if area.chunks is None:
        _warn_of_backgrounds(results, list(parts))
    return xr.Dataset(results, shares.label_coordinate("line", list(parts)))


def _warn_of_backgrounds(results: Mapping[str, xr.DataArray], names: list[str]) -> None:
    clear = abs(results["line_area"]) > shares.BLANK_BELOW * results["line_area_stderr"]
    doubtful = clear & (results["straight_background"] | (results["line_area"] < 0))
    doubtful |= results["line_over_subtraction"] > OVER_SUBTRACTION_LIMIT
    if listed := [repr(name) for index, name in enumerate(names) if doubtful.isel(line=index).mean() > 0.05]:
        warn(f"No Shirley background fits {', '.join(listed)}. Set windows that end at the line's feet.")
