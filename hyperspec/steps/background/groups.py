"""Groups of background components: the shapes that each may take, and how many components it gets."""

import dataclasses

import numpy as np

from hyperspec.errors import require

_EIGENVALUE_CUTOFF = 1e-6
_MAX_SMOOTH_SHAPES = 1500
_PEAK_POINTS = 5


@dataclasses.dataclass(frozen=True)
class Group:
    """`rank` components in the span of the orthonormal columns of `basis`."""

    kind: str
    basis: np.ndarray
    rank: int


def smooth_basis(axis: np.ndarray, length_scale: float) -> np.ndarray:
    """The leading eigenvectors of a Gaussian kernel. Pivoted Cholesky avoids forming the square matrix."""
    factor = np.zeros((min(axis.size, _MAX_SMOOTH_SHAPES), axis.size))
    left, count = np.ones(axis.size), 0
    while left.max() > 1e-12 and count < len(factor):
        pivot = left.argmax()
        column = np.exp(-0.5 * ((axis - axis[pivot]) / length_scale) ** 2)
        factor[count] = (column - factor[:count, pivot] @ factor[:count]) / np.sqrt(left[pivot])
        left -= factor[count] ** 2
        count += 1
    basis = span(factor[:count].T, np.sqrt(_EIGENVALUE_CUTOFF))
    require(
        count < _MAX_SMOOTH_SHAPES and basis.shape[1] < axis.size,
        f"length_scale={length_scale:g} is too short for an axis that spans {np.ptp(axis):g} in {axis.size} "
        "points: the background could take any shape. It is in axis units; make it wider than the peaks.",
    )
    return basis


def window_basis(size: int, indices: np.ndarray) -> np.ndarray:
    basis = np.zeros((size, indices.size))
    basis[indices, np.arange(indices.size)] = 1
    return basis


def span(columns: np.ndarray, cutoff: float) -> np.ndarray:
    """An orthonormal basis, without directions weaker than `cutoff` times the strongest."""
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > cutoff * values[0]]


def principal_axes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Squared singular values and right singular vectors (as columns), strongest first."""
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return values[::-1], vectors[:, ::-1]


def with_chosen_ranks(groups: list[Group], spectra: np.ndarray) -> list[Group]:
    """Lower each smooth group's rank to what the spectra, in units of their noise, show.

    Spare components would learn peaks that recur. A group is judged on what no smoother group, window or
    given basis can describe, less the components that rougher groups have already taken.
    """
    smooth = [i for i, group in enumerate(groups) if group.kind == "smooth"]
    smooth.sort(key=lambda i: -groups[i].basis.shape[1])
    chosen, taken = list(groups), 0
    versions = (spectra, _without_peaks(spectra, groups)) if smooth else ()
    for place, i in enumerate(smooth):
        others = [g.basis for k, g in enumerate(groups) if k not in smooth[: place + 1]]
        basis = groups[i].basis
        if others:
            covered = span(np.hstack(others), 1e-6)
            basis = span(basis - covered @ (covered.T @ basis), 1e-3)
        rank = groups[i].rank + taken
        for version in versions:  # peaks, or the holes that they leave, can only add to the rank
            rank = _supported_rank(version @ basis, rank)
        rank = max(rank - taken, 1)
        chosen[i] = dataclasses.replace(groups[i], rank=rank)
        taken += rank
    return chosen


def _without_peaks(spectra: np.ndarray, groups: list[Group]) -> np.ndarray:
    """Each spectrum with its peaks replaced by the best that all groups' shapes can do for it alone.

    Where every spectrum has peaks, no half of them is clean enough to show the rank.
    """
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    basis = span(np.hstack([group.basis for group in groups]), 1e-6)
    cleaned = spectra.copy()
    for start in range(0, len(spectra), 64):
        measured, rows = spectra[start : start + 64], cleaned[start : start + 64]
        for _ in range(6):
            fit = rows @ basis @ basis.T
            peaks = uniform_filter1d(measured - fit, _PEAK_POINTS) > 3 / np.sqrt(_PEAK_POINTS)
            peaks = maximum_filter1d(peaks, 2 * _PEAK_POINTS - 1)  # with their feet
            rows[:] = np.where(peaks, fit, measured)
            for _ in range(3):
                np.copyto(rows, rows @ basis @ basis.T, where=peaks)
    return cleaned


def _supported_rank(coefficients: np.ndarray, bound: int) -> int:
    """The least rank that leaves only noise in the half of the spectra that it fits best."""
    count, shapes = coefficients.shape
    half = count // 2
    noise_edge = 1.5 * (np.sqrt(half) + np.sqrt(shapes)) ** 2
    best = coefficients
    for rank in range(1, min(bound, shapes)):
        for _ in range(10):
            rest = coefficients @ principal_axes(best)[1][:, rank:]
            best = coefficients[np.argsort((rest**2).sum(axis=1), kind="stable")[:half]]
        if principal_axes(best)[0][rank] < noise_edge:
            return rank
    return bound
