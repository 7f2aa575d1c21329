"""Estimates of the noise of spectra, from the differences between neighbouring points.

There are five, since each step needs another balance of speed, robustness and detail:

- `clipped_noise`: one level for a spectrum, without sorting, for `baseline` and `despike`;
- `correlated_noise`: the same, also for smoothed noise and sparse counts, for `find_peaks`;
- `noise_beside`: the level on both sides of a few points, for `despike`;
- `pooled_noise`: one level for a collection of spectra, for `learn_background`;
- `point_variances`: a variance for each point, for the errors of areas.
"""

import math

import numpy as np

from hyperspec.kernels.jit import kernel, vector_kernel

# The mean of |second difference| of white noise, in standard deviations, when clipped at 4 times itself.
_CLIPPED_MEAN = 0.995 * np.sqrt(6.0 * 2.0 / np.pi)
# Its median. The three roundings of the normal quartile differ, and released results depend on each.
_MEDIAN_SECOND_DIFFERENCE = 0.67449 * math.sqrt(6)
_MEDIAN_BESIDE = 0.6745 * math.sqrt(6)
_SIGMAS_PER_MEDIAN = 1.4826

BESIDE = 8  # second differences on each side that give `noise_beside`
_ORDER = 6  # of the differences in `point_variances`: a line five points wide hardly shows in them
_POOLED = (10, 40)  # the fewest and most differences that make one point's variance


@vector_kernel
def clipped_noise(y: np.ndarray, scratch: np.ndarray) -> float:
    """The standard deviation of white noise, from second differences with those of peaks clipped away."""
    n = y.size - 2
    for i in range(n):
        scratch[i] = abs(y[i] - 2.0 * y[i + 1] + y[i + 2])
    mean = np.inf
    for _ in range(5):
        limit, total, count = 4.0 * mean, 0.0, 0
        for i in range(n):
            value = scratch[i]
            inside = value < limit
            total += value if inside else 0.0
            count += inside
        previous, mean = mean, total / max(count, 1)
        if mean > 0.9 * previous:
            break
    return mean / _CLIPPED_MEAN


@kernel
def value_of_rank(values: np.ndarray, rank: int) -> float:
    """The value of this rank, by Hoare's selection. Reorders `values`. NumPy's takes seconds to compile."""
    low, high = 0, values.size - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < rank else low, j if rank < i else high
    return values[rank]


@kernel
def noise_at_lag(y: np.ndarray, lag: int, scratch: np.ndarray) -> float:
    """From the median second difference of points that lie `lag` apart."""
    count = y.size - 2 * lag
    for i in range(count):
        scratch[i] = abs(y[i] - 2 * y[i + lag] + y[i + 2 * lag])
    return value_of_rank(scratch[:count], count // 2) / _MEDIAN_SECOND_DIFFERENCE


@kernel
def _like_smoothed_noise(y: np.ndarray) -> bool:
    """Smooth, and curved as sharply up as down. Peaks are curved most at their tops."""
    square = cube = following = last = 0.0
    for i in range(y.size - 2):
        bend = y[i] - 2 * y[i + 1] + y[i + 2]
        square, cube, following, last = square + bend**2, cube + bend**3, following + bend * last, bend
    return following > 0 and abs(cube) * math.sqrt(y.size) < 0.3 * square**1.5


@kernel
def correlated_noise(y: np.ndarray, maxima: int, scratch: np.ndarray) -> tuple[float, int]:
    """The noise's standard deviation, and the distance in points at which it is uncorrelated.

    Differences of smoothed noise grow with the distance and then level off. Those of peaks keep growing.
    """
    lag = 1
    noise = level = noise_at_lag(y, lag, scratch)
    trial = 2
    usual = min(16, y.size // 32)
    # Over longer distances a comb of peaks levels off too, so they are tried on noise alone.
    smoothed = maxima >= 6 and _like_smoothed_noise(y)
    while trial <= (max(usual, min(3 * y.size // maxima, y.size // 6)) if smoothed else usual):
        previous, level = level, noise_at_lag(y, trial, scratch)
        if lag > 1 and not 1.05 * previous < level < 1.3 * previous:
            break
        if level < 1.3 * previous:
            if trial == 2 and level < 1.15 * previous:
                break
            noise, lag = level, trial
        trial *= 2
    step, largest = math.inf, 0.0
    for i in range(y.size - 1):
        largest = max(largest, abs(y[i]))
        if y[i] != y[i + 1]:
            step = min(step, abs(y[i + 1] - y[i]))
    if (maxima >= 8 or step == 1) and noise < 0.6 * step:  # sparse counts, where most differences are zero
        noise = 0.6 * step
    return max(noise, 1e-7 * largest), lag


@kernel
def noise_beside(y: np.ndarray, first: int, last: int, bends: np.ndarray) -> float:
    """From the median second difference beside a run: shot noise is higher on a strong band."""
    count = 0
    for i in range(max(first - 1 - BESIDE, 1), min(last + 2 + BESIDE, y.size - 1)):
        if i < first - 1 or i > last + 1:
            bend, place = abs(y[i - 1] - 2.0 * y[i] + y[i + 1]), count
            while place and bends[place - 1] > bend:
                bends[place], place = bends[place - 1], place - 1
            bends[place], count = bend, count + 1
    return bends[count // 2] / _MEDIAN_BESIDE if count else 0.0


@kernel
def count_size(y: np.ndarray) -> float:
    """The smallest step. Sparse counts are mostly equal, and their noise is no less than one count."""
    smallest = np.inf
    steps = 0
    for i in range(y.size - 1):
        step = abs(y[i + 1] - y[i])
        if step > 0.0:
            smallest = min(smallest, step)
            steps += 1
    return smallest if steps >= 10 or smallest == 1.0 else 0.0


def pooled_noise(rows: np.ndarray) -> float:
    """One level for many spectra, from their median second difference. 0 if none of them shows any."""
    bends = np.abs(np.diff(rows, 2, axis=1))
    bends = bends[np.isfinite(bends)]
    if not bends.any():
        return 0.0
    typical = np.median(bends) or bends.mean()  # the median of sparse counts is zero
    return float(_SIGMAS_PER_MEDIAN * typical / np.sqrt(6))


def point_variances(y: np.ndarray) -> np.ndarray:
    """Each point's variance from the scatter around it, so that noise may grow on a line as counts do."""
    squares = np.diff(y, _ORDER) ** 2 / math.comb(2 * _ORDER, _ORDER)
    pooled = min(int(np.clip(y.shape[1] // 6, *_POOLED)), squares.shape[1])
    running = np.pad(np.cumsum(squares, axis=1), ((0, 0), (1, 0)))
    start = np.clip(np.arange(y.shape[1]) - (_ORDER + pooled) // 2, 0, squares.shape[1] - pooled)
    return (running[:, start + pooled] - running[:, start]) / pooled
