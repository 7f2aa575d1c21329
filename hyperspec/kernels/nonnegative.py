"""Non-negative least squares on a few scores a spectrum, and the shares that follow.

The weights are `w = w0 + H g`, where `w0` is the solution without bounds, `H` its covariance for unit noise,
and `g` the push of each bound. Exchanging weights for pushes until none of either is negative solves the
problem exactly (Murty, Opsearch 11, 123, 1974). A constraint on the sum only changes `w0` and `H`.
"""

from typing import NamedTuple

import numpy as np

from hyperspec.kernels.jit import inline, inner_kernel, kernel

OK, MASKED, NO_DATA, NO_SIGNAL = 1, 2, 3, 4
WEIGHT, WEIGHT_STDERR, SHARE, SHARE_STDERR = range(4)
RESIDUAL, MISFIT, CORRELATION = range(3)

_ROUNDING = 1e-11  # share of a spectrum's sum of squares that float32 input cannot resolve
_HIGHEST_CORRELATION = 0.9
_LANES = 120

CLEAR = 5
"""Standard errors above zero from which a weight is not noise."""


class Problem(NamedTuple):
    """A fit in terms of the scores: first those of the background, from `first` on those of the references,
    and last those of a straight line, which is not fitted but tells whether there is a signal."""

    first: int
    points: int
    significance: float  # the sum of squares, in noise variances, that counts as a signal
    sum_to_one: bool
    triangle: np.ndarray  # scores of the references, as columns
    solution: np.ndarray  # w0 = solution @ scores + offset
    offset: np.ndarray
    covariance: np.ndarray
    distinct: np.ndarray  # rows that give the part of the scores from `first` on that no straight line has


class Response(NamedTuple):
    """From weights to shares: each is `factor * w` over the sum. Zero leaves a compound out of it."""

    factor: np.ndarray
    log_covariance: np.ndarray
    lower: np.ndarray  # limits of w / sum(w) between which a minor compound fades in
    upper: np.ndarray


