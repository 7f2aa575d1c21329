"""What the tables of found and fitted peaks share."""

import xarray as xr

from hyperspec.errors import require
from hyperspec.model import signal_of


def without_peaks(ds: xr.Dataset, dim: str) -> xr.Dataset:
    """Drop an earlier table, whose rows would otherwise pass for those of the new one."""
    require(
        dim not in signal_of(ds).dims, f"signal has a dimension {dim!r}, which the result needs. Rename it."
    )
    return ds.drop_dims(dim, errors="ignore").drop_vars(dim, errors="ignore")


def product_units(first: str, second: str) -> str:
    return " ".join(units for units in (first, second) if units != "1") or "1"
