"""Steps that choose the points of the axis."""

import functools
import math

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_spectra
from hyperspec.errors import require
from hyperspec.model import (
    SPECTRAL_AXES,
    Window,
    axis_coordinate,
    axis_units,
    describe_axis,
    signal_of,
    spectral_dim,
    window_indices,
)
from hyperspec.steps.common.ordering import ascending_axis
from hyperspec.steps.common.second_spectrum import positions_in_data_units
from hyperspec.steps.registry import step

_MAX_POINTS = 10**7


@step(per_spectrum=True, keeps_signal=True)
def trim(ds: xr.Dataset, window: tuple[float, float]) -> xr.Dataset:
    """Keep the points in `window`, a closed pair of axis positions in either order, in every variable."""
    return within(ds, window, 2)


def within(ds: xr.Dataset, window: Window, min_points: int, name: str = "window") -> xr.Dataset:
    indices = window_indices(ds, window, name, min_points)
    unbroken = indices[-1] - indices[0] + 1 == indices.size  # a slice keeps the blocks as they are
    return ds.isel({spectral_dim(ds): slice(int(indices[0]), int(indices[-1]) + 1) if unbroken else indices})


@step(per_spectrum=True)
def resample(
    ds: xr.Dataset, axis: np.ndarray | xr.DataArray | None = None, *, spacing: float | None = None
) -> xr.Dataset:
    """Interpolate `signal` linearly onto a new axis. Other variables on the old axis are dropped.

    The result is NaN outside the data and next to NaN points. Nothing is averaged: smooth first if the new
    axis is much coarser.

    Parameters
    ----------
    axis
        The new positions, or another dataset (in a recipe, its path) whose axis to take. Other units
        of the same kind of axis are converted.
    spacing
        In place of `axis`: its multiples within the data's range, in the data's direction.
    """
    (x, order), dim, signal = ascending_axis(ds), spectral_dim(ds), signal_of(ds)
    require((axis is None) != (spacing is None), "Give either axis, the new positions, or an even spacing.")
    # Rounding must not put a point that is meant to be on a sample beside it, or outside the data.
    slack = 1e-6 * np.diff(x).min()
    if spacing is not None:
        require(
            np.ptp(x) / _MAX_POINTS < spacing <= np.ptp(x) / 2,
            f"spacing={spacing:g} must give from 2 to {_MAX_POINTS} points, and {describe_axis(ds)}.",
        )
        multiples = np.arange(math.ceil((x[0] - slack) / spacing), math.floor((x[-1] + slack) / spacing) + 1)
        axis = (multiples * spacing)[order]
    if isinstance(axis, xr.DataArray):
        axis = _positions(axis, ds)
    new = np.asarray(axis)
    require(
        new.ndim == 1 and new.dtype.kind in "iuf" and np.isfinite(new).all(),
        "axis must be a list of finite positions.",
    )
    outside = (new < x[0] - slack) | (new > x[-1] + slack)
    require(not outside.all(), f"No position of axis lies within the data: {describe_axis(ds)}.")
    below = (np.searchsorted(x, new + slack, "right") - 1).clip(0)
    above = np.searchsorted(x, new - slack).clip(below, x.size - 1)
    share = np.where(outside, np.nan, (new - x[below]) / np.where(above > below, x[above] - x[below], np.inf))
    index = np.arange(x.size)[order]
    func = functools.partial(_interpolate, below=index[below], above=index[above], share=share)
    outputs = {"signal": Output((dim,), attrs=signal.attrs)}
    result = map_spectra(func, signal, outputs=outputs, sizes={dim: new.size})["signal"]
    coordinate = axis_coordinate(dim, new, axis_units(ds))
    return ds.drop_dims(dim).assign(signal=result.variable).assign_coords({dim: coordinate})


def _positions(other: xr.DataArray, ds: xr.Dataset) -> np.ndarray:
    """The axis of a `signal`, or the values of any other array, such as a coordinate."""
    if other.name == "signal":
        dim = spectral_dim(other)
        labelled = other.assign_coords({dim: other[dim]})  # bare channels are positions too
        return positions_in_data_units(ds, labelled, dim, "axis")
    require(other.ndim == 1, "axis must be a list of finite positions.")
    dim = str(other.name) if other.name in SPECTRAL_AXES else spectral_dim(ds)
    units = other.attrs.get("units", axis_units(ds))
    labelled = xr.DataArray(other.values, {dim: (dim, other.values, {"units": units})}, (dim,))
    return positions_in_data_units(ds, labelled, dim, "axis")


def _interpolate(spectra: np.ndarray, below: np.ndarray, above: np.ndarray, share: np.ndarray) -> np.ndarray:
    start = spectra.take(below, axis=1)
    return start + share * (spectra.take(above, axis=1) - start)
