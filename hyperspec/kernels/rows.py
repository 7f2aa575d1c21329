"""What the kernels for baselines and preparation share: status codes, missing points and noise."""

import numpy as np

from hyperspec.kernels.jit import kernel, vector_kernel

OK, NOT_CONVERGED, NO_DATA = 1, 2, 3
# The mean of |second difference| of white noise, in standard deviations, when clipped at 4 times itself.
_CLIPPED_MEAN = 0.995 * np.sqrt(6.0 * 2.0 / np.pi)


@kernel
def gather_finite(x: np.ndarray, y: np.ndarray, kept_x: np.ndarray, kept_y: np.ndarray) -> int:
    """Copy the finite points to the front of `kept_x` and `kept_y`, and count them."""
    count = 0
    for i in range(y.size):
        if np.isfinite(y[i]):
            kept_x[count], kept_y[count] = x[i], y[i]
            count += 1
    return count


@kernel
def interpolate(x: np.ndarray, known_x: np.ndarray, known_y: np.ndarray, out: np.ndarray) -> None:
    """Straight lines between two or more points, level beyond the ends. Both axes ascend."""
    j = 0
    for i in range(x.size):
        while j < known_x.size - 2 and known_x[j + 1] <= x[i]:
            j += 1
        share = max((x[i] - known_x[j]) / (known_x[j + 1] - known_x[j]), 0.0)
        out[i] = known_y[j + 1] if share >= 1.0 else known_y[j] + share * (known_y[j + 1] - known_y[j])


@vector_kernel
def noise_level(y: np.ndarray, scratch: np.ndarray) -> float:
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


@vector_kernel
def subtract(spectra: np.ndarray, baselines: np.ndarray, net: np.ndarray, share: np.ndarray) -> None:
    """Also the share of points below the baseline by over 3 noise levels plus 0.1 % of the mean distance."""
    scratch = np.empty(spectra.shape[1])
    for row in range(len(spectra)):
        y, z, rest = spectra[row], baselines[row], net[row]
        allowance, count, below = 0.0, 0, 0
        for i in range(y.size):
            rest[i] = gap = y[i] - z[i]
            finite = abs(gap) < np.inf
            # The last term keeps rounding errors on noise-free data from counting.
            allowance += abs(gap) + 1e-6 * abs(y[i]) if finite else 0.0
            count += finite
        limit = -3.0 * noise_level(y, scratch) - 1e-3 * allowance / count
        for i in range(y.size):
            below += (rest[i] < limit) & (rest[i] > -np.inf)
        share[row] = below / count
