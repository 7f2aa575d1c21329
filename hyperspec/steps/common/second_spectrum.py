"""A second spectrum, such as a reference or an I0, on the data's axis."""

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import axis_units, axis_values, describe_axis, spectral_dim


def on_axis_of(ds: xr.Dataset, spectra: xr.DataArray, name: str) -> np.ndarray:
    """The values of `spectra` as rows, in the axis direction of `ds`. Any other axis is refused."""
    axis, own, dim = axis_values(ds), axis_values(spectra), spectral_dim(spectra)
    rows = spectra.transpose(..., dim).values.astype(np.float64).reshape(-1, own.size)
    if (own[-1] - own[0]) * (axis[-1] - axis[0]) < 0:
        own, rows = own[::-1], rows[:, ::-1]
    same_kind = dim == spectral_dim(ds) and axis_units(spectra) == axis_units(ds)
    require(
        same_kind and own.size == axis.size and np.abs(own - axis).max() <= 0.01 * np.ptp(axis) / axis.size,
        f"The {name} is on another axis than the data. In the {name}, {describe_axis(spectra)}; in the data, "
        f"{describe_axis(ds)}. Every point must agree: resample the data onto the axis of the {name}.",
    )
    return np.ascontiguousarray(rows)
