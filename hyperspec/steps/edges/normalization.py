"""Normalisation to the absorption edge."""

import functools
from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.engine import Output, checkpoint, map_arrays
from hyperspec.kernels.frames import normalise
from hyperspec.model import (
    Window,
    axis_units,
    axis_values,
    float_dtype,
    signal_of,
    spectral_dim,
    units_of,
    window_indices,
    with_labels,
)
from hyperspec.steps.arguments import also_accepts
from hyperspec.steps.common.edge_lines import edge_polynomials, edge_windows, warn_if_raw
from hyperspec.steps.common.windows import mean_spectrum, points_first, select_points
from hyperspec.steps.registry import step


@step(per_spectrum=lambda arguments: arguments.get("e0") is not None)
@also_accepts(pre_edge="pre")
def normalize_edge(
    ds: xr.Dataset,
    pre: Window,
    post: Window,
    mode: Literal["lines", "step"] = "lines",
    e0: float | None = None,
    pre_degree: int = 1,
    post_degree: int = 1,
) -> xr.Dataset:
    """Scale each spectrum to run from 0 below the edge to 1 above it, and add `edge_jump` and `e0`.

    Parameters
    ----------
    pre, post
        The windows below and above the edge in which a polynomial is fitted to each spectrum.
    mode
        "lines" gives `(A - pre(E)) / (post(E) - pre(E))`. "step" gives `(A - pre(E)) / edge_jump`, as
        Athena and Larch do.
    e0
        Where `edge_jump = post(e0) - pre(e0)` is taken. The default is the steepest rise of the mean spectrum
        between the two windows.
    pre_degree, post_degree
        0 to 3. Degree 0 is the window's mean, which noisy pixels and short windows need.
    """
    signal, dim, axis = signal_of(ds), spectral_dim(ds), axis_values(ds)
    below, above = edge_windows(ds, pre, post, pre_degree, post_degree)
    warn_if_raw(ds, "normalize_edge")
    if e0 is None:
        edge = _steepest_rise(signal, dim, axis, axis[below].max(), axis[above].min())
        edge = checkpoint(edge, "finding the edge", late=mode == "lines")  # then only the jump needs it
    else:
        window_indices(ds, e0, "e0")
        edge = xr.DataArray(e0)
    origin, pre_fit, rise = edge_polynomials(ds, below, above, pre_degree, post_degree)
    terms = rise.sizes["term"]
    jump = sum((rise.isel(term=j) * (edge - origin) ** j for j in range(1, terms)), rise.isel(term=0))
    normalised = map_arrays(
        functools.partial(_normalise, axis=signal.dims.index(dim)),
        signal,
        xr.DataArray(axis - origin, dims=dim),
        pre_fit,
        rise if mode == "lines" else jump.expand_dims("term"),
        outputs={
            "signal": Output(units="1", long_name="Normalised absorbance", attrs={"quantity": "absorbance"})
        },
    )
    return ds.assign(
        signal=normalised["signal"],
        edge_jump=with_labels(jump.astype(float_dtype(signal.dtype)), units_of(signal), "Edge jump"),
        e0=with_labels(edge, axis_units(ds), "Edge energy of the normalisation"),
    )


def _steepest_rise(signal: xr.DataArray, dim: str, axis: np.ndarray, low: float, high: float) -> xr.DataArray:
    between = np.flatnonzero((axis >= low) & (axis <= high))
    mean = mean_spectrum(select_points(signal, dim, between), dim)
    steepest = functools.partial(_steepest, axis=axis[between])
    return map_arrays(steepest, mean, core=(dim,), outputs={"e0": Output()})["e0"]


def _steepest(mean: np.ndarray, axis: np.ndarray) -> float:
    known = np.isfinite(mean)
    points, first = np.unique(axis[known], return_index=True)
    return float(points[np.gradient(mean[known][first], points).argmax()]) if points.size > 1 else np.nan


def _normalise(
    block: np.ndarray, position: np.ndarray, pre: np.ndarray, rise: np.ndarray, axis: int
) -> np.ndarray:
    values = points_first(block, axis)
    out = np.empty_like(values)
    normalise(values, position.flatten(), points_first(pre, -1), points_first(rise, -1), out)
    return np.moveaxis(out.reshape(np.moveaxis(block, axis, 0).shape), 0, axis)
