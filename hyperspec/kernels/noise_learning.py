"""Learns the model of `stack_noise` from a grid of a stack's pixels, as (frame, y, x) by ascending energy.

Counts are not photons, so no level of noise is assumed. Each frame is regressed on its nearest neighbours,
which takes the sample out, and the model is fitted to the squares of what remains.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from hyperspec.kernels.stack_noise import LAW_TERMS, Noise, Sources, law_terms, shared_variance

LEAST_FRAMES = 8
LEAST_PIXELS = 64

_NEIGHBOURS = 4
_OUTLIER = 25.0  # a square counts for at most this many variances, so that zingers do not set the noise
_WILD = 12.0  # times the median residual: such a pixel is left out of a regression
_MEDIAN_SQUARE = 0.455  # of a normal variable with unit variance
_ROUNDS = 3
_STEPS = 3  # of each part of the model in a round
_BEAM_BLUR = 2.0  # grid cells
_LEAST_SHARE = 0.25  # of the fullest frame's pixels, in a frame that is learned from
_TINY = 1e-30


class _Residuals(NamedTuple):
    """`mix` (frame, frame) makes the residuals from the frames. `squares` is 0 where `known` is false.

    `offsets` holds the squared shift between each frame and its prediction, times its contrast squared.
    """

    mix: np.ndarray
    squares: np.ndarray
    known: np.ndarray
    level: np.ndarray
    offsets: np.ndarray


def learn_noise(
    values: np.ndarray, gradient: np.ndarray, sources: Sources, least_motion: np.ndarray, base: float | None
) -> Noise | None:
    """The noise, with `beam` on the grid. None if too few frames or pixels hold data.

    `gradient` is the mean image's, as (y, x, 2). `least_motion` is the known variance of each frame's shift.
    """
    values = np.where(np.isfinite(values), values, np.nan).astype(np.float64)
    usable = _usable_frames(values)
    if usable.size < LEAST_FRAMES:
        return None
    residuals = _regress_on_neighbours(values[usable].reshape(usable.size, -1), gradient.reshape(-1, 2).T)
    if residuals.known.any(axis=1).sum() < LEAST_FRAMES:
        return None
    contrast = _contrast(residuals.level)
    noise = _fit_model(residuals, (gradient**2).sum(axis=-1), contrast, sources.of(usable), base)
    motion = np.fmax(noise.motion + _whole_frame_motion(residuals, contrast), least_motion)
    gain, contrast = (np.interp(np.arange(len(values)), usable, part) for part in (noise.gain, contrast))
    return noise._replace(gain=gain, motion=contrast * motion)


def _usable_frames(values: np.ndarray) -> np.ndarray:
    """Frames that hold enough pixels. One that is constant, as a blank one is, shows no noise."""
    counts = np.isfinite(values).sum(axis=(1, 2))
    varies = np.fmax.reduce(values, axis=(1, 2)) > np.fmin.reduce(values, axis=(1, 2))
    return np.flatnonzero(varies & (counts >= max(LEAST_PIXELS, _LEAST_SHARE * counts.max())))


def _regress_on_neighbours(values: np.ndarray, gradient: np.ndarray) -> _Residuals:
    """The gradient is a regressor too, or the neighbours' own shifts would be mixed to hide a frame's."""
    frames, offsets = np.arange(len(values)), np.zeros(len(values))
    mix, residual = np.eye(len(values)), np.full(values.shape, np.nan)
    for k in frames:
        near = np.argsort(abs(frames - k), kind="stable")[1 : _NEIGHBOURS + 1]
        known = np.isfinite(values[[k, *near]]).all(axis=0)
        if known.sum() >= LEAST_PIXELS:
            others = np.vstack([values[near], gradient])[:, known]
            factors, variances, residual[k, known] = _regress(values[k, known], others)
            mix[k, near] = -factors[:-2]
            offsets[k] = np.mean(factors[-2:] ** 2 - variances[-2:])
    known = np.isfinite(residual)
    # The prediction is the level, since the value itself is high just where its residual is.
    level = np.where(known, values - residual, values)
    level = np.where(np.isfinite(level), level, np.nanmedian(level, axis=1, keepdims=True))
    return _Residuals(mix, np.where(known, residual**2, 0), known, level, offsets)


def _regress(frame: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factors of the others, their variances, and the residuals scaled for the freedom used up."""
    others = others - others.mean(axis=1, keepdims=True)
    tame = np.ones(frame.size, bool)
    for _ in range(2):
        part = others[:, tame] - others[:, tame].mean(axis=1, keepdims=True)
        inverse = np.linalg.pinv(part @ part.T, hermitian=True)
        factors = inverse @ (part @ frame[tame])
        residual = frame - factors @ others
        residual -= residual[tame].mean()
        tame = abs(residual - np.median(residual)) <= _WILD * np.median(abs(residual))
    residual *= np.sqrt(frame.size / (frame.size - len(others) - 1))
    return factors, np.diag(inverse) * np.mean(residual[tame] ** 2), residual


