"""The arguments `weights` and `sigma`, by which a user states the noise of each point."""

import xarray as xr

from hyperspec.errors import require, suggest
from hyperspec.model import signal_of, spectral_dim


def stated_deviations(ds: xr.Dataset, sigma: str | None, weights: str | None) -> xr.DataArray | None:
    """The variable of standard deviations that `sigma` names, if it names one."""
    if sigma is None:
        return None
    require(weights is None, "Give weights or sigma, not both.")
    require(sigma in ds, f"sigma names no variable: {sigma!r}. {suggest(sigma, ds.data_vars)}")
    dims = ds[sigma].dims
    require(
        spectral_dim(ds) in dims and set(dims) <= set(signal_of(ds).dims),
        f"sigma needs the spectral dimension and none that signal lacks, not {dims}.",
    )
    return ds[sigma]
