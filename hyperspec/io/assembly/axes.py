"""The spectral axis of a freshly read dataset: its name, units and direction."""

import numpy as np
import xarray as xr

from hyperspec.errors import require, suggest
from hyperspec.io.assembly.energies import check_axis_units, guess_energy_units, in_standard_units
from hyperspec.model import SPECTRAL_AXES, axis_coordinate, find_spectral_dim, signal_of

UNITS_ASSUMED = "units_assumed"
"""Marks, between a reader and `with_axis`, an axis that the file names without giving its units."""

_ENERGIES = ("energy", "binding_energy", "kinetic_energy")
# What a file's own word for its axis leaves open.
_MAY_MEAN = {"wavenumber": ("raman_shift",), "raman_shift": ("wavenumber",), "energy": _ENERGIES}


def with_axis(ds: xr.Dataset, axis: str | None, units: str | None) -> xr.Dataset:
    """Apply the options `axis` and `axis_units`, which add to what the file says but cannot overrule it."""
    dim = find_spectral_dim(ds["signal"]) if "signal" in ds else None
    assumed = dim in ds.coords and ds[dim].attrs.get(UNITS_ASSUMED)
    if axis is None and units is None and not assumed:
        return ds
    signal = signal_of(ds)
    if axis is not None and axis != dim and axis in signal.dims:
        ds, dim = ds.assign(signal=signal.assign_attrs(spectral_dim=axis)), axis
    require(dim is not None, f"axis={axis!r} is no dimension of signal. {suggest(axis, signal.dims)}")
    stated = ds[dim].attrs.get("units", "1")
    name = axis or str(dim)
    if name != dim:
        require(
            dim == "channel" or name in _MAY_MEAN.get(str(dim), ()),
            f"axis={axis!r} contradicts the file, whose axis is {dim}. Leave it out.",
        )
        require(name not in ds.variables, f"axis={axis!r} is the name of a variable. Choose another.")
        ds = ds.rename({dim: name})
        if name not in SPECTRAL_AXES or "spectral_dim" in signal.attrs:
            ds = ds.assign(signal=ds["signal"].assign_attrs(spectral_dim=name))
    if name not in ds.coords or (name == dim and units is None and not assumed):
        require(units is None, f"axis_units={units!r} has no axis values to apply to. Leave it out.")
        return ds
    values = ds[name].values
    if stated != "1" and not assumed:
        check_axis_units(units, stated)
        units = stated
    elif units is None and name == "energy":
        units = guess_energy_units(values, "spectrum")
    return ds.assign_coords({name: axis_coordinate(name, *in_standard_units(values, units))})


def sort_axis_ascending(ds: xr.Dataset) -> xr.Dataset:
    dim = find_spectral_dim(ds["signal"]) if "signal" in ds else None
    if dim is None or dim not in ds.coords or ds.indexes[dim].is_monotonic_increasing:
        return ds
    values = ds[dim].values
    descending = (values[1:] < values[:-1]).all()
    return ds.isel({dim: slice(None, None, -1) if descending else np.argsort(values, kind="stable")})
