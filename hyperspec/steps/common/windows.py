"""Means and polynomial fits over spectral windows, summed frame by frame with no turn to spectra."""

import functools

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_arrays, sum_blocks, warn_if_empty
from hyperspec.errors import warn
from hyperspec.kernels.frames import finite_sums
from hyperspec.model import (
    Window,
    axis_values,
    describe_axis,
    float_dtype,
    signal_of,
    spectral_dim,
    window_indices,
)
from hyperspec.steps.common.polynomials import moment_count, solve_polynomials, sum_moments

_OVERHANG = 0.1  # of a window's width: limits in round numbers pass the ends of a scan by less


def window_mean(ds: xr.Dataset, window: Window, name: str) -> xr.DataArray:
    """Each spectrum's mean in a window, in float64. `name` is the parameter that errors speak of."""
    indices = window_indices(ds, window, name)
    return fit_window(ds, indices, np.zeros(indices.size), 0).isel(term=0)


def fit_window(ds: xr.Dataset, indices: np.ndarray, position: np.ndarray, degree: int) -> xr.DataArray:
    """Least-squares coefficients of `position**term` over the points at `indices`, with `term` first.

    NaN points are left out. A spectrum that has lost more than half of its points gives NaN.
    """
    return _solved(_window_sums(ds, indices, position, degree, False), degree, indices.size)


def fit_window_with_scatter(
    ds: xr.Dataset, indices: np.ndarray, position: np.ndarray, degree: int
) -> tuple[xr.DataArray, xr.DataArray]:
    """`fit_window`, and on `scatter` the sum of its squared residuals and their degrees of freedom."""
    sums = _window_sums(ds, indices, position, degree, True)
    fit = _solved(sums, degree, indices.size)
    outputs = {"scatter": Output(("scatter",), np.float64)}
    found = map_arrays(_scatter, sums, fit, core=("sum",), outputs=outputs, sizes={"scatter": 2})
    return fit, found["scatter"]


def _window_sums(
    ds: xr.Dataset, indices: np.ndarray, position: np.ndarray, degree: int, squares: bool
) -> xr.DataArray:
    dim = spectral_dim(ds)
    part = select_points(signal_of(ds), dim, indices)
    moments = functools.partial(_moments, axis=part.dims.index(dim), degree=degree, squares=squares)
    sizes = {"sum": moment_count(degree) + squares}
    return sum_blocks(moments, part, xr.DataArray(position, dims=dim), over=(dim,), sizes=sizes)


def _solved(sums: xr.DataArray, degree: int, points: int) -> xr.DataArray:
    solve = functools.partial(_solve, degree=degree, points=points)
    outputs = {"fit": Output(("term",), np.float64)}
    fit = map_arrays(solve, sums, core=("sum",), outputs=outputs, sizes={"term": degree + 1})["fit"]
    return fit.transpose("term", ...)


def mean_spectrum(signal: xr.DataArray, dim: str) -> xr.DataArray:
    """The mean of the finite values at each point of the axis."""
    others = tuple(other for other in signal.dims if other != dim)
    totals = functools.partial(_totals, axis=signal.dims.index(dim))
    sums = sum_blocks(totals, signal, over=others, sizes={"sum": 2})
    return sums.isel(sum=0) / sums.isel(sum=1).where(sums.isel(sum=1) > 0)


def select_points(array: xr.DataArray, dim: str, indices: np.ndarray) -> xr.DataArray:
    """The points at ascending `indices`, as a slice where possible, since that keeps blocks as they are."""
    if indices[-1] - indices[0] + 1 == indices.size:
        return array.isel({dim: slice(int(indices[0]), int(indices[-1]) + 1)})
    return array.isel({dim: indices})


def points_first(block: np.ndarray, axis: int) -> np.ndarray:
    """A block as a contiguous (point, pixel) array of floats."""
    moved = np.ascontiguousarray(np.moveaxis(block, axis, 0), float_dtype(block.dtype))
    return moved.reshape(len(moved), -1)


def _moments(block: np.ndarray, position: np.ndarray, axis: int, degree: int, squares: bool) -> np.ndarray:
    sums = sum_moments(points_first(block, axis), position.flatten(), degree, squares)
    return np.moveaxis(sums.reshape(len(sums), *block.shape[:axis], *block.shape[axis + 1 :]), 0, -1)


def _solve(sums: np.ndarray, degree: int, points: int) -> np.ndarray:
    fit = solve_polynomials(points_first(sums, -1), degree, points)
    return np.moveaxis(fit.reshape(degree + 1, *sums.shape[:-1]), 0, -1)


def _scatter(sums: np.ndarray, fit: np.ndarray) -> np.ndarray:
    terms = fit.shape[-1]
    explained = sum(sums[..., term] * fit[..., term] for term in range(terms))
    return np.moveaxis(np.array([sums[..., -1] - explained, sums[..., terms] - terms]), 0, -1)


def _totals(block: np.ndarray, axis: int) -> np.ndarray:
    return finite_sums(points_first(block, axis))


def window_image(ds: xr.Dataset, window: Window, name: str) -> xr.DataArray:
    """`window_mean`, with a warning that names the frames if they are blank."""
    indices, dim = window_indices(ds, window, name), spectral_dim(ds)
    points = axis_values(ds)[indices]
    if indices.size == 1:
        frames = f"frame {indices[0]} ({dim} {points[0]:g}) is"
    else:
        span = describe_window((points[0], points[-1]))
        frames = f"most of the frames {indices[0]} to {indices[-1]} ({dim} {span}) are"
    return warn_if_empty(
        window_mean(ds, window, name),
        f"{name}={describe_window(window)} gives no value{{}}: {frames} blank (all NaN). "
        "Move or widen the window.",
    )


def reaches_past_axis(ds: xr.Dataset, window: Window) -> bool:
    """Whether a good part of a window lies beyond the axis. An infinite end means the end of the axis."""
    axis = np.unique(axis_values(ds))
    if np.ndim(window) == 0 or axis.size < 2:
        return False
    low, high = np.nan_to_num(np.sort(window), neginf=axis[0], posinf=axis[-1])
    allowed = _OVERHANG * (high - low)
    first_step, last_step = np.diff(axis)[[0, -1]]
    return bool(low < axis[0] - first_step - allowed or high > axis[-1] + last_step + allowed)


def warn_if_cut(ds: xr.Dataset, window: Window, subject: str) -> None:
    """For a band whose area or mean is the result, and so changes if a part of the band is missing."""
    if reaches_past_axis(ds, window):
        warn(
            f"{subject}={describe_window(window)} reaches well past the data, so only a part of it counts: "
            f"{describe_axis(ds)}. Move or narrow the window."
        )


def describe_window(window: Window) -> str:
    """A window as messages and labels give it."""
    return "-".join(f"{end:g}" for end in np.sort(np.atleast_1d(window)))
