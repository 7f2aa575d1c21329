"""The mask `valid`, as steps honour it. docs/conventions.md lists the steps that do."""

import xarray as xr

from hyperspec.curves.normalized import succeeded
from hyperspec.errors import require
from hyperspec.model import signal_of, spectral_dim


def valid_mask(ds: xr.Dataset) -> xr.DataArray:
    """One flag for each spectrum, or a single true if the dataset has no `valid`."""
    if "valid" not in ds:
        return xr.DataArray(True)
    require(
        set(ds["valid"].dims) <= set(signal_of(ds).dims) - {spectral_dim(ds)},
        f"valid must hold one flag for each spectrum, but has the dimensions {ds['valid'].dims}. "
        "Set bad points of a spectrum to NaN instead.",
    )
    return _as_flags(ds["valid"])


def usable_masks(ds: xr.Dataset) -> list[xr.DataArray]:
    """The spectra that are valid and have not failed to normalise, as one operand. None if all are."""
    sound = succeeded(ds)
    if sound is None:
        return [valid_mask(ds)] if "valid" in ds else []
    return [xr.DataArray(valid_mask(ds).variable & sound.variable)]


def usable_only(ds: xr.Dataset, image: xr.DataArray) -> xr.DataArray:
    """As `valid_only`, and also with NaN where the map rests on a normalisation that has failed."""
    sound = succeeded(ds, image.name)
    if sound is not None and set(sound.dims) <= set(image.dims):
        image = image.where(sound.variable)
    return valid_only(ds, image)


def valid_only(ds: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    """A map or spectra of the dataset, with NaN where `valid` is false. The dataset needs no `signal`."""
    if "valid" not in ds:
        return values
    fits = set(ds["valid"].dims) <= set(values.dims)
    return values.where(_as_flags(ds["valid"]) if fits or "signal" not in ds else valid_mask(ds))


def _as_flags(valid: xr.DataArray) -> xr.DataArray:
    # xarray's `where` and `reindex` turn a mask into floats, with NaN for the pixels that they leave out.
    return valid if valid.dtype == bool else valid > 0
