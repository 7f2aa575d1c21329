"""The mask `valid`, as steps honour it."""

import xarray as xr

from hyperspec.errors import require
from hyperspec.model import signal_of, spectral_dim


def valid_masks(ds: xr.Dataset) -> list[xr.DataArray]:
    """`valid`, if the dataset has it."""
    if "valid" not in ds:
        return []
    require(
        set(ds["valid"].dims) <= set(signal_of(ds).dims) - {spectral_dim(ds)},
        f"valid must hold one flag for each spectrum, but has the dimensions {ds['valid'].dims}. "
        "Set bad points of a spectrum to NaN instead.",
    )
    return [ds["valid"]]
