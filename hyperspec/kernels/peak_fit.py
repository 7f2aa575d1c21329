"""Fits of many spectra: when to start again, and when to stop."""

import math
from typing import Any, NamedTuple

import numpy as np

from hyperspec.kernels.jit import inline, inner_kernel, kernel
from hyperspec.kernels.peak_normal import Problem, copy_into, evaluate, row_product
from hyperspec.kernels.peak_shapes import SLOTS
from hyperspec.kernels.peak_solver import CONVERGED, NEARLY_THERE, REJOINED, Work, covariance_root, minimize
from hyperspec.kernels.peak_starts import restart_on_residual, sort_twins, start

OK, AT_BOUND, NOT_CONVERGED, NO_DATA = range(1, 5)
_BREADTHS = (0.0, 0.4, 0.85)  # the widths at which a weak peak is tried elsewhere
_DISTINCT = 3e-5  # residual sums that differ by less are of one minimum
_WEAK, _UNSURE = 4.0, 8.0  # standard errors of the height


class Search(NamedTuple):
    draws: np.ndarray  # (start, peak, 2): where in its bounds each centre and width starts
    max_iter: int
    tolerance: float
    thorough: bool


@inner_kernel
def _at_bound(problem: Problem, values: np.ndarray) -> bool:
    found = False
    for slot in problem.free:
        found |= values[slot] == problem.lower[slot] or values[slot] == problem.upper[slot]
    return found


@inner_kernel
def _structured(residual: np.ndarray, rss: float) -> bool:
    """Neighbouring residuals of a good fit are uncorrelated."""
    total = 0.0
    for i in range(residual.size - 1):
        total += residual[i] * residual[i + 1]
    return total > 2.5 * rss / math.sqrt(residual.size)


@inner_kernel
def _doubt(problem: Problem, work: Work, values: np.ndarray, variance: float, weak: np.ndarray) -> int:
    """Compute the covariance and mark the weak peaks. Returns how many more starts the fit calls for."""
    covariance_root(problem, work, values)
    owed = 2 if _at_bound(problem, values) else 0
    for k in range(weak.size):
        height, error = (
            abs(values[SLOTS * k]),
            math.sqrt(variance * row_product(work.root, SLOTS * k, SLOTS * k)),
        )
        weak[k] = not height >= _WEAK * error
        owed = max(owed, 2 if weak[k] else 1 if height < _UNSURE * error else 0)
    return owed