@kernel
def solve(
    scores: np.ndarray,
    sums: np.ndarray,
    problem: Problem,
    response: Response,
    compounds: np.ndarray,
    quality: np.ndarray,
    status: np.ndarray,
) -> None:
    """Fill `compounds` (4, spectrum, compound), `quality` (3, spectrum) and `status`.

    Spectra go through in lanes, so that all but the exchanges vectorise.
    """
    first, points, significance, sum_to_one, triangle, solution, offset, covariance, distinct = problem
    factor, log_covariance, lower, upper = response
    m, terms = len(offset), scores.shape[1]
    table, value, one = np.empty((m, m)), np.empty(m), np.empty(m)
    bound, locked = np.empty(m, np.bool_), np.empty(m, np.bool_)
    pull, pull_total, screened, complete = np.zeros(m), 0.0, False, True
    for i in range(m):
        for k in range(m):
            pull[i] += covariance[i, k] * factor[k]
        pull_total += factor[i] * pull[i]
        screened, complete = screened or upper[i] > 0, complete and factor[i] > 0
    per_freedom, chance = 1 / (points - first - m), 2 / np.sqrt(points)
    score, work = np.empty((terms, _LANES)), np.empty((max(m, len(distinct)), _LANES))
    free, weight, share = np.empty((m, _LANES)), np.empty((m, _LANES)), np.empty((m, _LANES))
    rows = np.empty((13, _LANES))
    squares, variance, lagged, plain, scale, total = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5]
    explained, left, everything, line, shaped = rows[6], rows[7], rows[8], rows[9], rows[10]
    mean_log, noise, seen = rows[11], rows[12], np.empty(_LANES, np.bool_)
    for start in range(0, len(status), _LANES):
        lanes = min(_LANES, len(status) - start)
        for n in range(lanes):
            at = np.uintp(start + n)
            squares[n], plain[n], lagged[n] = sums[at, 0], sums[at, 1], sums[at, 2]
            for k in range(terms):
                score[k, n] = scores[at, k]
        _multiply(solution, score, first, free, lanes)
        for i in range(m):
            for n in range(lanes):
                free[i, n] += offset[i]
                weight[i, n] = free[i, n]
        for n in range(lanes):
            negative = False
            for i in range(m):
                negative |= free[i, n] < 0
            if negative:
                _bounded(free, n, covariance, table, value, bound, locked)
                for i in range(m):
                    weight[i, n] = 0.0 if bound[i] else max(value[i], 0.0)

        _multiply(triangle, weight, 0, work, lanes)
        _sum_squares(work, 0, m, explained, lanes)
        for i in range(m):
            for n in range(lanes):
                work[i, n] -= score[np.uintp(first + i), n]
        _sum_squares(work, 0, m, left, lanes)
        _sum_squares(score, 0, terms, everything, lanes)
        _sum_squares(score, first + m, terms, line, lanes)
        _multiply(distinct, score, first, work, lanes)
        _sum_squares(work, 0, len(distinct), shaped, lanes)
        for n in range(lanes):
            least = significance * (squares[n] - line[n]) * per_freedom
            least = least + _ROUNDING * everything[n] + 1e-6 * line[n]
            seen[n] = (shaped[n] > least) & (sum_to_one | (explained[n] > least))
        for n in range(lanes):
            correlation = lagged[n] / squares[n] if squares[n] > 0 else 0.0
            # Neighbours that share their noise carry less information.
            excess = min(max(correlation - chance, 0.0), _HIGHEST_CORRELATION)
            variance[n], scale[n] = plain[n] * ((1 + excess) / (1 - excess)), correlation
        for n in range(lanes):
            noise[n] = np.sqrt(variance[n])
        for n in range(lanes):
            at = np.uintp(start + n)
            quality[RESIDUAL, at] = np.sqrt((squares[n] + left[n]) / points)
            quality[MISFIT, at] = np.sqrt(max(lagged[n] - _ROUNDING * everything[n], 0.0) / explained[n])
            quality[CORRELATION, at] = scale[n]

        for n in range(lanes if screened else 0):
            whole, doubtful = 0.0, False
            for i in range(m):
                one[i] = weight[i, n]
                whole += one[i]
            for i in range(m):
                doubtful |= (one[i] > 0) & (one[i] < upper[i] * whole)
            if doubtful and seen[n]:
                _bounded(free, n, covariance, table, value, bound, locked)
                _fade_minor(table, value, bound, locked, one, lower, upper)
                for i in range(m):
                    weight[i, n] = one[i]
        for n in range(lanes):
            total[n] = mean_log[n] = 0.0
        for i in range(m):
            for n in range(lanes):
                total[n] += factor[i] * weight[i, n]
        for n in range(lanes):
            # Beside a compound that is not calibrated, the others may be no more than noise.
            seen[n] &= (total[n] > 0) & (complete | (total[n] ** 2 > CLEAR**2 * plain[n] * pull_total))
            scale[n] = 1 / total[n] if seen[n] else np.nan
        for i in range(m):
            for n in range(lanes):
                share[i, n] = factor[i] * weight[i, n] * scale[n]
        _multiply(log_covariance, share, 0, work, lanes)
        for i in range(m):
            for n in range(lanes):
                mean_log[n] += work[i, n] * share[i, n]
        for i in range(m):
            f, own, own_log, pulled = factor[i], covariance[i, i], log_covariance[i, i], pull[i]
            spread, counted = np.sqrt(abs(own)), 1.0 if f > 0 else np.nan
            for n in range(lanes):
                x = share[i, n]
                error = variance[n] * scale[n] ** 2 * (f * f * own - 2 * x * f * pulled + x * x * pull_total)
                free[i, n] = np.sqrt(abs(error + x * x * (own_log - 2 * work[i, n] + mean_log[n])))
            for n in range(lanes):
                at, shown = np.uintp(start + n), np.nan if sum_to_one and not seen[n] else 1.0
                compounds[WEIGHT, at, i] = weight[i, n] * shown
                compounds[WEIGHT_STDERR, at, i] = noise[n] * spread * shown
                compounds[SHARE, at, i] = share[i, n] * counted
                compounds[SHARE_STDERR, at, i] = free[i, n] * counted
        for n in range(lanes):
            at = np.uintp(start + n)
            status[at] = OK if seen[n] else NO_SIGNAL
            if not np.isfinite(squares[n]):
                compounds[:, at], quality[:, at], status[at] = np.nan, np.nan, NO_DATA


