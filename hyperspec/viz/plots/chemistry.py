"""Ratio maps and their distributions, the phase map's histogram, and the stray-light fit."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import FRAME_DIMS, as_dataset
from hyperspec.provenance import history
from hyperspec.viz import style
from hyperspec.viz.backend import hv
from hyperspec.viz.coordinates import edges, positions, value_text
from hyperspec.viz.plots.curves import MOST_CURVES
from hyperspec.viz.plots.elements import (
    FIXED_FRAME,
    Data,
    curve,
    load_results,
    overlay,
    samples_by_name,
    square_options,
    variable_of,
    with_dims,
)
from hyperspec.viz.plots.images import image, raster
from hyperspec.viz.plots.keywords import accept_of
from hyperspec.viz.tables import cell_text

Zone = Mapping[str, Any]

_BINS = 100


@accept_of
def ratio_map(
    data: Data | Mapping[str, Data],
    name: str = "ratio",
    *,
    limits: tuple[float, float] | None = None,
    size: int = 300,
) -> hv.Layout:
    """The valid pixels of a map beside their distribution. A dict of samples gives a map of each.

    All maps share the colour `limits`, which by default leave out 1 % at each end of every sample.
    """
    maps = _valid_maps(data, name)
    limits = limits or _common_limits(maps)
    pictures = [
        image(one, limits=limits, size=size).opts(title=style.title_text(sample))
        for sample, one in maps.items()
    ]
    for picture in pictures[:-1]:
        picture.opts(colorbar=False)
    frame = square_options(size) | {"legend_position": "top_right", "ylim": (0, None)}
    plots = [*pictures, overlay(_histograms(maps, None, None), **frame)]
    return hv.Layout(plots).cols(2 if len(plots) == 4 else 3).opts(shared_axes=False)


@accept_of
def distribution(
    data: Data | Mapping[str, Data],
    name: str = "ratio",
    *,
    bins: int | None = None,
    limits: tuple[float, float] | None = None,
) -> hv.Overlay:
    """The histogram of a map's valid pixels, as a share of them, so that samples of any size compare.

    A dict of samples gives a line for each, on the same bins. So does a result of `map_distribution` for
    several samples or times, whose own bins are drawn unless `bins` or `limits` ask for others.
    """
    lines = _distributions(data, name, bins, limits)
    return overlay(lines, legend_position="right", ylim=(0, None), **style.wide_options(300))


def _distributions(
    data: Data | Mapping[str, Data], name: str, bins: int | None, limits: tuple[float, float] | None
) -> list[hv.Curve]:
    stored = [f"{name}_histogram", f"{name}_pixels"]
    if not (isinstance(data, xr.Dataset) and set(stored) <= set(data)):
        return _histograms(_valid_maps(data, name), bins, limits)
    if (bins, limits) != (None, None):
        require(
            "sample" not in data[stored[0]].dims,
            "The other samples have only their stored bins here. Give bins and limits to map_distribution.",
        )
        return _histograms(_valid_maps(data, name), bins, limits)
    ds, dim = data[stored].compute(), f"{name}_bin"
    shares = with_dims(100 * ds[stored[0]] / ds[stored[1]], (1, 2), "A distribution").transpose(..., dim)
    if shares.ndim == 1:
        return _outlines(ds[f"{name}_center"], [("", shares.values)])
    labels = map(value_text, shares[shares.dims[0]])
    return _outlines(ds[f"{name}_center"], list(zip(labels, shares.values, strict=True)))


def _valid_maps(data: Data | Mapping[str, Data], name: str) -> dict[str, xr.DataArray]:
    maps = {}
    for sample, one in samples_by_name(data).items():
        array = one if isinstance(one, xr.DataArray) else variable_of(one, name)
        if isinstance(one, xr.Dataset) and "valid" in one:
            array = array.where(one["valid"].astype(bool)).assign_attrs(array.attrs).rename(name)
        maps[sample] = with_dims(array, (2,), "A map").compute()
        require(
            np.isfinite(maps[sample]).any(),
            f"No valid pixel of {sample or name!r} has a value. Widen the limits of the mask.",
        )
    units = sorted({style.unit_of(one) or "no units" for one in maps.values()})
    require(len(units) == 1, f"The samples' maps differ in their units: {', '.join(units)}.")
    return maps


def _common_limits(maps: dict[str, xr.DataArray]) -> tuple[float, float]:
    ends = [style.colour_limits(one) for one in maps.values()]
    return min(low for low, _ in ends), max(high for _, high in ends)


def _histograms(
    maps: dict[str, xr.DataArray], bins: int | None, limits: tuple[float, float] | None
) -> list[hv.Curve]:
    bins = _BINS if bins is None else bins
    require(bins >= 2, f"bins must be 2 or more, not {bins}.")
    require(limits is None or limits[0] < limits[1], f"limits must be (low, high), not {limits}.")
    if limits is None:
        low, high = _common_limits(maps)
        limits = (low - (high - low) / 4, high + (high - low) / 4)
    borders, first = np.linspace(*limits, bins + 1), next(iter(maps.values()))
    rows = []
    for sample, one in maps.items():
        values = one.values[np.isfinite(one.values)].astype(float)
        rows.append((sample, 100 * np.histogram(values, borders)[0] / values.size))
    centres = xr.DataArray((borders[1:] + borders[:-1]) / 2, name=first.name, attrs=first.attrs)
    return _outlines(centres, rows)


def _outlines(centres: xr.DataArray, rows: list[tuple[str, np.ndarray]]) -> list[hv.Curve]:
    require(len(rows) <= MOST_CURVES, f"{len(rows)} histograms are too many. Choose some with .isel.")
    attrs = {"long_name": "Share of valid pixels", "units": "%"}
    return [
        curve(centres, xr.DataArray(row, attrs=attrs), label, color=colour, interpolation="steps-mid")
        for (label, row), colour in zip(rows, itertools.cycle(style.LINES))
    ]


def stray_light(data: xr.Dataset) -> hv.Overlay:
    """The result of `calibrate_stray_light`. Corrected, the thick spectrum is the thin one, scaled up."""
    names = ["measured", "corrected", "fitted", "thickness_ratio", "support", "kappa", "kappa_stderr"]
    ds = load_results(data, names, "A plot of stray light", "calibrate_stray_light")
    with_dims(ds["measured"], (2,), "A plot of stray light")
    thin, thick = (ds.squeeze().sel(region=region) for region in ("thin", "thick"))
    ratio = float(thin["thickness_ratio"])
    scaled = (thin["corrected"] - thin["support"]) * ratio + thin["support"]
    x = positions(scaled, scaled.dims[0])
    lines = [
        curve(
            x, xr.DataArray(y.values, attrs={"long_name": "Absorbance"}), label, color=colour, line_dash=dash
        )
        for label, y, colour, dash in (
            ("thick, corrected", thick["corrected"], style.LINES[0], "solid"),
            (f"thin, corrected, times {ratio:.3g}", scaled, style.LINES[2], "dashed"),
            ("thick, measured", thick["measured"], style.DATA, "solid"),
            ("thick, fitted", thick["fitted"], style.MODEL, "dashed"),
            ("thin, measured", thin["measured"], style.BASELINE, "solid"),
        )
    ]
    title = f"Stray light: κ = {cell_text(ds, 'kappa')}"
    return overlay(lines, title=title, legend_position="right", **style.spectrum_options(x.name))


def phase_histogram(data: xr.Dataset, *, size: int = 400) -> hv.Overlay:
    """The 2-D histogram of the step `phase_map`, with the outlines of the zones of `select_zones`."""
    ds = as_dataset(data)
    counts = histogram_image(ds, size)
    parts, coloured = [counts], zip(zone_step(ds).get("zones", []), itertools.cycle(style.ZONES))
    for number, (zone, colour) in enumerate(coloured, 1):
        label = style.plot_text(zone.get("name", f"zone {number}"))
        for corners in zone_borders(zone, counts.bounds.lbrt()):
            line = hv.Curve(corners, *counts.kdims, label=label)
            parts.append(line.opts(color=colour, line_width=2, apply_ranges=False))
    return hv.Overlay(parts).opts(legend_position="top_left", **FIXED_FRAME)


def zone_step(ds: xr.Dataset) -> dict[str, Any]:
    """The arguments with which zones were chosen on the present phase map, if they were."""
    last = [entry for entry in history(ds) if entry["use"] in ("phase_map", "select_zones")][-1:]
    return last[0] if last and last[0].pop("use") == "select_zones" else {}


def histogram_image(ds: xr.Dataset, size: int) -> hv.Image:
    """The counts of a phase map on a logarithmic scale. Empty bins are white."""
    counts = load_results(ds, ["phase_histogram"], "A phase map", "the step phase_map")["phase_histogram"]
    sides = {f"phase_{side}_bin": f"phase_{side}_center" for side in FRAME_DIMS}
    grid = with_dims(counts, (2,), "A phase map").transpose(*sides).swap_dims(sides)
    grid = grid.where(grid > 0).assign_attrs(long_name="Pixels", units="1")
    y, x = (grid[dim] for dim in grid.dims)
    return raster(grid, {}, (1, max(float(counts.max()), 2))).opts(
        logz=True,
        clipping_colors={"NaN": "white"},
        xlim=edges(x),
        ylim=edges(y),
        **square_options(size),
    )


def zone_borders(zone: Zone, bounds: tuple[float, float, float, float]) -> list[np.ndarray]:
    """Closed lines round a zone's polygon and round its ranges, for a histogram with these bounds."""
    loops = [np.asarray(zone["polygon"], float)] if "polygon" in zone else []
    if "angle" in zone or "thickness" in zone:
        far = 2 * np.abs(bounds).max()
        start, stop = zone.get("angle", (-np.pi, np.pi))
        angle = np.linspace(start, stop, 361)
        arc = np.c_[np.cos(angle), np.sin(angle)]
        inner, outer = np.clip(zone.get("thickness", (0, far)), 0, far)
        loops.append(np.vstack([inner * arc, outer * arc[::-1]]))
    return [np.vstack([loop, loop[:1]]) for loop in loops]
