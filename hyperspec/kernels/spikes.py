"""Cosmic rays: runs of a few points that stand on no flanks."""

import numpy as np

from hyperspec.kernels.jit import kernel
from hyperspec.kernels.noise import BESIDE, clipped_noise, count_size, noise_beside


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
        noise = max(overall, noise_beside(y, first, last, scratch))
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
    scratch = np.empty(size + 2 * BESIDE)
    for row in range(len(spectra)):
        count = replaced[row] = 0
        for i in range(size):
            if np.isfinite(spectra[row, i]):
                kept[count], places[count], fixed[count] = spectra[row, i], i, spared[i]
                count += 1
        if count < 5:
            continue
        y = kept[:count]
        overall = max(clipped_noise(y, scratch), count_size(y))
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
