"""Spectra, fits and waterfalls."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import as_dataset, signal_of, spectral_dim
from hyperspec.viz import style
from hyperspec.viz.backend import hv
from hyperspec.viz.coordinates import as_numbers, positions, spread, value_text
from hyperspec.viz.fits import fit_summary, has_model, spectrum_parts
from hyperspec.viz.plots.elements import curve, dimension, variable_of, with_dims

_MOST_CURVES = 24


def spectra(data: xr.Dataset | xr.DataArray, name: str | None = None) -> hv.Curve | hv.Overlay:
    """One spectrum, or a few with a legend. `name` chooses another variable than `signal`."""
    array = with_dims(variable_of(data, name), (1, 2), "A plot of spectra")
    dim = spectral_dim(array)
    x, options = positions(array, dim), style.spectrum_options(dim)
    if array.ndim == 1:
        return curve(x, array.compute(), color=style.LINES[0], **options)
    array = array.transpose(..., dim)
    require(
        len(array) <= _MOST_CURVES,
        f"{len(array)} spectra are too many to tell apart. Choose some with .isel, or use waterfall.",
    )
    rows = zip(array[array.dims[0]], array.compute(), itertools.cycle(style.LINES))
    lines = [curve(x, row, value_text(label), color=colour) for label, row, colour in rows]
    return hv.Overlay(lines).opts(legend_position="right", **options)


def fit(data: xr.Dataset) -> hv.Layout:
    """One spectrum with its baseline, components and fit, above the residual."""
    ds = as_dataset(data)
    require(has_model(ds), "There is no fit to draw. Run fit_peaks first, and keep its variables.")
    single = with_dims(signal_of(ds), (1,), "A plot of a fit")
    ds = ds.squeeze([dim for dim in ds["signal"].dims if dim not in single.dims]).compute()
    parts = spectrum_parts(ds)
    above = overlaid(parts).opts(title=style.title_text(fit_summary(ds)))
    return (above + residual(parts)).cols(1)


def overlaid(parts: xr.Dataset) -> hv.Overlay:
    """The loaded result of `spectrum_parts`, without its residual."""
    data = parts["data"]
    x, several = positions(data, data.dims[0]), len(parts.data_vars) > 1

    def line(values: xr.DataArray, label: str, **options: Any) -> hv.Curve:
        return curve(x, data.copy(data=values.values), label, **options)

    lines = [line(data, "data" if several else "", color=style.DATA, line_width=1)]
    if "model" in parts:
        for peak, colour in zip(parts["component"].transpose("peak", ...), itertools.cycle(style.PEAKS)):
            lines.append(line(peak, f"peak {style.shortened(peak['peak'].item(), 20)}", color=colour))
        lines.append(line(parts["model"], "fit", color=style.MODEL, line_width=2, alpha=0.8))
    if "baseline" in parts:
        lines.append(line(parts["baseline"], "baseline", color=style.BASELINE, line_dash="dashed"))
    return hv.Overlay(lines).opts(legend_position="right", **style.spectrum_options(data.dims[0]))


def residual(parts: xr.Dataset) -> hv.Curve:
    values = parts["residual"].assign_attrs(long_name="Residual", units="1")
    options = style.spectrum_options(values.dims[0]) | {"height": 120, "yticks": 3, "show_grid": True}
    x = positions(values, values.dims[0])
    return curve(x, values, value="residual", color=style.DATA, line_width=1, **options)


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
        offset = _offset(rows)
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


def _offset(rows: np.ndarray) -> float:
    """A step that makes the whole pile about three times as high as a spectrum."""
    low, high = style.colour_limits(rows, 0.1)
    return (high - low) * min(2 / len(rows), 0.5)
