"""Bounded Levenberg-Marquardt for one spectrum, with an active set, and the covariance at its end."""

import math
from typing import NamedTuple

import numpy as np

from hyperspec.kernels.jit import inline, inner_kernel
from hyperspec.kernels.peak_normal import (
    Problem,
    add_row,
    apply_ties,
    copy_into,
    evaluate,
    gradient,
    normal_equations,
    tie_derivatives,
)
from hyperspec.kernels.peak_shapes import CENTER, HWHM, SLOTS

UNFINISHED, CONVERGED, REJOINED = range(3)
NEARLY_THERE = 2e-8  # a tolerance after which one step usually finishes a fit
_ROUGH_RESOLUTION = 1e-6  # the relative change of a residual sum that float32 can be trusted with


class Work(NamedTuple):
    """One spectrum and the solver's buffers.

    Most steps are taken on the `rough` copies, in float32 and twice as fast. Every result ends in float64.
    """

    points: np.ndarray
    rows: np.ndarray
    rough_points: np.ndarray
    rough_rows: np.ndarray
    shift: float  # taken off the rough axis, to spend its digits on the range
    normal: np.ndarray
    factor: np.ndarray
    vectors: np.ndarray  # scale, damping, step and two spare
    held: np.ndarray
    trial: np.ndarray
    root: np.ndarray