def _whole_frame_motion(residuals: _Residuals, contrast: np.ndarray) -> float:
    """The variance of a frame's shift along one axis. A few frames that are far off do not set it."""
    weights = residuals.mix**2 @ contrast + _TINY
    each = residuals.offsets / weights
    most = _OUTLIER * np.median(abs(each))
    return max(float(np.average(each.clip(-most, most), weights=weights)), 0.0)


def _contrast(level: np.ndarray) -> np.ndarray:
    """The square of each frame's contrast over the mean image's."""
    mean = level.mean(axis=0) - level.mean()
    return (level @ mean / max(mean @ mean, _TINY)) ** 2


def _fit_model(
    residuals: _Residuals, slope: np.ndarray, contrast: np.ndarray, sources: Sources, base: float | None
) -> Noise:
    """Fits in turn the factors, the frames' gains and the beam.

    Its `motion` is for a contrast of 1, and holds what is no shift of a whole frame, such as jittering lines.
    """
    mix, squares, known, level, _offsets = residuals
    low, high = np.quantile(level, [0.001, 0.999])
    level_range = np.array([low, max(high - low, _TINY)])
    kept = sources.kept().reshape(level.shape)
    own = [kept * term for term in law_terms(level, level_range, base)]
    shared = _shared_in_residuals(mix, sources, slope.shape)
    moved = np.outer(mix**2 @ contrast, slope)
    gain, beam = np.ones(len(mix)), np.ones(slope.size)
    typical = max(np.median(squares[known]) / _MEDIAN_SQUARE, squares[known].mean() / _OUTLIER, _TINY)
    expected = np.full(squares.shape, typical)
    for _ in range(_ROUNDS):
        terms = np.stack([*(beam * (mix**2 * gain @ term) for term in own), beam * shared, moved])
        for _ in range(_STEPS):
            factors = _gamma_step(terms, squares, known, expected)
            expected = np.maximum(np.tensordot(factors, terms, 1), _TINY)
        law = sum(factor * term for factor, term in zip(factors, own, strict=False))
        rest = np.tensordot(factors[-2:], terms[-2:], 1) + _TINY
        for _ in range(_STEPS):
            excess = np.minimum(squares / expected, _OUTLIER).sum(axis=1)
            gain *= (excess + 1) / (known.sum(axis=1) + 1)
            expected = beam * (mix**2 * gain @ law) + rest
        change = _smooth_excess(squares / expected, known, slope.shape)
        beam, expected = beam * change, expected * change
    padded = np.pad(factors[:-2], (0, LAW_TERMS - len(own)))
    return Noise(padded, level_range, factors[-2], gain, factors[-1], beam.reshape(slope.shape))


def _shared_in_residuals(mix: np.ndarray, sources: Sources, shape: tuple[int, ...]) -> np.ndarray:
    """What unit noise on the detector adds to each residual. Without drift it passes for the sample."""
    variance = np.zeros((len(mix), *shape))
    if any(np.ptp(place, axis=0).any() for place in sources):
        for row, out in zip(mix, variance, strict=True):
            used = np.flatnonzero(row)
            out[:] = shared_variance(row[used, None, None] * np.ones(shape), *sources.of(used))
    return variance.reshape(len(mix), -1)


def _gamma_step(
    terms: np.ndarray, squares: np.ndarray, known: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """Factors of 0 or more for the terms. A square scatters in proportion to its own expected value."""
    design = (terms * (known / expected)).reshape(len(terms), -1)
    target = np.minimum(squares / expected, _OUTLIER).ravel()
    gram = design @ design.T
    norms = np.sqrt(np.diag(gram))
    norms[norms == 0] = 1
    root = np.linalg.cholesky(gram / np.outer(norms, norms) + 1e-10 * np.eye(len(gram)))
    return optimize.nnls(root.T, np.linalg.solve(root, design @ target / norms))[0] / norms


def _smooth_excess(ratios: np.ndarray, known: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The local mean of squares over their expected values. Far from any data it is 1."""
    total, count = (
        ndimage.gaussian_filter(part.sum(axis=0, dtype=float).reshape(shape), _BEAM_BLUR).ravel()
        for part in (np.minimum(ratios, _OUTLIER), known)
    )
    return (total + 0.1) / (count + 0.1)
