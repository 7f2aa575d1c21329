"""Kernels see an ascending axis in float64, whichever way the data runs."""

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import axis_values, describe_axis, spectral_dim


def ascending_axis(ds: xr.Dataset, min_points: int = 2) -> tuple[np.ndarray, slice]:
    """The axis in ascending order, and the slice that takes the data to that order and back."""
    axis, dim = axis_values(ds), spectral_dim(ds)
    require(
        axis.size >= min_points,
        f"At least {min_points} points are needed, but {describe_axis(ds)}. Use a wider range.",
    )
    order = slice(None, None, -1 if axis[0] > axis[-1] else 1)
    require(
        (np.diff(axis[order]) > 0).all(),
        f"The {dim} axis is out of order or repeats a value. "
        "Run the step merge_points first, which sorts it and averages the repeats.",
    )
    return axis[order].copy(), order


def kernel_input(spectra: np.ndarray, order: slice) -> np.ndarray:
    """A block as the one array type that the kernels are compiled for."""
    return np.require(spectra[:, order], np.float64, ["C", "W"])
