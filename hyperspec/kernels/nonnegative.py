"""Non-negative least squares on a few scores a spectrum, and the shares that follow.

The weights are `w = w0 + H g`, where `w0` is the solution without bounds, `H` its covariance for unit noise,
and `g` the push of each bound. Exchanging weights for pushes until none of either is negative solves the
problem exactly (Murty, Opsearch 11, 123, 1974). A constraint on the sum only changes `w0` and `H`.
"""

from typing import NamedTuple

import numpy as np

from hyperspec.kernels.jit import inline, kernel

OK, MASKED, NO_DATA, NO_SIGNAL = 1, 2, 3, 4
WEIGHT, WEIGHT_STDERR, SHARE, SHARE_STDERR = range(4)
RESIDUAL, MISFIT, CORRELATION = range(3)

_ROUNDING = 1e-11  # share of a spectrum's sum of squares that float32 input cannot resolve
_HIGHEST_CORRELATION = 0.9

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
    """Fill `compounds` (4, spectrum, compound), `quality` (3, spectrum) and `status`."""
    first, points, significance, sum_to_one, triangle, solution, offset, covariance, distinct = problem
    factor, log_covariance, lower, upper = response
    m = len(offset)
    table, value, weight, share = np.empty((m, m)), np.empty(m), np.empty(m), np.empty(m)
    flat_table, flat_covariance, cross = table.reshape(-1), covariance.reshape(-1), np.zeros(m)
    bound, locked = np.empty(m, np.bool_), np.empty(m, np.bool_)
    spread, pull = np.sqrt(np.abs(np.diag(covariance))), covariance @ factor
    pull_total, screened, calibrated = factor @ pull, upper.max() > 0, log_covariance.any()
    complete = factor.min() > 0
    per_freedom, chance = 1 / (points - first - m), 2 / np.sqrt(points)
    for n in range(len(status)):
        squares = sums[n, 0]
        if not np.isfinite(squares):
            compounds[:, n], quality[:, n], status[n] = np.nan, np.nan, NO_DATA
            continue
        negative = False
        for i in range(m):
            w = offset[i]
            for k in range(m):
                w += solution[i, k] * scores[n, first + k]
            value[i], weight[i], bound[i], locked[i] = w, w, False, False
            negative |= w < 0
        if negative or screened:
            for i in range(m * m):
                flat_table[i] = flat_covariance[i]
        if negative:
            _settle(table, value, bound, locked)
            for i in range(m):
                weight[i] = 0.0 if bound[i] else max(value[i], 0.0)

        explained = left = everything = line = shaped = 0.0
        for i in range(m):
            fit = 0.0
            for k in range(m):
                fit += triangle[i, k] * weight[k]
            explained += fit * fit
            left += (scores[n, first + i] - fit) ** 2
        for k in range(scores.shape[1]):
            everything += scores[n, k] ** 2
        for k in range(first + m, scores.shape[1]):
            line += scores[n, k] ** 2
        for i in range(len(distinct)):
            part = 0.0
            for k in range(distinct.shape[1]):
                part += distinct[i, k] * scores[n, first + k]
            shaped += part * part
        least = significance * (squares - line) * per_freedom + _ROUNDING * everything + 1e-6 * line
        seen = shaped > least and (sum_to_one or explained > least)

        correlation = sums[n, 2] / squares if squares > 0 else 0.0
        variance = sums[n, 1]
        if correlation > chance:  # neighbours that share their noise carry less information
            excess = min(correlation - chance, _HIGHEST_CORRELATION)
            variance *= (1 + excess) / (1 - excess)
        noise = np.sqrt(variance)
        quality[RESIDUAL, n] = np.sqrt((squares + left) / points)
        quality[MISFIT, n] = np.sqrt(max(sums[n, 2] - _ROUNDING * everything, 0.0) / explained)
        quality[CORRELATION, n] = correlation

        if screened and seen:
            total, doubtful = 0.0, False
            for i in range(m):
                total += weight[i]
            for i in range(m):
                doubtful |= 0 < weight[i] < upper[i] * total
            if doubtful:
                _fade_minor(table, value, bound, locked, weight, lower, upper)
        total = 0.0
        for i in range(m):
            total += factor[i] * weight[i]
        # Beside a compound that is not calibrated, the others may be no more than noise.
        seen = seen and total > 0 and (complete or total**2 > CLEAR**2 * sums[n, 1] * pull_total)
        scale = 1 / total if seen else np.nan
        for i in range(m):
            share[i] = factor[i] * weight[i] * scale
        mean_log = 0.0
        for i in range(m if calibrated else 0):
            part = 0.0
            for k in range(m):
                part += log_covariance[i, k] * share[k]
            cross[i] = part
            mean_log += part * share[i]
        hidden = sum_to_one and not seen
        for i in range(m):
            x, f = share[i], factor[i]
            error = (
                variance * scale**2 * (f * f * covariance[i, i] - 2 * x * f * pull[i] + x * x * pull_total)
            )
            error += x * x * (log_covariance[i, i] - 2 * cross[i] + mean_log)
            compounds[WEIGHT, n, i] = np.nan if hidden else weight[i]
            compounds[WEIGHT_STDERR, n, i] = np.nan if hidden else noise * spread[i]
            compounds[SHARE, n, i] = x if f > 0 else np.nan
            compounds[SHARE_STDERR, n, i] = np.sqrt(abs(error)) if f > 0 else np.nan
        status[n] = OK if seen else NO_SIGNAL


@kernel
def apply_bounds(weights: np.ndarray, covariance: np.ndarray) -> None:
    """Turn each row from the solution without bounds into the best one with no negative weight."""
    m = len(covariance)
    table, value = np.empty((m, m)), np.empty(m)
    bound, locked = np.empty(m, np.bool_), np.zeros(m, np.bool_)
    for n in range(len(weights)):
        negative = False
        for i in range(m):
            value[i], bound[i] = weights[n, i], False
            negative |= value[i] < 0
        if negative:
            for i in range(m):
                for k in range(m):
                    table[i, k] = covariance[i, k]
            _settle(table, value, bound, locked)
            for i in range(m):
                weights[n, i] = 0.0 if bound[i] else max(value[i], 0.0)


@kernel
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
    total = weight.sum()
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
