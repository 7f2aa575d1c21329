"""Spectra, baselines, fits and waterfalls."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import as_dataset, signal_of, spectral_dim
from hyperspec.viz import style
from hyperspec.viz.backend import hv
from hyperspec.viz.coordinates import as_numbers, positions, spread, value_text
from hyperspec.viz.fits import (
    Line,
    fit_lines,
    fit_summary,
    has_compounds,
    has_model,
    residual_line,
    spectrum_parts,
)
from hyperspec.viz.plots.elements import (
    LEGEND_ABOVE,
    Data,
    curve,
    dimension,
    grid_layout,
    overlay,
    samples_by_name,
    variable_of,
    with_dims,
)
from hyperspec.viz.plots.keywords import accept_of
from hyperspec.viz.plots.markers import Bands, band_markers

MOST_CURVES = 24
_DASHES = ("solid", "dashed", "dotted")  # for when the colours come round again


@accept_of
def spectra(
    data: Data | Mapping[str, Data], name: str | None = None, *, bands: Bands = (), offset: float = 0
) -> hv.Curve | hv.Overlay:
    """One spectrum, or a few with a legend: those of one dataset, or a dict of samples on any grids.

    `name` chooses another variable than `signal`. `bands` are marked as by `band_markers`. Each spectrum is
    drawn `offset` above the one before.
    """
    rows: list[tuple[str, xr.DataArray]] = []
    for sample, one in samples_by_name(data).items():
        array = with_dims(variable_of(one, name), (1, 2), "A plot of spectra")
        array = array.transpose(..., spectral_dim(array))
        count = len(rows) + (1 if array.ndim == 1 else len(array))
        require(
            count <= MOST_CURVES,
            f"{count} spectra are too many to tell apart. Choose some with .isel, or use waterfall.",
        )
        if array.ndim == 1:
            rows.append((sample, array.compute()))
        else:
            labels = (", ".join(filter(None, [sample, value_text(at)])) for at in array[array.dims[0]])
            rows += zip(labels, array.compute(), strict=True)
    axes = [positions(row, row.dims[0]) for _, row in rows]
    for kind, arrays in (("axes", axes), ("intensities", [row for _, row in rows])):
        found = {style.unit_of(a) or "no units" if kind != "axes" else _axis_kind(a) for a in arrays}
        require(
            len(found) == 1, f"The samples' {kind} differ: {', '.join(sorted(found))}. Convert them first."
        )
    options, lines = style.spectrum_options(axes[0].name), []
    for number, ((label, row), colour) in enumerate(zip(rows, itertools.cycle(style.LINES))):
        if offset:
            row = (row.astype(float) + number * offset).assign_attrs(
                row.attrs, long_name=f"{style.name_of(row)}, offset"
            )
        dashes = _DASHES[number // len(style.LINES)]
        lines.append(curve(axes[number], row, label, color=colour, line_dash=dashes))
    markers = list(band_markers(bands)) if len(bands) else []
    if not (rows[0][0] or markers):
        return lines[0].opts(**options)
    return overlay([*lines, *markers], legend_position="right", padding=(0, 0.1), **options)


def _axis_kind(axis: xr.DataArray) -> str:
    return f"{axis.name} ({style.unit_of(axis)})"


def fit(data: xr.Dataset) -> hv.Layout:
    """One spectrum with its baseline, components and fit, above the residual."""
    ds = as_dataset(data)
    require(has_model(ds), "There is no fit to draw. Run fit_peaks first, and keep its variables.")
    ds = one_spectrum(ds, "A plot of a fit").compute()
    return _plot_above_residual(ds, fit_summary(ds))


def _plot_above_residual(spectrum: xr.Dataset, title: str) -> hv.Layout:
    parts = spectrum_parts(spectrum)
    above = fit_overlay(parts).opts(title=style.title_text(title))
    return grid_layout([above, residual_curve(parts)], 1)


def compounds(data: xr.Dataset) -> hv.Layout:
    """One spectrum split into its compounds by `unmix` or `quantify_mixture`, above the residual."""
    ds = as_dataset(data)
    require(
        has_compounds(ds),
        "There are no compounds to draw. Run unmix or quantify_mixture after all steps that change signal, "
        "and keep its variables, its compounds and the whole axis.",
    )
    ds = one_spectrum(ds.drop_dims("peak", errors="ignore"), "A plot of compounds").compute()
    name = next(name for name in ("fraction", "share", "weight") if name in ds)
    rows = (ds.isel(compound=index) for index in range(ds.sizes["compound"]))
    amounts = ", ".join(
        f"{style.shortened(row['compound'].item(), 20)} {float(row[name]):.3g}" for row in rows
    )
    verdict = fit_summary(ds).removeprefix("ok").strip(", ")
    return _plot_above_residual(
        ds, ". ".join(filter(None, [verdict.capitalize(), f"{name.title()}s: {amounts}"]))
    )


def baselines(results: xr.Dataset | Mapping[str, xr.Dataset]) -> hv.Layout:
    """Results of `baseline` or `learn_background` for one spectrum, by name, side by side on shared axes.

    Each shows the data, the baseline, and the net signal that is left.
    """
    panels = []
    for label, result in samples_by_name(results).items():
        ds = one_spectrum(as_dataset(result), "A plot of baselines")
        ds = ds[[name for name in ("signal", "baseline") if name in ds]].compute()
        parts = spectrum_parts(ds)
        require(
            "baseline" in parts,
            f"{repr(label) if label else 'The dataset'} has no baseline that belongs to its signal. "
            "Give the result of baseline or learn_background, before any step that changes signal.",
        )
        measured = parts["data"]
        x = positions(measured, measured.dims[0])
        lines = [
            curve(x, measured.copy(data=values.values), text, color=colour, line_width=width)
            for text, values, colour, width in (
                ("net", ds["signal"], style.LINES[0], 1),
                ("data", measured, style.DATA, 1),
                ("baseline", parts["baseline"], style.MODEL, 2),
            )
        ]
        options = style.spectrum_options(x.name) | LEGEND_ABOVE | {"show_grid": True}
        panels.append(overlay(lines, title=style.title_text(label), **options))
    return grid_layout(panels, 2 if len(panels) == 4 else 3)


def one_spectrum(ds: xr.Dataset, purpose: str) -> xr.Dataset:
    """A dataset of a single spectrum, without the dimensions of length 1 around it."""
    single = with_dims(signal_of(ds), (1,), purpose)
    return ds.squeeze([dim for dim in ds["signal"].dims if dim not in single.dims])


def fit_overlay(parts: xr.Dataset) -> hv.Overlay:
    """The loaded result of `spectrum_parts`, without its residual."""
    data, lines = parts["data"], fit_lines(parts)
    x = positions(data, data.dims[0])
    curves = []
    for line in lines:
        values = data.copy(data=line.values.values)  # with the data's name and units, all share one axis
        label = line.label if len(lines) > 1 else ""
        curves.append(curve(x, values, label, **_stroke_options(line)))
    return overlay(curves, legend_position="right", **style.spectrum_options(data.dims[0]))


def residual_curve(parts: xr.Dataset) -> hv.Curve:
    line = residual_line(parts)
    dim = line.values.dims[0]
    options: dict[str, Any] = style.spectrum_options(dim) | {"height": 120, "yticks": 3, "show_grid": True}
    return curve(positions(parts, dim), line.values, value="residual", **_stroke_options(line), **options)


def _stroke_options(line: Line) -> dict[str, Any]:
    stroke = line.stroke
    return {
        "color": stroke.colour,
        "line_width": stroke.width,
        "line_dash": stroke.dash,
        "alpha": stroke.opacity,
    }


def waterfall(
    data: xr.Dataset | xr.DataArray, *, by: str | None = None, count: int = 20, offset: float | None = None
) -> hv.Contours:
    """Up to `count` evenly chosen spectra of a series, each `offset` above the one before.

    They are coloured by their place in the series, or `by` a coordinate such as "voltage".
    """
    require(count >= 1, f"count must be at least 1, not {count}.")
    array = with_dims(variable_of(data, None), (2,), "A waterfall")
    dim = spectral_dim(array)
    array = array.transpose(..., dim)
    along, x = array.dims[0], positions(array, dim)
    shade = positions(array, along) if by is None else as_numbers(variable_of(data, by))
    require(shade is not None and shade.dims == (along,), f"by={by!r} must be a number along {along!r}.")
    assert shade is not None
    chosen = spread(len(array), count)
    rows = array[chosen].values.astype(float)
    if offset is None:
        offset = _waterfall_offset(rows)
    lifted = dimension(array.assign_attrs(long_name=f"{style.name_of(array)}, offset"), "value")
    across, colour = dimension(x), dimension(shade, "shade")
    paths = [
        {across.name: x.values, "value": row + number * offset, "shade": shade.values[index]}
        for number, (index, row) in enumerate(zip(chosen, rows, strict=True))
    ]
    return hv.Contours(paths, [across, lifted], [colour]).opts(
        color="shade",
        cmap=style.SEQUENTIAL,
        colorbar=True,
        colorbar_opts={"width": 12},
        clabel=colour.pprint_label,
        show_legend=False,
        padding=(0, 0.03),
        **style.spectrum_options(dim),
    )


def _waterfall_offset(rows: np.ndarray) -> float:
    """A step that makes the whole pile about three times as high as a spectrum."""
    low, high = style.colour_limits(rows, 0.1)
    return (high - low) * min(2 / len(rows), 0.5)