@inner_kernel
def _multiply(matrix: np.ndarray, rows: np.ndarray, first: int, out: np.ndarray, lanes: int) -> None:
    """`out = matrix @ rows[first:]`."""
    for i in range(len(matrix)):
        for n in range(lanes):
            out[i, n] = 0.0
        for k in range(matrix.shape[1]):
            entry, row = matrix[i, k], np.uintp(first + k)
            for n in range(lanes if entry else 0):
                out[i, n] += entry * rows[row, n]


@inner_kernel
def _sum_squares(rows: np.ndarray, start: int, stop: int, out: np.ndarray, lanes: int) -> None:
    for n in range(lanes):
        out[n] = 0.0
    for k in range(start, stop):
        for n in range(lanes):
            out[n] += rows[np.uintp(k), n] ** 2


@inner_kernel
def _bounded(
    free: np.ndarray,
    n: int,
    covariance: np.ndarray,
    table: np.ndarray,
    value: np.ndarray,
    bound: np.ndarray,
    locked: np.ndarray,
) -> None:
    """Settle the weights in column `n` of `free`, which have no bounds yet."""
    for i in range(len(value)):
        value[i], bound[i], locked[i] = free[i, np.uintp(n)], False, False
        for k in range(len(value)):
            table[i, k] = covariance[i, k]
    _settle(table, value, bound, locked)


@kernel
def apply_bounds(weights: np.ndarray, covariance: np.ndarray) -> None:
    """Turn each row from the solution without bounds into the best one with no negative weight."""
    m, columns = len(covariance), weights.T
    table, value = np.empty((m, m)), np.empty(m)
    bound, locked = np.empty(m, np.bool_), np.empty(m, np.bool_)
    for n in range(len(weights)):
        negative = False
        for i in range(m):
            negative |= weights[n, i] < 0
        if negative:
            _bounded(columns, n, covariance, table, value, bound, locked)
            for i in range(m):
                weights[n, i] = 0.0 if bound[i] else max(value[i], 0.0)


@inner_kernel
def _fade_minor(
    table: np.ndarray,
    value: np.ndarray,
    bound: np.ndarray,
    locked: np.ndarray,
    weight: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> None:
    """Fix each doubtful weight at its acceptance factor times itself, and refit the others."""
    total = 0.0
    for i in range(len(weight)):
        total += weight[i]
    for i in range(len(weight)):
        relative = weight[i] / total
        if relative < upper[i] or weight[i] == 0:
            weight[i] *= (relative - lower[i]) / (upper[i] - lower[i]) if relative > lower[i] else 0.0
            locked[i] = True
            if not bound[i]:
                value[i] -= weight[i]
                _exchange(table, value, bound, i)
    _settle(table, value, bound, locked)
    for i in range(len(weight)):
        if not locked[i]:
            weight[i] = 0.0 if bound[i] else max(value[i], 0.0)


@inline
def _settle(table: np.ndarray, value: np.ndarray, bound: np.ndarray, locked: np.ndarray) -> None:
    """Exchange until no value is negative. Taking the worst is quick, and taking the first cannot cycle."""
    m = len(value)
    for turn in range(50 * m * m):  # only rounding, at a weight and a push that are both zero, gets that far
        worst, lowest = -1, 0.0
        for i in range(m):
            if value[i] < 0 and not locked[i]:
                gain = value[i] ** 2 / table[i, i] if turn < 3 * m else m - i
                if gain > lowest:
                    worst, lowest = i, gain
        if worst < 0:
            break
        _exchange(table, value, bound, worst)


@inline
def _exchange(table: np.ndarray, value: np.ndarray, bound: np.ndarray, at: int) -> None:
    """Put a free weight on its bound, or free a bound one: `value` turns from weight to push, or back."""
    p, m = np.uintp(at), len(value)
    inverse = 1 / table[p, p]
    table[p, p] = -1.0
    for k in range(m):
        table[p, k] *= -inverse
    value[p] *= -inverse
    for i in range(m):
        if i != at:
            along, table[i, p] = table[i, p], 0.0
            for k in range(m):
                table[i, k] += along * table[p, k]
            value[i] += along * value[p]
    bound[p] = not bound[p]
