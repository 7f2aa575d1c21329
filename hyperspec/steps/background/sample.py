"""The spectra that a background model is learned on."""

import dataclasses
import math

import numpy as np
import xarray as xr

from hyperspec.engine import compute
from hyperspec.errors import require
from hyperspec.model import spectral_dim

_DEAD_BELOW_NEIGHBOURS = 4  # times the noise


@dataclasses.dataclass(frozen=True)
class Sample:
    """`spectra` are in units of `scale`, a first estimate of the noise, and NaN where they are left out."""

    spectra: np.ndarray
    scale: float
    dead_floor: float

    def masked(self, components: np.ndarray) -> np.ndarray:
        """Nothing is known about a channel that no spectrum of the sample measured."""
        return np.where(np.isnan(self.spectra).all(axis=0), np.nan, components)


def draw_rows(signal: xr.DataArray, size: int, seed: int) -> np.ndarray:
    """Up to `size` spectra in float64: the same ones for any chunking and order of dimensions."""
    dim = spectral_dim(signal)
    data = signal.transpose(*sorted((d for d in signal.dims if d != dim), key=str), dim).data
    count = math.prod(data.shape[:-1])
    if count > size:
        chosen = np.sort(np.random.default_rng(seed).choice(count, size, replace=False))
        index = (*np.unravel_index(chosen, data.shape[:-1]), slice(None))
        data = data[index] if signal.chunks is None else data.vindex[index]
    if signal.chunks is not None:
        (data,) = compute([data], "Reading a sample of the spectra")
    return np.asarray(data).astype(np.float64, order="C").reshape(-1, data.shape[-1])


def usable_sample(rows: np.ndarray, least_points: int) -> Sample:
    """Leave out empty spectra, dead points, and channels that never change. Overwrites `rows`."""
    from hyperspec.kernels.dead_points import blank_dead_points

    blank_dead_points(rows, np.inf)  # empty spectra must not reach the noise estimate
    floor = _DEAD_BELOW_NEIGHBOURS * _required_noise(rows)
    blank_dead_points(rows, floor)
    rows[:, np.fmax.reduce(rows) == np.fmin.reduce(rows)] = np.nan
    rows = rows[np.isfinite(rows).sum(axis=1) >= least_points]
    scale = _required_noise(rows)
    return Sample(rows / scale, scale, floor)


def _required_noise(rows: np.ndarray) -> float:
    from hyperspec.kernels.noise import pooled_noise  # loads the compiler

    noise = pooled_noise(rows)
    require(
        noise > 0,
        "There are too few usable spectra: they are empty, NaN, too short or all the same. "
        "A background is learned from a collection of measured spectra.",
    )
    return noise


def without_gaps(spectra: np.ndarray) -> np.ndarray:
    """A copy with NaN bridged by straight lines, for starting values. An empty spectrum becomes zero."""
    filled, missing = spectra.copy(), np.isnan(spectra)
    for i in np.flatnonzero(missing.any(axis=1)):
        gaps, known = np.flatnonzero(missing[i]), np.flatnonzero(~missing[i])
        filled[i, gaps] = np.interp(gaps, known, spectra[i, known]) if known.size else 0
    return filled
