"""A second spectrum, such as a reference, a model or an I0, on the data's axis.

`positions_in_data_units` is the one check of the kind of axis and of its units.
"""

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require, warn
from hyperspec.model import SPECTRAL_AXES, axis_units, axis_values, describe_axis, spectral_dim, units_of
from hyperspec.units import conversion_factor, standard_name

_UNNAMED = "channel"  # a text file does not say what its axis is
_KNOWN_KINDS = {*SPECTRAL_AXES, "d"} - {_UNNAMED}
_SAME_KIND = {"raman_shift", "wavenumber"}  # files use either word for a Raman axis
_EV_PER_KEV = 1000.0
_SAME_POINT = 0.01  # of a step, which allows for rounding in a file


def positions_in_data_units(
    ds: xr.Dataset, spectrum: xr.DataArray, dim: str, name: str, *, any_name: bool = False
) -> np.ndarray:
    """The axis `dim` of `spectrum` in the units of the data's axis. Another kind of axis is refused.

    A spectrum without a coordinate is taken to lie on the data's own points. Errors begin with `name`.
    `any_name` also admits an axis whose name leaves its kind open, such as a beamline's own word for energy.
    """
    axis, data_dim = axis_values(ds), spectral_dim(ds)
    has_axis = dim in spectrum.coords
    is_bare_array = not has_axis and dim not in _KNOWN_KINDS
    require(
        is_bare_array or _is_same_kind(dim, data_dim) or (any_name and _may_be_same_kind(dim, data_dim)),
        f"{name} is on {dim}, and the data on {data_dim}, which is another axis. "
        "Use convert_axis, or rename the axis if its name is wrong.",
    )
    if not has_axis:
        points = spectrum.sizes[dim]
        require(points == axis.size, f"{name} has {points} points and no axis, but {describe_axis(ds)}.")
        return axis
    own = spectrum[dim].values
    require(
        own.dtype.kind in "iuf" and np.isfinite(own).all(),
        f"{name} has an axis that is not all finite numbers.",
    )
    return own.astype(np.float64) * _unit_factor(ds, spectrum[dim], name)


def matching_order(ds: xr.Dataset, spectra: xr.DataArray, name: str) -> slice | None:
    """The slice that lays the points of `spectra` on those of the data, or None if they are other points."""
    axis = axis_values(ds)
    own = positions_in_data_units(ds, spectra, spectral_dim(spectra), name)
    is_reversed = (own[-1] - own[0]) * (axis[-1] - axis[0]) < 0
    order = slice(None, None, -1 if is_reversed else 1)
    tolerance = _SAME_POINT * np.ptp(axis) / axis.size
    return order if own.size == axis.size and np.abs(own[order] - axis).max() <= tolerance else None


def rows_on_same_points(ds: xr.Dataset, spectra: xr.DataArray, name: str) -> np.ndarray:
    """The values of `spectra` as rows, in the axis direction of `ds`. Any other points are refused."""
    order = matching_order(ds, spectra, f"The {name}")
    require(
        order is not None,
        f"The {name} is on another axis than the data. In the {name}, {describe_axis(spectra)}; in the data, "
        f"{describe_axis(ds)}. Every point must agree: resample the data onto the axis of the {name}.",
    )
    values = spectra.transpose(..., spectral_dim(spectra)).values.astype(np.float64)
    return np.ascontiguousarray(values.reshape(-1, values.shape[-1])[:, order])


def _is_same_kind(dim: str, data_dim: str) -> bool:
    return dim == data_dim or _UNNAMED in (dim, data_dim) or {dim, data_dim} == _SAME_KIND


def _may_be_same_kind(dim: str, data_dim: str) -> bool:
    is_some_energy = dim == "energy" and data_dim in ("binding_energy", "kinetic_energy")
    return is_some_energy or not {dim, data_dim} <= _KNOWN_KINDS


def _unit_factor(ds: xr.Dataset, coordinate: xr.DataArray, name: str) -> float:
    """What turns `coordinate` into the data's units. Where either states none, the ranges help to decide."""
    axis, own = axis_values(ds), coordinate.values.astype(np.float64)
    is_stated = units_of(coordinate) != "1"
    data_is_stated = units_of(ds[spectral_dim(ds)]) != "1"
    usual_units = SPECTRAL_AXES.get(str(coordinate.name), ("1", ""))[0]
    have, want = units_of(coordinate) if is_stated else usual_units, axis_units(ds)
    factor = 1.0 if "1" in (have, want) else _factor_between(have, want, name)
    if (is_stated and data_is_stated) or _overlap(own * factor, axis):
        return factor
    if _overlap(own, axis):  # the axis without units is in those of the other
        return 1.0
    if not is_stated and standard_name(want) == "eV" and _overlap(own * _EV_PER_KEV, axis):
        warn(
            f"{name} gives no units for its axis, {own.min():g} to {own.max():g}. It is taken as keV, "
            f"since {describe_axis(ds)}. To confirm, open it with axis='energy' and axis_units='keV'."
        )
        return _EV_PER_KEV
    return factor


def _factor_between(have: str, want: str, name: str) -> float:
    factor = conversion_factor(have, want)
    if factor is not None:
        return factor
    difference = f"{name} has its axis in {have}, and the data in {want}"
    if standard_name(have) and standard_name(want):
        raise HyperspecError(f"{difference}, which is another axis. Use convert_axis, or correct the units.")
    warn(f"{difference}. They are taken as the same. If they are not, rescale one and correct its units.")
    return 1.0


def _overlap(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two axes share at least half of the shorter range."""
    shared = min(first.max(), second.max()) - max(first.min(), second.min())
    return bool(shared >= min(np.ptp(first), np.ptp(second)) / 2)
