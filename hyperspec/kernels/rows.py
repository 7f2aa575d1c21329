"""What the kernels for baselines and preparation share: status codes, missing points and subtraction."""

import numpy as np

from hyperspec.kernels.jit import kernel, vector_kernel
from hyperspec.kernels.noise import clipped_noise

OK, NOT_CONVERGED, NO_DATA = 1, 2, 3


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
        limit = -3.0 * clipped_noise(y, scratch) - 1e-3 * allowance / count
        for i in range(y.size):
            below += (rest[i] < limit) & (rest[i] > -np.inf)
        share[row] = below / count
