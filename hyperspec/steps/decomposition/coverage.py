"""Which channels and spectra take part, and a sample of them."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from hyperspec.engine import Output, sum_blocks
from hyperspec.errors import require, warn
from hyperspec.model import FRAME_DIMS, axis_values
from hyperspec.steps.decomposition.source import Source, compute_arrays

_MOST_BLANK_IN_A_STACK = 0.1  # share of its frames; a stack with more is left out rather than its channels
_SAMPLE_VALUES = 2**23
_LEAST_SAMPLE = 2000
_LISTED = 5


@dataclasses.dataclass(frozen=True)
class Coverage:
    """`channels` is true for those in use. `measured` counts the valid spectra that are not all NaN."""

    channels: np.ndarray
    measured: int

    def check(self, usable: int, least: int, purpose: str) -> None:
        """Say so if few spectra have all the channels."""
        gaps = f"{self.measured - usable} of {self.measured} spectra have NaN points, and are left out."
        remedy = "Trim the axis to where they are whole, or fill the gaps with interpolate_na."
        require(
            usable >= least,
            f"{purpose} needs at least {least} spectra, and there are {usable}. "
            + (f"{gaps} {remedy}" if usable < self.measured else "Ask for fewer, or give more spectra."),
        )
        if 2 * usable < self.measured:
            warn(f"{gaps} {remedy}")


def survey(source: Source, along: Sequence[Any] = ()) -> tuple[Coverage, Sequence[np.ndarray]]:
    """What the data covers, and the arrays in `along`, computed in the same pass.

    A channel is left out if most spectra lack it, in all the data or in one stack of a series.
    """
    framed = set(FRAME_DIMS) <= set(source.others)
    over = FRAME_DIMS if framed else tuple(source.others)
    loop = [dim for dim in source.signal.dims if dim != source.dim]
    count = functools.partial(_count, axes=tuple(loop.index(dim) for dim in over))
    sizes = {"count": source.points + 2}
    lazy = sum_blocks(count, source.signal, source.valid, over=over, core=(source.dim,), sizes=sizes)
    counts, *results = compute_arrays([lazy.data, *along], "surveying the spectra")
    counts = counts.reshape(-1, source.points + 2)
    finite, measured, valid = counts[:, :-2], counts[:, -2:-1], counts[:, -1]
    require(valid.any(), "The mask valid is empty: it keeps no spectrum. Widen its limits, or drop it.")
    require(measured.any(), "Every spectrum in use is NaN throughout. Check the steps before, and the mask.")
    channels = 2 * finite.sum(axis=0) >= measured.sum()
    blank = (2 * finite < measured) & channels
    spoilt = blank.sum(axis=1) > max(_MOST_BLANK_IN_A_STACK * channels.sum(), 1)
    channels &= ~blank[~spoilt].any(axis=0)
    require(channels.any(), f"Each point of {source.dim} is NaN in most spectra. Mask or trim the data.")
    if not channels.all():
        lost = np.sort(axis_values(source.signal)[~channels])
        shown = ", ".join(f"{value:g}" for value in lost[:_LISTED])
        more = f" and {lost.size - _LISTED} more" if lost.size > _LISTED else ""
        warn(f"Left out for being blank or mostly NaN: {source.dim} {shown}{more}. Results are NaN there.")
    if spoilt.any():
        warn(f"{spoilt.sum()} of {spoilt.size} stacks lack many frames. Their pixels are left out.")
    return Coverage(channels, int(measured.sum())), results


def find_usable(source: Source) -> tuple[Coverage, np.ndarray]:
    """What the data covers, and the numbers of the spectra that take part."""

    def flags(channels: np.ndarray) -> Any:
        found = source.map(functools.partial(_usable, channels=channels), {"usable": Output((), bool)})
        return found["usable"].transpose(*source.others).data

    coverage, (usable,) = survey(source, [flags(np.ones(source.points, bool))])
    if not coverage.channels.all():
        (usable,) = compute_arrays([flags(coverage.channels)], "finding whole spectra")
    return coverage, np.flatnonzero(usable)


def gathered(source: Source, numbers: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Some spectra at ascending indices of the axis, in float64."""
    data = source.signal.transpose(*source.others, source.dim).data[..., points[0] : points[-1] + 1]
    index = (*np.unravel_index(numbers, data.shape[:-1]), slice(None))
    (rows,) = compute_arrays(
        [data[index] if source.signal.chunks is None else data.vindex[index]], "reading spectra"
    )
    return rows.take(points - points[0], axis=1).astype(np.float64, order="C")


def check_sampling(seed: int, sample_size: int | None, least: int) -> None:
    require(seed >= 0, f"seed must be zero or more, not {seed}.")
    require(
        sample_size is None or sample_size >= least,
        f"sample_size={sample_size} is too small: give at least {least}, or leave it out.",
    )


def draw_sample(
    source: Source, size: int | None, rng: np.random.Generator, least: int, purpose: str
) -> tuple[np.ndarray, np.ndarray]:
    """Usable spectra, the same ones for any chunking and order of dimensions, and the channels in use."""
    coverage, numbers = find_usable(source)
    coverage.check(numbers.size, least, purpose)
    size = size or max(_SAMPLE_VALUES // source.points, _LEAST_SAMPLE, least)
    if numbers.size > size:
        numbers = np.sort(rng.choice(numbers, size, replace=False))
    return gathered(source, numbers, np.flatnonzero(coverage.channels)), coverage.channels


def _count(block: np.ndarray, valid: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The finite values in each channel, then the spectra that have any, then those that are valid."""
    valid = np.broadcast_to(valid, block.shape[:-1])
    finite = np.isfinite(block)
    whole = finite.all(axis=-1) & valid
    partial = finite.any(axis=-1) & valid & ~whole
    counts = np.zeros((*whole.sum(axes).shape, block.shape[-1] + 2))
    counts[..., :-1], counts[..., -1] = whole.sum(axes)[..., None], valid.sum(axes)
    if partial.any():
        finite &= partial[..., None]
        counts[..., :-2] += finite.sum(axes, np.int32)
        counts[..., -2] += partial.sum(axes)
    return counts


def _usable(spectra: np.ndarray, valid: np.ndarray, channels: np.ndarray) -> np.ndarray:
    finite = np.isfinite(spectra)
    finite[:, ~channels] = True
    return finite.all(axis=1) & valid