@inline
def _fit_one(
    problem: Problem,
    work: Work,
    search: Search,
    x: np.ndarray,
    y: np.ndarray,
    floor: float,
    best: np.ndarray,
) -> tuple[float, int]:
    """Start again while the best fit is in doubt, until further starts keep failing to beat it."""
    count, restarts, freedom = problem.shapes.size, len(search.draws) - 1, x.size - problem.free.size
    values, net = np.zeros(best.size), np.zeros(x.size)
    weak, tried = np.zeros(count, np.bool_), np.zeros(count, np.int64)
    least, converged, finished, rough = math.inf, False, True, floor < math.inf
    owed, starts, moves = 1, 0, 0  # `owed` starts must still fail to find anything better
    while True:
        k: Any = np.int64(-1)  # the weak peak to try elsewhere; a literal would compile its callee twice
        if starts > 1 and moves < 2 * restarts:
            for other in range(count):
                if weak[other] and tried[other] < (len(_BREADTHS) if k < 0 else tried[k]):
                    k = other
        last = k < 0 and (starts > restarts or (owed <= 0 and not search.thorough))
        if last and finished:
            break
        if k >= 0 or last:
            copy_into(values, best)
        if k >= 0:
            tried[k] += 1
            evaluate(problem, work.points, 0.0, values, work.rows)
            if not restart_on_residual(problem, work.points, work.rows, values, k, _BREADTHS[tried[k] - 1]):
                continue
            moves += 1
        elif not last:
            start(problem, x, y, search.draws[starts], values, net)
            starts += 1
        # A rival is followed just far enough to be judged. Only the first fit and the winner are finished.
        finish = last or least == math.inf
        rival = math.inf if finish else least
        tolerance, limit = (NEARLY_THERE, search.max_iter // 2) if finish else (1e-5, search.max_iter // 4)
        rss, ending, steps = minimize(
            problem, work, values, rough, 1e-6 if last else 1e-2, limit, tolerance, best, rival
        )
        if rough and not floor < rss < math.inf:
            rough, finish = False, True
        if finish:
            sort_twins(problem, values, work.trial)
            strength, limit = 1e-9 if ending == CONVERGED else 1e-3, search.max_iter - steps
            never: Any = np.bool_(False)  # no literal, as for k
            rss, ending, _ = minimize(
                problem, work, values, never, strength, limit, search.tolerance, best, math.inf
            )
        if last or (ending != REJOINED and rss < least * (1 - _DISTINCT)):
            least, converged, finished = rss, ending == CONVERGED, finish
            copy_into(best, values)
            owed = max(_doubt(problem, work, best, rss / freedom, weak), 0 if converged else 2)
            if owed == 0 and (not finish or _structured(work.rows[-1, : x.size], rss)):
                owed = 1
            if last:
                break
            for other in range(count):
                tried[other] = 0 if k < 0 else tried[other]
        elif k < 0 and least < math.inf and (owed > 1 or ending == REJOINED or rss < 1.02 * least):
            owed -= 1
    if not least < math.inf:
        return math.nan, NO_DATA
    return least, NOT_CONVERGED if not converged else AT_BOUND if _at_bound(problem, best) else OK


@inner_kernel
def _load(work: Work, x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    """Fill the workspace. Returns the weighted sums of squares about the mean and about zero."""
    points, rough, total, norm, power, spread = work.points, work.rough_points, 0.0, 0.0, 0.0, 0.0
    for i in range(x.size):
        points[0, i], points[1, i], points[2, i] = x[i], y[i] * weight[i], weight[i]
    for i in range(x.size, points.shape[1]):
        points[0, i], points[1, i], points[2, i] = x[-1], 0.0, 0.0
    for row in range(3):
        shift = work.shift if row == 0 else 0.0
        for i in range(points.shape[1]):
            rough[row, i] = points[row, i] - shift
    for i in range(x.size):
        total, norm = total + points[1, i] * weight[i], norm + weight[i] * weight[i]
    mean = total / norm
    for i in range(x.size):
        spread, power = spread + (weight[i] * (y[i] - mean)) ** 2, power + points[1, i] ** 2
    return spread, power


@kernel
def fit_spectra(
    problem: Problem, work: Work, search: Search, axis: np.ndarray, spectra: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit spectra on an ascending axis. `weights` (1 / sigma) has one row, or one for each spectrum.

    Returns the slots, the flattened `covariance_root`, and for each spectrum the residual sum, the total
    sum of squares, the number of points used and the status.
    """
    count = spectra.shape[0]
    values = np.zeros((count, problem.lower.size))
    roots = np.zeros((count, work.root.size))
    summary, kept = np.zeros((count, 4)), np.zeros((3, axis.size))
    for n in range(count):
        used, varies, row = 0, False, n % weights.shape[0]
        for i in range(axis.size):
            if math.isfinite(spectra[n, i]) and 0 < weights[row, i] < math.inf:
                kept[0, used], kept[1, used], kept[2, used] = axis[i], spectra[n, i], weights[row, i]
                used, varies = used + 1, varies | (spectra[n, i] != kept[1, 0])
        rss, spread, status = math.nan, math.nan, NO_DATA
        if varies and used > problem.free.size:
            x, y = kept[0, :used], kept[1, :used]
            spread, power = _load(work, x, y, kept[2, :used])
            # Residual sums under the floor are beyond float32, and so is all data of extreme size.
            usable = 1e-14 < power < 1e22 and 1e-10 < kept[2, 0] < 1e10 and 1e-5 < x[-1] - x[0] < 1e7
            floor = 1e-7 * power if usable and spread > 1e-7 * power else math.inf
            if spread > 1e-250:  # or the squares underflow
                rss, status = _fit_one(problem, work, search, x, y, floor, values[n])
                copy_into(roots[n], work.root.reshape(-1))
        summary[n, 0], summary[n, 1], summary[n, 2], summary[n, 3] = rss, spread, used, status
    return values, roots, summary
