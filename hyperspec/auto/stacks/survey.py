"""A small copy of a stack in memory, on which steps are tried and choices are made."""

import contextlib
import math
import warnings
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hyperspec.engine.progress import compute, reporting_to
from hyperspec.errors import HyperspecWarning, require
from hyperspec.model import FRAME_DIMS, signal_of
from hyperspec.pipeline.recipe import Recipe
from hyperspec.steps.txm.geometry import bin_pixels

_SURVEY_VALUES = 2**23
_SURVEYED_STACKS = 3  # of a series: the first, the middle one and the last
_LEAST_OF_FULLEST = 0.8  # share of frames with data; a stack with fewer would cost the others theirs


class Choice(NamedTuple):
    """An entry of a recipe, and why it was chosen."""

    entry: dict[str, Any]
    reason: str

    def amended(self, reason: str, **arguments: Any) -> "Choice":
        return Choice(self.entry | arguments, f"{self.reason} {reason}")


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """What the small copy gives to warn of, the run will find too. Its steps are too short for a bar."""
    with warnings.catch_warnings(action="ignore", category=HyperspecWarning), reporting_to(lambda *_: None):
        yield


def apply(ds: xr.Dataset, choice: Choice | None) -> xr.Dataset:
    with quietly():
        return ds if choice is None else Recipe([choice.entry]).apply(ds)


def small_copy(ds: xr.Dataset) -> xr.Dataset:
    """The stack, or a few of a series, binned, in memory and by ascending energy."""
    others = sorted(
        set(signal_of(ds).dims) - {"energy", *FRAME_DIMS}, key=lambda dim: (ds.sizes[dim], str(dim))
    )
    places: dict[Hashable, Any] = dict.fromkeys(others, 0)
    if others:  # a series may be uniform at any one moment, and change only with time
        places[others[-1]] = np.unique(np.linspace(0, ds.sizes[others[-1]] - 1, _SURVEYED_STACKS).astype(int))
    ds = ds.isel(places)
    ds = ds[[name for name in ("signal", "flat", "dark") if name in ds]]
    factor = math.ceil(math.sqrt(ds["signal"].size / _SURVEY_VALUES))
    if factor > 1:
        ds = bin_pixels(ds, min(factor, *(ds.sizes[dim] for dim in FRAME_DIMS)))
    (ds,) = compute([ds], "looking at the stack")
    return ds.isel(energy=np.argsort(ds["energy"].values, kind="stable"))


def as_cube(signal: xr.DataArray) -> xr.DataArray:
    """As (energy, y, x), with the stacks one below the other, no blank frames and each energy once."""
    signal = signal.transpose("energy", ..., *FRAME_DIMS).drop_duplicates("energy")
    stacks = signal.values.reshape(len(signal), -1, *signal.shape[-2:])
    has_data = np.isfinite(stacks).any(axis=(2, 3))
    used = has_data.sum(axis=0) >= _LEAST_OF_FULLEST * has_data.sum(axis=0).max()
    kept = has_data[:, used].all(axis=1)
    require(kept.any(), "every frame is blank. Check the stack, and its flats or i0.")
    cube = stacks[kept][:, used].reshape(kept.sum(), -1, signal.shape[-1])
    return xr.DataArray(cube, {"energy": signal["energy"].variable[kept]}, ("energy", *FRAME_DIMS), "signal")


def window_mean(cube: np.ndarray, points: slice) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # pixels that are all NaN
        return np.nanmean(cube[points], axis=0)


def whole_pixels(cube: np.ndarray) -> np.ndarray:
    """Those that drift has not cut. With the others, a mean would show the borders as spectral features."""
    points = np.isfinite(cube).sum(axis=0)
    return np.asarray(points >= max(np.median(points), 1))


def mean_of(cube: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The mean spectrum of these pixels, with 0 where none of them has a value."""
    return np.nan_to_num(window_mean(cube[:, pixels].T.astype(np.float64), slice(None)))
