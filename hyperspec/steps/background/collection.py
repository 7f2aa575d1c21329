"""Learning on every spectrum, out of core: each iteration is one pass over the chunks."""

import functools
import itertools

import numpy as np
import xarray as xr

from hyperspec.engine import compute, sum_blocks
from hyperspec.model import spectral_dim
from hyperspec.steps.background.application import solved_blocks
from hyperspec.steps.background.fitting import State, Sweep, block_sums, sums_size
from hyperspec.steps.background.sample import Sample


def collection_sweep(signal: xr.DataArray, sample: Sample) -> Sweep:
    """Activations are solved afresh in each pass, so nothing that is kept grows with the data."""
    dim, numbers = spectral_dim(signal), itertools.count(1)
    others = tuple(other for other in signal.dims if other != dim)

    def sweep(state: State) -> tuple[State, np.ndarray]:
        func = functools.partial(
            _background_sums,
            components=sample.masked(state.components),
            sigma=state.sigma * sample.scale,
            a=state.rate * state.sigma,
            share=state.share,
            dead_floor=sample.dead_floor,
        )
        sizes = {"background_sums": sums_size(state.components)}
        total = sum_blocks(func, signal, over=others, core=(dim,), sizes=sizes).data
        if signal.chunks is not None:
            (total,) = compute([total], f"Learning the background, pass {next(numbers)}")
        return state, total

    return sweep


def _background_sums(spectra: np.ndarray, components: np.ndarray, **model: float) -> np.ndarray:
    total = np.zeros(sums_size(components))
    for solved in solved_blocks(spectra.reshape(-1, spectra.shape[-1]), components, **model):
        used = ~solved.too_few
        total += block_sums(solved.u[used], solved.points[used], solved.sums[used])
    return total
