"""Whether a stack has an area without sample, and what that area shows."""

import numpy as np

from hyperspec.auto.stacks.survey import mean_of, whole_pixels, window_mean

_PLATEAU = 2.0  # times as many pixels lie at the level of an empty area as just above it
_TRACE_OF_SAMPLE = 0.05  # share of the sample's spectrum, below which pixels are as good as empty
_MOST_PIXELS = 10_000
_CLEAR_SIGMAS = 5.0
_STEPS_IN_SCAN = (
    16  # spectra are compared by their changes over so short a part, in which the beam is straight
)


def plateau(cube: np.ndarray) -> np.ndarray | None:
    """The pixels that hold least of the element, if they pile up at one level as empty ones do.

    The thin parts of a sample thin out gradually. An even film piles up too, which only its spectrum tells.
    """
    # The rise from the first frames, which an uneven beam does not change.
    start = max(len(cube) // 10, 1)
    rise = window_mean(cube, slice(start, None)) - window_mean(cube, slice(start))
    rise[~whole_pixels(cube)] = np.nan
    ordered = np.sort(rise[np.isfinite(rise)])
    low, high = np.quantile(ordered, [0.005, 0.995])
    width = np.fmax(4 * np.nanmedian(np.abs(np.diff(rise))), 0.05 * (high - low))
    # It need not be the lowest level, since matter without the element absorbs less as the energy rises.
    starts = ordered[ordered <= low + (high - low) / 3]
    counts = np.searchsorted(ordered, starts + width) - np.arange(starts.size)
    level = starts[counts.argmax()]
    inside, above = ((rise >= level + n * width) & (rise < level + (n + 1) * width) for n in (0, 1))
    return inside if inside.sum() > _PLATEAU * above.sum() else None


def background(cube: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The spectrum of the empty area of an absorbance. Zero if there is none, or if it holds some sample."""
    is_empty = plateau(cube)
    if is_empty is None or not (is_sample := whole_pixels(cube) & ~is_empty).any():
        return np.zeros(len(cube))
    pixels = cube[:, is_empty][:, :: is_empty.sum() // _MOST_PIXELS + 1]
    empty = np.nan_to_num(np.nanmedian(pixels, axis=1))  # an opaque holder shows no rise either
    is_film = is_covered(empty, mean_of(cube, is_sample) - empty, energy)
    return np.zeros(len(cube)) if is_film else empty


def is_covered(beam: np.ndarray, sample: np.ndarray, energy: np.ndarray) -> bool:
    """Whether the absorbance of the thinnest pixels holds more than a trace of the sample's."""
    return share_in(beam, sample, energy) > _TRACE_OF_SAMPLE


def share_in(spectrum: np.ndarray, sample: np.ndarray, energy: np.ndarray) -> float:
    """How much of `sample` a spectrum clearly holds, or 0. Its slope in energy or in time does not count."""
    lag = energy.size // _STEPS_IN_SCAN + 1
    rises = [values[lag:] - values[:-lag] for values in (spectrum, sample, energy)]
    terms = np.column_stack([*rises[1:], np.ones(energy.size - lag)])
    inverse = np.linalg.pinv(terms)
    factors = inverse @ rises[0]
    error = np.std(rises[0] - terms @ factors, ddof=terms.shape[1]) * np.linalg.norm(inverse[0])
    return float(factors[0]) if factors[0] > _CLEAR_SIGMAS * error else 0.0
