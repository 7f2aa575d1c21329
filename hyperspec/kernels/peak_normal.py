"""A peak model's residual and normal equations, with its ties, in float32 or float64."""

from typing import NamedTuple

import numpy as np

from hyperspec.kernels.jit import inner_kernel
from hyperspec.kernels.peak_shapes import HWHM, LINEAR, SLOTS, fill_background, fill_peak


class Problem(NamedTuple):
    """A model as arrays. All but `shapes`, `free` and `tied` have one entry for each slot."""

    shapes: np.ndarray
    background: int
    origin: float
    lower: np.ndarray  # equal to `upper` where fixed
    upper: np.ndarray
    free: np.ndarray  # the slots that the solver moves
    tied: np.ndarray  # the slots that follow others, each after those it depends on
    source: np.ndarray
    ratio: np.ndarray
    offset: np.ndarray
    by_area: np.ndarray  # the tie is on height * hwhm


@inner_kernel
def apply_ties(problem: Problem, values: np.ndarray) -> None:
    for slot in problem.tied:
        source = problem.source[slot]
        values[slot] = problem.ratio[slot] * values[source] + problem.offset[slot]
        if problem.by_area[slot]:
            values[slot] *= values[source + HWHM] / values[slot + HWHM]


@inner_kernel
def tie_derivatives(problem: Problem, values: np.ndarray, slot: int) -> tuple[float, float, float]:
    """Of a tied slot: by its source, by the source peak's width and by its own peak's width."""
    if not problem.by_area[slot]:
        return problem.ratio[slot], 0.0, 0.0
    theirs, own = values[problem.source[slot] + HWHM], values[slot + HWHM]
    return problem.ratio[slot] * theirs / own, values[slot] / theirs, -values[slot] / own


@inner_kernel
def add_row(rows: np.ndarray, target: int, factor: float, source: int) -> None:
    scale = rows.dtype.type(factor)
    for i in range(rows.shape[1]):
        rows[target, i] += scale * rows[source, i]


@inner_kernel
def row_product(rows: np.ndarray, first: int, second: int) -> float:
    total = rows.dtype.type(0)
    for i in range(rows.shape[1]):
        total += rows[first, i] * rows[second, i]
    return float(total)


@inner_kernel
def copy_into(target: np.ndarray, source: np.ndarray) -> None:
    """Slice assignment takes Numba seconds to compile."""
    for i in range(target.size):
        target[i] = source[i]


@inner_kernel
def evaluate(
    problem: Problem, points: np.ndarray, shift: float, values: np.ndarray, rows: np.ndarray
) -> float:
    """The residual sum. Leaves the derivatives in `rows`, and the weighted residual in the row after them."""
    apply_ties(problem, values)
    residual = values.size
    for i in range(points.shape[1]):
        rows[residual, i] = points[1, i]
    for k in range(problem.shapes.size):
        fill_peak(points, values, SLOTS * k, problem.shapes[k], shift, rows)
        add_row(rows, residual, -values[SLOTS * k], SLOTS * k)
    fill_background(points, values, problem.background, problem.origin - shift, rows)
    for slot in range(residual - 2, residual - (problem.background != LINEAR)):
        if values[slot] != 0:
            add_row(rows, residual, -values[slot], slot)
    return row_product(rows, residual, residual)


@inner_kernel
def _fold_ties(problem: Problem, values: np.ndarray, rows: np.ndarray) -> None:
    for t in range(problem.tied.size - 1, -1, -1):
        slot = problem.tied[t]
        by_source, by_their_width, by_own_width = tie_derivatives(problem, values, slot)
        add_row(rows, problem.source[slot], by_source, slot)
        if problem.by_area[slot]:
            add_row(rows, problem.source[slot] + HWHM, by_their_width, slot)
            add_row(rows, slot + HWHM, by_own_width, slot)


@inner_kernel
def gradient(problem: Problem, values: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """After `evaluate`, in place of `normal_equations`: J'r alone."""
    _fold_ties(problem, values, rows)
    for a in range(problem.free.size):
        out[a] = row_product(rows, problem.free[a], values.size)


@inner_kernel
def normal_equations(problem: Problem, values: np.ndarray, rows: np.ndarray, normal: np.ndarray) -> None:
    """After `evaluate`: the lower triangle of J'J over the free slots, with J'r as one more row.

    `normal` has three more rows and columns than there are free slots, for the overhang of the last tiles.
    """
    _fold_ties(problem, values, rows)
    free, residual = problem.free, values.size
    for a in range(0, free.size + 1, 3):  # tiles of three by three sums stay in registers
        a0, a1, a2 = _three_rows(free, a, residual)
        for b in range(0, a + 1, 3):
            b0, b1, b2 = _three_rows(free, b, residual)
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = rows.dtype.type(0)
            for i in range(rows.shape[1]):
                p, q, r, u, v, w = (
                    rows[a0, i],
                    rows[a1, i],
                    rows[a2, i],
                    rows[b0, i],
                    rows[b1, i],
                    rows[b2, i],
                )
                s00, s01, s02 = s00 + p * u, s01 + p * v, s02 + p * w
                s10, s11, s12 = s10 + q * u, s11 + q * v, s12 + q * w
                s20, s21, s22 = s20 + r * u, s21 + r * v, s22 + r * w
            normal[a, b], normal[a, b + 1], normal[a, b + 2] = s00, s01, s02
            normal[a + 1, b], normal[a + 1, b + 1], normal[a + 1, b + 2] = s10, s11, s12
            normal[a + 2, b], normal[a + 2, b + 1], normal[a + 2, b + 2] = s20, s21, s22


@inner_kernel
def _three_rows(free: np.ndarray, first: int, residual: int) -> tuple[int, int, int]:
    return (
        free[first] if first < free.size else residual,
        free[first + 1] if first + 1 < free.size else residual,
        free[first + 2] if first + 2 < free.size else residual,
    )
