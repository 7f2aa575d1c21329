"""How an edge energy or a white line answers to each point of a spectrum, to first order.

Arrays are as in `edges`. The window of each local fit is taken as given.
"""

import numpy as np

from hyperspec.kernels.edges import derivatives, local_fit, summit
from hyperspec.kernels.jit import inner_kernel, kernel

CROSSING, TOP, HEIGHT = 0, 1, 2

_NARROWER = 0.6  # of a fit's reach


@kernel
def local_weights(
    normalised: np.ndarray, axis: np.ndarray, local: np.ndarray, position: np.ndarray, result: int
) -> np.ndarray:
    """The derivatives of a result by the `normalised` (point, pixel) values. NaN if its fit fails."""
    weights, work, solution = np.zeros(normalised.shape), np.empty((6, 10)), np.empty(5)
    for pixel in range(position.size):
        y, centre, reach, degree = normalised[:, pixel], local[pixel, 0], local[pixel, 1], local[pixel, 2]
        if not local_fit(axis, y, axis.size, centre, reach, int(degree), work):
            weights[:, pixel] = np.nan
            continue
        at = (position[pixel] - centre) / reach
        _value, slope, bend = derivatives(work, at)
        # A crossing moves against the fit's value, and a top against its slope.
        factor = -reach / slope if result == CROSSING else -reach / bend if result == TOP else 1.0
        for j in range(5):
            term = j * at ** max(j - 1, 0) if result == TOP else at**j
            solution[j] = term if j <= degree else 0.0
        _solve(work, solution)
        for k in range(axis.size):
            u = (axis[k] - centre) / reach
            if abs(u) < 1 and not np.isnan(y[k]):
                total = 0.0
                for j in range(4, -1, -1):
                    total = total * u + solution[j]
                weights[k, pixel] = factor * (1 - u * u) * total
    return weights


@kernel
def narrower_tops(
    normalised: np.ndarray, axis: np.ndarray, local: np.ndarray, position: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(2, pixel): the position and height of the top by a narrower fit about `position`. And those fits."""
    tops, narrow, work = np.full((2, position.size), np.nan), local.copy(), np.empty((6, 10))
    for pixel in range(position.size):
        centre, reach = position[pixel], _NARROWER * local[pixel, 1]
        narrow[pixel, 0], narrow[pixel, 1] = centre, reach
        if local_fit(axis, normalised[:, pixel], axis.size, centre, reach, int(local[pixel, 2]), work):
            at = summit(work)
            if abs(at) < 1:
                tops[0, pixel], tops[1, pixel] = centre + at * reach, derivatives(work, at)[0]
    return tops, narrow


@inner_kernel
def _solve(work: np.ndarray, side: np.ndarray) -> None:
    """Solve the normal equations that `local_fit` has eliminated, in place for another right side."""
    for pivot in range(5):
        for r in range(pivot + 1, 5):
            side[r] -= work[pivot, r] * work[pivot, 6] * side[pivot]
    for r in range(4, -1, -1):
        for c in range(r + 1, 5):
            side[r] -= work[r, c] * side[c]
        side[r] *= work[r, 6]


def weights_through_polynomial(
    weights: np.ndarray, axis: np.ndarray, known: np.ndarray, window: slice, degree: int
) -> np.ndarray:
    """The derivatives of `sum(weights * p(axis))` by the `known` values in `window`, to which p is fitted."""
    inside = axis[window]
    powers = np.vander((axis - inside.mean()) / np.ptp(inside).clip(1e-12), degree + 1)
    own, counted = powers[window], known[window]
    gram = np.tensordot(counted.astype(float), own[:, :, None] * own[:, None, :], (0, 0))
    gram += 1e-12 * np.eye(degree + 1)  # a spectrum without points has no result anyway
    return counted * (own @ np.linalg.solve(gram, (weights.T @ powers)[..., None])[..., 0].T)