def workspace(problem: Problem, x: np.ndarray) -> Work:
    size, slots = problem.free.size, problem.lower.size
    length = -(-x.size // 32) * 32  # whole vectors; the surplus points have no weight
    arrays = [_aligned(count, length, kind) for kind in (np.float64, np.float32) for count in (3, slots + 1)]
    return Work(
        arrays[0],
        arrays[1],
        arrays[2],
        arrays[3],
        float(x[0] + x[-1]) / 2,
        np.zeros((size + 3, size + 3)),
        np.zeros((size, size)),
        np.zeros((5, size)),
        np.zeros(size, np.bool_),
        np.zeros(slots),
        np.zeros((slots, size)),
    )


def _aligned(count: int, length: int, kind: type) -> np.ndarray:
    """Zeros that start on a cache line, since a vector that straddles two takes twice as long to load."""
    spare: np.ndarray = np.zeros(count * length + 16, kind)
    start = -spare.ctypes.data % 64 // spare.itemsize
    return spare[start : start + count * length].reshape(count, length)


@inner_kernel
def _factorize(normal: np.ndarray, extra: np.ndarray, held: np.ndarray, factor: np.ndarray) -> None:
    """Cholesky factor U'U of `normal + diag(extra)` without the `held` rows. The diagonal is inverted."""
    size = extra.size
    for b in range(size):
        for a in range(b, size):
            factor[b, a] = 0.0 if held[a] or held[b] else normal[a, b]
    for b in range(size):
        if not held[b]:
            inverse = 1 / math.sqrt(max(factor[b, b] + extra[b], extra[b]))
            for a in range(size):
                factor[b, a] = factor[b, a] * inverse if a > b else 0.0
            for c in range(b + 1, size):
                share = factor[b, c]
                for a in range(size):
                    factor[c, a] -= share * factor[b, a]
            factor[b, b] = inverse
        else:
            factor[b, b] = 0.0


@inline
def _forward(factor: np.ndarray, vector: np.ndarray) -> None:
    for b in range(vector.size):
        value = vector[b] = vector[b] * factor[b, b]
        for a in range(b + 1, vector.size):
            vector[a] -= factor[b, a] * value


@inline
def _backward(factor: np.ndarray, vector: np.ndarray) -> None:
    for b in range(vector.size - 1, -1, -1):
        value = vector[b] = vector[b] * factor[b, b]
        for a in range(b):
            vector[a] -= factor[a, b] * value


@inner_kernel
def _bounded_step(problem: Problem, work: Work, values: np.ndarray) -> tuple[float, float]:
    """Put a damped, bounded step in `work.trial`.

    Returns the predicted fall of the residual sum, and the step's squared length in the same measure.
    """
    free, size, normal, held, trial = problem.free, problem.free.size, work.normal, work.held, work.trial
    damping, step = work.vectors[1], work.vectors[2]
    copy_into(trial, values)
    for a in range(size):
        limit = problem.upper[free[a]] if normal[size, a] > 0 else problem.lower[free[a]]
        held[a] = values[free[a]] == limit or not normal[a, a] > 0
    for _ in range(size):  # each round pins what left its bounds, and solves for the rest again
        for a in range(size):
            step[a] = normal[size, a]
        for b in range(size):
            if held[b] and trial[free[b]] != values[free[b]]:
                for a in range(size):
                    step[a] -= normal[max(a, b), min(a, b)] * (trial[free[b]] - values[free[b]])
        _factorize(normal, damping, held, work.factor)
        _forward(work.factor, step)
        _backward(work.factor, step)
        inside = True
        for a in range(size):
            if not held[a]:
                slot = free[a]
                wanted, low, high = values[slot] + step[a], problem.lower[slot], problem.upper[slot]
                if slot % SLOTS == HWHM:  # a peak that collapses in one step rarely recovers
                    low, high = max(low, values[slot] / 3), min(high, values[slot] * 3)
                trial[slot] = min(max(wanted, low), high)
                if trial[slot] != wanted:
                    held[a], inside = True, False
        if inside:
            break
    fall = length = 0.0
    for a in range(size):
        step[a] = trial[free[a]] - values[free[a]]
        pull = normal[size, a]
        for b in range(a):
            pull -= normal[a, b] * step[b]
        length += normal[a, a] * step[a] * step[a]
        fall += 2 * step[a] * pull
    return fall - length, length


@inner_kernel
def _secant_update(problem: Problem, work: Work, values: np.ndarray) -> None:
    """Correct the normal matrix by the change of the gradient over the last step (BFGS).

    J'J lacks the curvature that the residual adds, so with weak or merged peaks it converges only slowly.
    """
    size, normal = problem.free.size, work.normal
    step, change, expected = work.vectors[2], work.vectors[3], work.vectors[4]
    gradient(problem, values, work.rough_rows, change)
    seen = assumed = 0.0
    for a in range(size):
        change[a], normal[size, a] = normal[size, a] - change[a], change[a]
        expected[a] = 0.0
        for b in range(size):
            expected[a] += normal[max(a, b), min(a, b)] * step[b]
        seen, assumed = seen + change[a] * step[a], assumed + expected[a] * step[a]
    if seen > 0.05 * assumed > 0:
        for a in range(size):
            gained, lost = change[a] / seen, expected[a] / assumed
            for b in range(a + 1):
                normal[a, b] += gained * change[b] - lost * expected[b]


@inline
def _near(values: np.ndarray, other: np.ndarray) -> bool:
    near = True
    for slot in range(0, values.size - 2, SLOTS):
        reach = 0.1 * other[slot + HWHM]
        near &= abs(values[slot] - other[slot]) <= 0.1 * abs(other[slot])
        near &= abs(values[slot + CENTER] - other[slot + CENTER]) <= reach or other[slot] == 0
        near &= abs(values[slot + HWHM] - other[slot + HWHM]) <= reach or other[slot] == 0
    return near


@inline
def _residual_sum(problem: Problem, work: Work, values: np.ndarray, rough: bool) -> float:
    if rough:
        return evaluate(problem, work.rough_points, work.shift, values, work.rough_rows)
    return evaluate(problem, work.points, 0.0, values, work.rows)


@inner_kernel
def minimize(
    problem: Problem,
    work: Work,
    values: np.ndarray,
    rough: bool,
    strength: float,
    max_iter: int,
    tolerance: float,
    known: np.ndarray,
    known_rss: float,
) -> tuple[float, int, int]:
    """Move `values` to a local minimum, with a damping that starts at `strength`.

    Gives up on the way into the minimum `known`, where `known_rss` is finite. Returns the residual sum, how
    it ended and the number of steps.
    """
    size, normal, trial = problem.free.size, work.normal, work.trial
    scale, damping = work.vectors[0], work.vectors[1]
    rss, growth, moved = _residual_sum(problem, work, values, rough), 2.0, True
    crawling = False
    for count in range(max_iter + 1):
        if moved and rough and crawling:
            _secant_update(problem, work, values)
        elif moved and rough:
            normal_equations(problem, values, work.rough_rows, normal)
        elif moved:
            normal_equations(problem, values, work.rows, normal)
        if count == max_iter or not rss < math.inf:
            break
        for a in range(size):
            scale[a] = max(0.5 * scale[a], normal[a, a]) if count else normal[a, a]
            damping[a] = max(strength, 1e-6 if rough else 1e-12) * scale[a]
        predicted, length = _bounded_step(problem, work, values)
        done = 0 <= predicted <= tolerance * rss
        if done and length <= min(1e4 * tolerance, 1e-3) * rss:  # too short a step to need checking
            copy_into(values, trial)
            apply_ties(problem, values)
            return rss - predicted, CONVERGED, count
        if known_rss < math.inf and rss - predicted > known_rss * 0.999 and _near(trial, known):
            return rss, REJOINED, count
        new = _residual_sum(problem, work, trial, rough)
        fall = rss - new
        if rough and predicted > 0 and max(predicted, abs(fall)) < _ROUGH_RESOLUTION * rss:
            fall = predicted  # the gradient still shows the way where the sum is lost in rounding
        moved = fall > 0
        crawling = count >= 3 and fall < 2e-4 * rss
        if count == 6 and tolerance <= NEARLY_THERE:
            tolerance = min(tolerance, 1e-10)  # at this pace one more step would not finish the fit
        if moved:
            copy_into(values, trial)
            rss = new
        # Under so strong a damping, rounding hides any further descent.
        if (done and (rough or abs(fall) <= tolerance * rss)) or strength > 1e12:
            return rss, CONVERGED, count
        if moved:
            quality = 2 * fall / predicted - 1 if predicted > 0 else 0.0
            strength, growth = max(strength * max(0.1, 1 - quality * quality * quality), 1e-12), 2.0
        else:
            strength, growth = max(strength * growth, 1e-4), 2 * growth
    return rss, UNFINISHED, max_iter


@inner_kernel
def covariance_root(problem: Problem, work: Work, values: np.ndarray) -> None:
    """After `minimize`: fill `work.root`. Times its transpose, it is the inverse of J'J for all slots."""
    size, normal, root, ridge = problem.free.size, work.normal, work.root, work.vectors[1]
    for a in range(size):
        # The ridge turns parameters that cannot be told apart into huge errors.
        ridge[a], work.held[a] = 1e-14 * normal[a, a], not normal[a, a] > 0
    _factorize(normal, ridge, work.held, work.factor)
    for a in range(size):  # row by row, the inverse of the factor
        slot = problem.free[a]
        for c in range(size):
            root[slot, c] = 1.0 if c == a else 0.0
        for b in range(a, size):
            value = root[slot, b] * work.factor[b, b]
            for c in range(size):
                root[slot, c] -= work.factor[b, c] * value if c > b else 0.0
            root[slot, b] = value
        if work.held[a] and (slot % SLOTS == 0 or values[slot - slot % SLOTS] != 0):
            root[slot, a] = math.inf  # the data says nothing about it, which is not an error of zero
    for slot in problem.tied:
        by_source, by_their_width, by_own_width = tie_derivatives(problem, values, slot)
        for c in range(size):
            root[slot, c] = by_source * root[problem.source[slot], c]
        if problem.by_area[slot]:
            add_row(root, slot, by_their_width, problem.source[slot] + HWHM)
            add_row(root, slot, by_own_width, slot + HWHM)
