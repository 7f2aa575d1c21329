"""The model on each spectrum's own finite points, for many spectra at once.

On fewer points, the orthonormal rows of the whole model have the products `C @ C.T`, with `C` lower
triangular. Then `inv(C) @ rows` is orthonormal on those points, and its leading rows span what they did.
"""

from collections.abc import Iterator

import numpy as np

from hyperspec.kernels.nonnegative import Problem

_LEAST_KEPT = 1e-3  # share of a direction's sum of squares; with less, products lose too many digits


def reduced(
    spectra: np.ndarray, whole: Problem, basis: np.ndarray
) -> Iterator[tuple[int, Problem, np.ndarray, np.ndarray]]:
    """For each spectrum that keeps enough of the model: its row, problem, scores and sums.

    The problem still has the `significance` of the whole.
    """
    first, count = whole.first, len(whole.triangle)
    fitted, finite = first + count, np.isfinite(spectra)
    masked = basis * finite[:, None]
    products = masked @ basis.T
    rows = np.flatnonzero(np.linalg.eigvalsh(products)[:, 0] > _LEAST_KEPT)
    if rows.size < len(spectra):
        spectra, finite, masked, products = spectra[rows], finite[rows], masked[rows], products[rows]
    lower = np.linalg.cholesky(products)
    inverse = np.linalg.inv(lower)
    own = inverse @ masked
    values = np.where(finite, spectra, 0).astype(np.float64)
    scores = own @ values[:, :, None]
    residual = values - (scores[:, :fitted].mT @ own[:, :fitted])[:, 0]

    np.square(own, out=own)
    emphasis = own[:, first:fitted].sum(axis=1)
    emphasis /= np.vecdot(emphasis, 1 - own[:, :fitted].sum(axis=1))[:, None]
    latest = np.maximum.accumulate(np.where(finite, np.arange(finite.shape[1]), 0), axis=1)
    before = np.take_along_axis(residual, latest[:, :-1], axis=1)  # neighbours reach across a gap
    pairs = [(residual, residual), (residual**2, emphasis), (residual[:, 1:], before)]
    sums = np.column_stack([np.vecdot(*pair) for pair in pairs])

    triangle = lower[:, first:fitted, first:fitted].mT @ whole.triangle
    distinct = np.linalg.qr(inverse[:, first:, first:] @ whole.distinct.T)[0].mT
    matrices = [np.ascontiguousarray(m) for m in (triangle, *solved(triangle, whole.sum_to_one), distinct)]
    for i, (row, points) in enumerate(zip(rows, finite.sum(axis=1).tolist(), strict=True)):
        problem = Problem(first, points, whole.significance, whole.sum_to_one, *(m[i] for m in matrices))
        yield int(row), problem, scores[i : i + 1, :, 0], sums[i : i + 1]


def solved(triangle: np.ndarray, sum_to_one: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `solution`, `offset` and `covariance` of a `Problem`, or of several along the first axis."""
    solution = np.linalg.inv(triangle)
    offset = np.zeros(triangle.shape[:-1])
    if sum_to_one:
        offset = (solution @ solution.mT).sum(axis=-1)
        offset /= offset.sum(axis=-1, keepdims=True)
        solution = solution - offset[..., None] * solution.sum(axis=-2, keepdims=True)
    return solution, offset, solution @ solution.mT
