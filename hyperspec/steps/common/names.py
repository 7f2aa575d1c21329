"""The names that users choose for results."""

import xarray as xr

from hyperspec.errors import require
from hyperspec.model import MAKER_ATTR, find_spectral_dim

_RESERVED = ("signal", "valid")  # steps read these by name
_RAW_FRAMES = ("flat", "dark")


def require_free_name(ds: xr.Dataset, *names: str) -> None:
    """Refuse a name that is empty or taken. Any other text will do, and may replace an earlier map.

    Spectra and the table of fitted peaks are taken too, since later steps and pictures build on them.
    """
    protected_dims = {"peak", find_spectral_dim(ds["signal"]) if "signal" in ds else None}
    protected = [key for key, variable in ds.data_vars.items() if protected_dims & set(variable.dims)]
    raw = [key for key in _RAW_FRAMES if key in ds and MAKER_ATTR not in ds[key].attrs]
    taken = {*_RESERVED, *raw, *ds.coords, *ds.dims, *protected}
    for name in names:
        require(name, "name is empty. Give the result a name.")
        require(name not in taken, f"The name {name!r} is taken. Give the result another name.")
