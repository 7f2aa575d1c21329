"""Starting values for a peak fit, from the spectrum alone."""

import math

import numpy as np

from hyperspec.kernels.jit import inline, inner_kernel
from hyperspec.kernels.peak_normal import Problem, add_row, copy_into
from hyperspec.kernels.peak_shapes import CENTER, ETA, EXPONENTIAL, HWHM, SLOTS


@inner_kernel
def _put(problem: Problem, values: np.ndarray, slot: int, value: float) -> None:
    values[slot] = min(max(value, problem.lower[slot]), problem.upper[slot])


@inner_kernel
def _first_from(x: np.ndarray, position: float) -> int:
    """The first point at or above `position`, or the number of points."""
    low, high = 0, x.size
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if x[middle] < position else (low, middle)
    return low


@inline
def _start_background(
    problem: Problem, x: np.ndarray, y: np.ndarray, values: np.ndarray, net: np.ndarray
) -> None:
    """Draw the background through the ends of the data. `net` gets what stands above it, lightly smoothed."""
    slot, last, count = values.size - 2, x.size - 1, max(x.size // 32, 1)
    left = right = 0.0
    for i in range(count):
        left, right = left + y[i] / count, right + y[last - i] / count
    net[0], net[last] = y[0], y[last]
    for i in range(last - 1):
        net[i + 1] = (y[i] + 2 * y[i + 1] + y[i + 2]) / 4
    if problem.background == EXPONENTIAL:
        rate = math.log(left / right) / (x[last] - x[0]) if left > 0 and right > 0 else 0.0
        _put(problem, values, slot + 1, rate)
        _put(problem, values, slot, left * math.exp(rate * (x[0] - problem.origin)))
        for i in range(x.size):
            net[i] -= values[slot] * math.exp(-values[slot + 1] * (x[i] - problem.origin))
    else:
        _put(problem, values, slot + 1, (right - left) / (x[last] - x[0]))
        slope = values[slot + 1]
        level = min(left - slope * (x[0] - problem.origin), right - slope * (x[last] - problem.origin))
        _put(problem, values, slot, level)
        level = values[slot]
        for i in range(x.size):
            net[i] -= level + slope * (x[i] - problem.origin)


@inline
def _start_peak(
    problem: Problem, x: np.ndarray, net: np.ndarray, values: np.ndarray, slot: int, draw: np.ndarray
) -> None:
    """Start a peak on the maximum of `net` in its window, or where `draw` (0 to 1) says, unless NaN."""
    low, high = problem.lower[slot + CENTER], problem.upper[slot + CENTER]
    drawn, sign = not math.isnan(draw[0]), -1.0 if problem.upper[slot] <= 0 else 1.0
    center = low + (high - low) * (draw[0] if drawn else 0.5)
    first, last = _first_from(x, low), _first_from(x, high) - 1
    top = first
    for i in range(first, last + 1):
        top = i if sign * net[i] > sign * net[top] else top
    margin = (last - first) // 8  # a maximum this near the edge is probably a neighbour's flank
    summit = not drawn and first + margin < top < last - margin
    for other in range(0, slot, SLOTS):  # two peaks that start as one never part
        summit = summit and values[other + CENTER] != x[top]
    at = left = right = top if summit else min(_first_from(x, center), x.size - 1)
    # The nearer flank gives the width, since the other may run into a neighbour.
    while left > 0 and right < x.size - 1 and min(sign * net[left], sign * net[right]) > sign * net[at] / 2:
        left, right = left - 1, right + 1
    hwhm = max((x[right] - x[left]) / 2, 2 * (x[-1] - x[0]) / x.size)
    narrow, wide = problem.lower[slot + HWHM], min(problem.upper[slot + HWHM], x[-1] - x[0])
    if drawn:
        hwhm = narrow * (wide / narrow) ** draw[1]
    else:
        hwhm = min(hwhm, math.sqrt(narrow * wide) * 1.5) if not summit else hwhm
        for other in range(0, values.size - 2, SLOTS):
            apart = abs(problem.lower[other + CENTER] + problem.upper[other + CENTER] - low - high) / 2
            hwhm = min(hwhm, 0.5 * apart) if apart > (high - low) / 4 else hwhm
    height = net[at] if problem.lower[slot] < 0 else abs(net[at])
    _put(problem, values, slot, height * (0.8 if summit else 0.5))
    _put(problem, values, slot + CENTER, x[at] if summit else center)
    _put(problem, values, slot + HWHM, hwhm)
    for other in range(slot + ETA, slot + SLOTS):
        values[other] = (problem.lower[other] + problem.upper[other]) / 2


@inner_kernel
def start(
    problem: Problem, x: np.ndarray, y: np.ndarray, draws: np.ndarray, values: np.ndarray, net: np.ndarray
) -> None:
    _start_background(problem, x, y, values, net)
    for k in range(problem.shapes.size):
        _start_peak(problem, x, net, values, SLOTS * k, draws[k])


@inner_kernel
def restart_on_residual(
    problem: Problem,
    points: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    peak: int,
    breadth: float,
) -> bool:
    """After `evaluate`: move a peak to where a bump explains most of the residual, if one does anywhere.

    `breadth`, from 0 to 1, says where in its bounds the width lies.
    """
    x, weight, residual, slot = points[0], points[2], rows[-1], SLOTS * peak
    add_row(rows, values.size, values[slot], slot)
    narrow, wide = problem.lower[slot + HWHM], min(problem.upper[slot + HWHM], x[-1] - x[0])
    low, high = problem.lower[slot + CENTER], problem.upper[slot + CENTER]
    hwhm = min(narrow * (wide / narrow) ** breadth, problem.upper[slot + HWHM])
    count, best = int(min(1.5 * (high - low) / hwhm, 200.0)) + 1, 0.0
    for j in range(count + 1):
        center = low + (high - low) * j / count
        first, last = _first_from(x, center - 6 * hwhm), _first_from(x, center + 6 * hwhm)
        near_x, near_weight, near_residual = x[first:last], weight[first:last], residual[first:last]
        overlap, norm = 0.0, 0.0
        for i in range(near_x.size):
            bump = near_weight[i] * hwhm * hwhm / (hwhm * hwhm + (near_x[i] - center) ** 2)
            overlap, norm = overlap + bump * near_residual[i], norm + bump * bump
        height = min(max(overlap / norm, problem.lower[slot]), problem.upper[slot])
        gain = height * (2 * overlap - height * norm)
        if gain > best:
            best, values[slot] = gain, height
            _put(problem, values, slot + CENTER, center)
            _put(problem, values, slot + HWHM, hwhm)
    return best > 0


@inner_kernel
def sort_twins(problem: Problem, values: np.ndarray, spare: np.ndarray) -> None:
    """Where two peaks of one shape could trade places, give the lower centre to the lower window.

    Otherwise overlapping windows would swap their names from one spectrum to the next.
    """
    count = problem.shapes.size
    for _ in range(count):
        swapped = False
        for k in range(count):
            for j in range(k):
                a, b = SLOTS * j, SLOTS * k
                lead = problem.lower[b + CENTER] - problem.lower[a + CENTER]
                lead += problem.upper[b + CENTER] - problem.upper[a + CENTER]
                if (values[b + CENTER] < values[a + CENTER]) != (lead >= 0):
                    continue
                able = problem.shapes[j] == problem.shapes[k]
                for slot in problem.tied:
                    for peak in (slot // SLOTS, problem.source[slot] // SLOTS):
                        able &= peak != j and peak != k
                copy_into(spare, values)
                for i in range(SLOTS):
                    spare[a + i], spare[b + i] = values[b + i], values[a + i]
                    for slot in (a + i, b + i):
                        able &= problem.lower[slot] <= spare[slot] <= problem.upper[slot]
                if able:
                    copy_into(values, spare)
                    swapped = True
        if not swapped:
            break
