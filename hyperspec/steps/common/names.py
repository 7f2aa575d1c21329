"""The names that users choose for results."""

import xarray as xr

from hyperspec.errors import require


def require_free_name(ds: xr.Dataset, name: str) -> None:
    """Refuse a name that a new map cannot have."""
    require(
        name and "/" not in name and name not in ("signal", "valid", *ds.coords, *ds.dims),
        f"name={name!r} is empty, holds a slash or is taken. Give the map another name.",
    )
