"""The Whittaker smoother, and the baselines that reweight it.

Minimising `sum w (y - z)^2 + lam * sum (second difference of z)^2` by factorising the pentadiagonal matrix
adds `w` to `6 lam`, which loses `w` when `lam` is large. Here the unknowns are a level and a slope at each
point, and they are eliminated one point after the other (a Riccati recursion). That never forms the sum, so
one path serves every `lam`. The recursion is serial, so `LANES` spectra run side by side and vectorise.
"""

import numpy as np

from hyperspec.kernels.jit import kernel
from hyperspec.kernels.lanes import LANES, if_greater, load, spread, store
from hyperspec.kernels.rows import NO_DATA, NOT_CONVERGED, OK

SMOOTH, ASLS, ARPLS, AIRPLS = range(4)
# Fields of the work array, which is (point, field, lane).
# `_Z` holds the slope's offset on the way out, and the solution on the way back.
_Y, _W, _Z, _BY_LEVEL, _BY_SLOPE, _FIELDS = range(6)
_EPSILON = float(np.finfo(np.float64).eps)


@kernel
def _solve(work: np.ndarray, stiffness: float, p: float, moved: np.ndarray) -> None:
    """With `p` above zero, also set the AsLS weights, and put their relative squared change in `moved`."""
    last = len(work) - 1
    zero, one, lam = spread(0.0), spread(1.0), spread(stiffness)
    # The cost so far is a z^2 + 2 b z s + c s^2 - 2 g z - 2 h s, for level z and slope s.
    # The loop holds it in terms of the next point's level, and is arranged to work during the division.
    a = c = load(work, 0, _W)
    g = a * load(work, 0, _Y)
    b, h, pivot = zero - a, zero - g, c + lam
    for i in range(last):
        inverse, mixed = one / pivot, b * (b + lam)
        by_level, by_slope, curved = b * inverse, lam * inverse, lam * (c - b) - mixed
        store(work, i, _Z, h * inverse)
        store(work, i, _BY_LEVEL, by_level)
        store(work, i, _BY_SLOPE, by_slope)
        weight = load(work, i + 1, _W)
        total = a + weight
        a, g = total - b * by_level, g + weight * load(work, i + 1, _Y) - h * by_level
        b, c, h = mixed * inverse - total, curved * inverse + total, h * by_slope - g
        pivot = curved * inverse + (total + lam)
    b, c, h = b + a, (c + b) + (b + a), h + g
    level = (g - h * (b / c)) / (a - b * (b / c))
    slope = (h - b * level) / c
    above, below, change, norm = spread(p), spread(1.0 - p), zero, zero
    for i in range(last, -1, -1):
        if i < last:
            slope = load(work, i, _Z) + load(work, i, _BY_SLOPE) * slope - load(work, i, _BY_LEVEL) * level
            level = level - slope
        store(work, i, _Z, level)
        if p > 0.0:
            old = load(work, i, _W)  # only a missing point has no weight
            new = if_greater(old, zero, if_greater(load(work, i, _Y), level, above, below), zero)
            change, norm = change + (new - old) * (new - old), norm + old * old
            store(work, i, _W, new)
    store(moved, 0, 0, change / norm)


@kernel
def _reweight_by_residual(work: np.ndarray, k: int, y: np.ndarray, method: int, iteration: int) -> float:
    """New arPLS or airPLS weights for lane `k`. Returns the measure that is held against the tolerance."""
    count, total, size = 0, 0.0, 0.0
    for i in range(y.size):
        if np.isfinite(y[i]):
            residual = y[i] - work[i, _Z, k]
            size += abs(y[i])
            count += residual < 0.0
            total += min(residual, 0.0)
    if count < 2:
        return -1.0
    if method == AIRPLS:
        for i in range(y.size):
            residual = y[i] - work[i, _Z, k]
            below = np.isfinite(residual) and residual < 0.0
            work[i, _W, k] = np.exp(min(iteration, 50) * residual / total) if below else 0.0
        return -total / size
    mean, squares, change, norm = total / count, 0.0, 0.0, 0.0
    for i in range(y.size):
        residual = y[i] - work[i, _Z, k]
        if np.isfinite(residual) and residual < 0.0:
            squares += (residual - mean) ** 2
    deviation = np.sqrt(squares / (count - 1)) if squares > 0.0 else _EPSILON
    for i in range(y.size):
        if np.isfinite(y[i]):
            new = 1.0 / (1.0 + np.exp(2.0 * (y[i] - work[i, _Z, k] + mean) / deviation - 4.0))
            change += (new - work[i, _W, k]) ** 2
            norm += work[i, _W, k] ** 2
            work[i, _W, k] = new
    return np.sqrt(change / norm)


@kernel
def _needs_solving(y: np.ndarray) -> tuple[bool, float]:
    """Not if under three points are finite (NaN), nor if they are all equal (their level)."""
    count, level, flat = 0, np.nan, True
    for value in y:
        if np.isfinite(value):
            flat &= count == 0 or value == level
            count, level = count + 1, value
            if count >= 3 and not flat:
                return True, np.nan
    return False, level if count >= 3 else np.nan


@kernel
def _fill_lane(work: np.ndarray, k: int, y: np.ndarray) -> None:
    for i in range(y.size):
        finite = abs(y[i]) < np.inf
        work[i, _Y, k], work[i, _W, k] = y[i] if finite else 0.0, 1.0 if finite else 0.0


@kernel
def whittaker(
    spectra: np.ndarray,
    method: int,
    lam: float,
    p: float,
    max_iter: int,
    tol: float,
    out: np.ndarray,
    status: np.ndarray,
) -> None:
    """Solve, then reweight and solve up to `max_iter` times. A lane that is done takes the next spectrum."""
    count, points = spectra.shape
    size = points * _FIELDS * LANES
    memory = np.zeros(size + LANES)
    skip = -np.int64(memory.ctypes.data // 8) % LANES  # so that a field fills one cache line
    work, moved = memory[skip : skip + size].reshape(points, _FIELDS, LANES), np.empty((1, 1, LANES))
    held, solves = np.full(LANES, -1), np.zeros(LANES, np.int64)
    waiting, busy = 0, 0
    while True:
        for k in range(LANES):
            while held[k] < 0 and waiting < count:
                needed, level = _needs_solving(spectra[waiting])
                if not needed:  # reweighting a flat spectrum would chase rounding errors
                    out[waiting] = level
                    status[waiting] = NO_DATA if np.isnan(level) else OK
                else:
                    _fill_lane(work, k, spectra[waiting])
                    held[k], solves[k], busy = waiting, 0, busy + 1
                waiting += 1
        if busy == 0:
            return
        _solve(work, lam, p if method == ASLS else 0.0, moved)
        for k in range(LANES):
            index = held[k]
            if index < 0:
                continue
            solves[k] += 1
            change = -1.0
            if method == ASLS:
                change = np.sqrt(moved[0, 0, k])
            elif method != SMOOTH:
                change = _reweight_by_residual(work, k, spectra[index], method, solves[k])
            if change < tol or solves[k] > max_iter:
                for i in range(points):
                    out[index, i] = work[i, _Z, k]
                status[index] = OK if change < tol and np.isfinite(out[index, 0]) else NOT_CONVERGED
                held[k], busy = -1, busy - 1
