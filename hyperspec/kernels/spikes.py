"""Cosmic rays: runs of a few points that stand on no flanks."""

import numpy as np

from hyperspec.kernels.jit import kernel
from hyperspec.kernels.rows import noise_level

_NEARBY = 8  # second differences on each side that give the local noise


@kernel
def _count_size(y: np.ndarray) -> float:
    """The smallest step. Sparse counts are mostly equal, and their noise is no less than one count."""
    smallest = np.inf
    steps = 0
    for i in range(y.size - 1):
        step = abs(y[i + 1] - y[i])
        if step > 0.0:
            smallest = min(smallest, step)
            steps += 1
    return smallest if steps >= 10 or smallest == 1.0 else 0.0


@kernel
def _local_noise(y: np.ndarray, first: int, last: int, bends: np.ndarray) -> float:
    """From the median second difference beside a run: shot noise is higher on a strong band."""
    count = 0
    for i in range(max(first - 1 - _NEARBY, 1), min(last + 2 + _NEARBY, y.size - 1)):
        if i < first - 1 or i > last + 1:
            bend, place = abs(y[i - 1] - 2.0 * y[i] + y[i + 1]), count
            while place and bends[place - 1] > bend:
                bends[place], place = bends[place - 1], place - 1
            bends[place], count = bend, count + 1
    return bends[count // 2] / (0.6745 * np.sqrt(6.0)) if count else 0.0


@kernel
def _bridge_runs(
    y: np.ndarray,
    spared: np.ndarray,
    width: int,
    steepness: float,
    threshold: float,
    overall: float,
    scratch: np.ndarray,
) -> bool:
    """Bridge the spikes of one width, and say whether there were any."""
    found = False
    for first in range(2, y.size - width - 1):  # both flanks must be in view
        last = first + width - 1
        left, right = y[first - 1], y[last + 1]
        jump = np.inf
        for i in range(first, last + 1):
            jump = min(jump, 0.0 if spared[i] else y[i] - max(left, right))
        if not jump > threshold * overall:
            continue
        flank = max(left - y[first - 2], right - y[last + 2], 0.0)
        noise = max(overall, _local_noise(y, first, last, scratch))
        if jump > threshold * noise and jump > steepness * (flank + 1.5 * noise):
            for i in range(first, last + 1):
                y[i] = left + (right - left) * (i - first + 1) / (width + 1)
            found = True
    return found


@kernel
def remove_spikes(
    spectra: np.ndarray,
    spared: np.ndarray,
    threshold: float,
    max_points: int,
    peak_points: float,
    replaced: np.ndarray,
) -> None:
    """Bridge the spikes in place, and count their points. Points that are not finite are passed over."""
    size = spectra.shape[1]
    kept, places, fixed = np.empty(size), np.empty(size, np.int64), np.empty(size, np.bool_)
    scratch = np.empty(size + 2 * _NEARBY)
    for row in range(len(spectra)):
        count = replaced[row] = 0
        for i in range(size):
            if np.isfinite(spectra[row, i]):
                kept[count], places[count], fixed[count] = spectra[row, i], i, spared[i]
                count += 1
        if count < 5:
            continue
        y = kept[:count]
        overall = max(noise_level(y, scratch), _count_size(y))
        for _ in range(3):  # the removal of a ray's tip can uncover its base
            found = False
            for width in range(min(max_points, count - 4), 0, -1):
                # Half as much again as the fall of the narrowest Gaussian from the run to its neighbours.
                steepness = max(1.5 * 2.0 ** (4.0 * width / peak_points**2), 2.0)
                found |= _bridge_runs(y, fixed, width, steepness, threshold, overall, scratch)
            if not found:
                break
        for i in range(count):
            replaced[row] += spectra[row, places[i]] != y[i]
            spectra[row, places[i]] = y[i]
