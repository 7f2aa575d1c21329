"""Normalisation to the absorption edge."""

import functools
from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.engine.blocks import Output, map_arrays
from hyperspec.engine.chunks import rechunked
from hyperspec.engine.graph import checkpoint
from hyperspec.engine.memory import held_bytes
from hyperspec.engine.step import step
from hyperspec.errors import require
from hyperspec.kernels.frames import normalise
from hyperspec.model import (
    Window,
    axis_units,
    axis_values,
    float_dtype,
    labelled,
    signal_of,
    spectral_dim,
    units_of,
    window_indices,
)
from hyperspec.steps.txm.maps import warn_if_raw
from hyperspec.steps.windows import fit_window, mean_spectrum, points_first, take


@step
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
        # Finding the edge while the cube is written saves a pass, if no block has to wait for its fit.
        fit_bytes = 8 * (max(pre_degree, post_degree) + 1) * signal.size // axis.size
        edge = checkpoint(edge, "finding the edge", late=mode == "lines" and fit_bytes <= held_bytes())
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
        edge_jump=labelled(jump.astype(float_dtype(signal.dtype)), units_of(signal), "Edge jump"),
        e0=labelled(edge, axis_units(ds), "Edge energy of the normalisation"),
    )


def edge_windows(
    ds: xr.Dataset, pre: Window, post: Window, pre_degree: int, post_degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the windows below and above an edge, if they can carry polynomials of these degrees."""
    axis = axis_values(ds)
    require({pre_degree, post_degree} <= {0, 1, 2, 3}, "pre_degree and post_degree must be 0, 1, 2 or 3.")
    below = window_indices(ds, pre, "pre", pre_degree + 1)
    above = window_indices(ds, post, "post", post_degree + 1)
    require(
        axis[below].max() < axis[above].min(),
        f"pre={pre} must lie wholly below post={post}. Swap or move the windows.",
    )
    return below, above


def edge_polynomials(
    ds: xr.Dataset, below: np.ndarray, above: np.ndarray, pre_degree: int, post_degree: int
) -> tuple[float, xr.DataArray, xr.DataArray]:
    """An origin, and each spectrum's `pre(E)` and `post(E) - pre(E)` in powers of `E - origin`."""
    origin = float(axis_values(ds)[below].mean())
    pre_fit = _polynomial(ds, below, pre_degree, origin)
    post_fit = _polynomial(ds, above, post_degree, origin)
    terms = max(pre_degree, post_degree) + 1
    rise = _padded(post_fit, terms) - _padded(pre_fit, terms)
    pre_fit, rise = (
        checkpoint(_chunked_like(fit, ds["signal"]), "fitting the edge") for fit in (pre_fit, rise)
    )
    return origin, pre_fit, rise


def _polynomial(ds: xr.Dataset, indices: np.ndarray, degree: int, origin: float) -> xr.DataArray:
    """Coefficients of `(E - origin)**term`. The fit runs on -1 to 1, where it is well conditioned."""
    points = axis_values(ds)[indices]
    centre, half = (points.max() + points.min()) / 2, np.ptp(points) / 2 or 1.0
    fit = fit_window(ds, indices, (points - centre) / half, degree)
    change = change_of_basis((origin - centre) / half, 1 / half, degree)
    outputs = {"fit": Output(("term",))}
    changed = map_arrays(functools.partial(_in_basis, change=change), fit, core=("term",), outputs=outputs)
    return changed["fit"]


def change_of_basis(offset: float, slope: float, degree: int) -> np.ndarray:
    """The matrix that takes coefficients of `(offset + slope * x)**term` to those of `x**term`."""
    change = np.zeros((degree + 1, degree + 1))
    for j in range(degree + 1):
        change[: j + 1, j] = np.polynomial.polynomial.polypow([offset, slope], j)
    return change


def _in_basis(fit: np.ndarray, change: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.einsum("ij,j...->i...", change, np.moveaxis(fit, -1, 0)), 0, -1)


def _chunked_like(fit: xr.DataArray, signal: xr.DataArray) -> xr.DataArray:
    """Blocks of the cube then need no further task before they can be normalised and let go."""
    if signal.chunks is None:
        return fit
    chunks = tuple(signal.variable.chunksizes.get(dim, -1) for dim in fit.dims)
    return fit.copy(data=rechunked(fit.data, chunks))


def _padded(fit: xr.DataArray, terms: int) -> xr.DataArray:
    missing = terms - fit.sizes["term"]
    return fit.pad(term=(0, missing), constant_values=0.0) if missing else fit


def _steepest_rise(signal: xr.DataArray, dim: str, axis: np.ndarray, low: float, high: float) -> xr.DataArray:
    between = np.flatnonzero((axis >= low) & (axis <= high))
    mean = mean_spectrum(take(signal, dim, between), dim)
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
