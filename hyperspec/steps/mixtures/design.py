"""The linear model of a mixture, factored once so that each spectrum reduces to a few numbers."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from hyperspec.errors import HyperspecError, require, warn
from hyperspec.kernels import nonnegative, projection
from hyperspec.kernels.nonnegative import Problem, Response
from hyperspec.steps.mixtures import gaps
from hyperspec.steps.mixtures.references import Library, listed

_COLLINEAR = 1e-5  # share of a reference that no other explains, below which its weight is arbitrary
_ALIKE = 3e-3
_ROUNDING = 1e-6
_FEW_ALIKE = 12  # spectra with the same NaN points, from which a model of their own is quicker
_GAP_VALUES = 2**17
_MOST_LOSS = 5  # factor by which NaN points may raise the standard errors of a fit
_FALSE_SIGNAL = 1e-7  # chance that noise passes for a signal

Fit = tuple[np.ndarray, np.ndarray, np.ndarray]
"""`compounds`, `quality` and `status`, as `nonnegative.solve` fills them."""


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """References with non-negative weights, and background rows of any sign, on the axis of the data."""

    axis: np.ndarray
    references: np.ndarray
    background: np.ndarray
    sum_to_one: bool = False
    exact: bool = True  # else float32 spectra are summed in float32, which is quicker and good to about 1e-6

    def on(self, points: np.ndarray) -> "Design":
        """The same model on some of the points."""
        return Design(
            self.axis[points], self.references[:, points], self.background[:, points], self.sum_to_one
        )

    def of(self, compounds: np.ndarray) -> "Design":
        """The same model with some of the references."""
        return dataclasses.replace(self, references=self.references[compounds])

    @property
    def covariance(self) -> np.ndarray:
        """Of the weights, for unit noise."""
        return self._prepared[0].covariance

    @functools.cached_property
    def background_basis(self) -> np.ndarray:
        return orthonormal(self.background)

    @functools.cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        columns, triangle = np.linalg.qr(_without(self.references, self.background_basis).T)
        return columns.T, triangle

    def is_solvable(self) -> bool:
        if self.axis.size < len(self.references) + len(self.background) + 3:
            return False
        sizes = np.linalg.norm(self._factors[1], axis=0)
        return bool(
            (sizes > _ROUNDING * np.linalg.norm(self.references, axis=1)).all()
            and self.weakest_combination()[0] > _COLLINEAR
        )

    def weakest_combination(self) -> tuple[float, np.ndarray]:
        """The size of the smallest sum of references, each of size 1 without background, and its weights."""
        triangle = self._factors[1]
        _, sizes, combinations = np.linalg.svd(triangle / np.linalg.norm(triangle, axis=0))
        return sizes[-1], combinations[-1]

    @functools.cached_property
    def _prepared(self) -> tuple[Problem, np.ndarray, np.ndarray, np.ndarray]:
        rows, triangle = self._factors
        fitted = np.vstack([self.background_basis, rows])
        line = orthonormal(polynomials(self.axis, 1), self.background_basis)
        extra = orthonormal(line, fitted)
        tested = np.vstack([rows, extra])
        distinct = orthonormal(np.eye(len(tested)), line @ tested.T)
        if not len(distinct):  # the references are straight lines themselves
            distinct = np.eye(len(tested))
        least = _least_signal(self.axis.size, len(rows), len(fitted), len(extra))
        matrices: list[Any] = [
            np.ascontiguousarray(m) for m in (triangle, *gaps.solved(triangle, self.sum_to_one), distinct)
        ]
        problem = Problem(len(self.background_basis), self.axis.size, least, self.sum_to_one, *matrices)
        # The noise that matters is that where the references differ, which with shot noise is above the mean.
        emphasis = (rows**2).sum(axis=0)
        emphasis /= emphasis @ (1 - (fitted**2).sum(axis=0))
        return problem, np.vstack([fitted, extra]), fitted, emphasis[None]

    def fit(self, spectra: np.ndarray, response: Response) -> Fit:
        """Fit each row on its finite points, if those are at least half and tell the references apart."""
        compounds, quality, status = self._fit_whole(spectra, response)
        if (lacking := np.flatnonzero(status == nonnegative.NO_DATA)).size == 0:
            return compounds, quality, status
        self._fit_rare_gaps(spectra, lacking, response, (compounds, quality, status))
        for rows, part, points in self.parts(spectra, lacking[status[lacking] == nonnegative.NO_DATA]):
            fit = part._fit_whole(np.ascontiguousarray(spectra[np.ix_(rows, points)]), response)
            compounds[:, rows], quality[:, rows], status[rows] = fit
        return compounds, quality, status

    def _fit_rare_gaps(self, spectra: np.ndarray, rows: np.ndarray, response: Response, fit: Fit) -> None:
        """Fill in the rows whose pattern of NaN few others share, unless they are hard to solve."""
        whole, basis, fitted, _ = self._prepared
        finite = np.isfinite(spectra[rows])
        enough = finite.sum(axis=1) >= max(
            self.axis.size / 2, len(self.references) + len(self.background) + 3
        )
        rows, packed = rows[enough], np.ascontiguousarray(np.packbits(finite[enough], axis=1))
        _, group, sizes = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], False, True, True)
        rows, step = rows[sizes[group] < _FEW_ALIKE], max(_GAP_VALUES // basis.size, 16)
        if not rows.size or self.weakest_combination()[0] < _ALIKE:
            return  # else no gap that `gaps` accepts can make the references collinear
        count, limit = len(self.references), _MOST_LOSS**2 * np.trace(self.covariance)
        one = np.empty((4, 1, count), spectra.dtype), np.empty((3, 1), spectra.dtype), np.empty(1, np.uint8)
        for start in range(0, rows.size, step):
            some = rows[start : start + step]
            for row, problem, scores, sums in gaps.reduced(spectra[some], whole, basis):
                if problem.covariance.trace() <= limit:
                    least = _least_signal(problem.points, count, len(fitted), len(basis) - len(fitted))
                    nonnegative.solve(scores, sums, problem._replace(significance=least), response, *one)
                    at = slice(some[row], some[row] + 1)
                    fit[0][:, at], fit[1][:, at], fit[2][at] = one

    def parts(
        self, spectra: np.ndarray, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, "Design", np.ndarray]]:
        """Each group of these rows with the same finite points, the model on those, and the points."""
        finite = np.isfinite(spectra[rows])
        enough = 2 * finite.sum(axis=1) >= self.axis.size
        rows, finite = rows[enough], finite[enough]
        groups: dict[bytes, list[int]] = {}
        for index, pattern in enumerate(np.packbits(finite, axis=1)):
            groups.setdefault(pattern.tobytes(), []).append(index)
        for members in groups.values():
            points = np.flatnonzero(finite[members[0]])
            part = self.on(points)
            if part.is_solvable() and np.trace(part.covariance) <= _MOST_LOSS**2 * np.trace(self.covariance):
                yield rows[members], part, points

    def _fit_whole(self, spectra: np.ndarray, response: Response) -> Fit:
        problem, basis, fitted, emphasis = self._prepared
        count, dtype = len(spectra), spectra.dtype
        compounds, quality = np.empty((4, count, len(self.references)), dtype), np.empty((3, count), dtype)
        status = np.empty(count, np.uint8)
        spare = count + projection.SPECTRA_AT_ONCE
        scores, sums = (
            np.empty((spare, len(basis) + -len(basis) % projection.ROWS_AT_ONCE)),
            np.empty((spare, 3)),
        )
        arguments = (_padded(fitted, dtype), _padded(emphasis, dtype)[0], scores, sums)
        # Both views are read-only, or Numba would compile once for each kind.
        across, along = spectra.strides
        if count > 1 and across == dtype.itemsize and along > 0 and along % across == 0:
            points, stride = self.axis.size, along // across
            flat = as_strided(spectra, ((points - 1) * stride + count,), (across,), writeable=False)
            projection.summarise_columns(flat, points, stride, _padded(basis, scores.dtype), *arguments)
        else:
            rows = as_strided(np.ascontiguousarray(spectra), writeable=False)
            precision = scores.dtype if self.exact else dtype
            same = precision == dtype and len(basis) == len(fitted)  # one copy leaves more of the cache
            projection.summarise_rows(rows, arguments[0] if same else _padded(basis, precision), *arguments)
        nonnegative.solve(scores, sums, problem, response, compounds, quality, status)
        return compounds, quality, status


def checked_design(
    axis: np.ndarray, references: Library, degree: int | None, nuisance: Library, sum_to_one: bool = False
) -> Design:
    """The model, or an error that names the references that cannot be told apart."""
    require(degree is None or degree >= 0, f"background_degree must be 0 or more, or None, not {degree}.")
    terms = len(references.names) + len(nuisance.names) + (0 if degree is None else degree + 1)
    require(
        np.unique(axis).size >= terms + 3,
        f"The model has {terms} terms and needs at least {terms + 3} points, but the axis has "
        f"{np.unique(axis).size}. Use fewer references, a lower background_degree or a wider range.",
    )
    design = Design(
        axis, references.values, np.vstack([polynomials(axis, degree), nuisance.values]), sum_to_one
    )
    names = np.array(references.names, object)
    left = np.linalg.norm(_without(references.values, design.background_basis), axis=1)
    empty = left <= _ROUNDING * np.linalg.norm(references.values, axis=1)
    if empty.any():
        raise HyperspecError(
            f"Nothing is left of {listed(names[empty])} in references: zero on this range, or collinear with "
            "the background polynomial and nuisance spectra. Leave it out, or fit less background."
        )
    size, combination = design.weakest_combination()
    involved = listed(names[np.abs(combination) > 1e-3 * np.abs(combination).max()])
    require(
        size > _COLLINEAR,
        f"The references {involved} are collinear: on this range, and apart from the background, one is a "
        "combination of the others. Leave one out, or use a range where they differ.",
    )
    if size < _ALIKE:
        warn(f"The references {involved} are nearly collinear. Look at the standard errors of their weights.")
    return design


def plain_response(count: int) -> Response:
    """Shares of the plain sum of weights, with no rule for minor compounds."""
    return Response(np.ones(count), np.zeros((count, count)), np.zeros(count), np.zeros(count))


def polynomials(axis: np.ndarray, degree: int | None) -> np.ndarray:
    """Legendre polynomials over the range of the axis, as rows."""
    if degree is None:
        return np.empty((0, axis.size))
    return np.polynomial.legendre.legvander(2 * (axis - axis.min()) / np.ptp(axis) - 1, degree).T


@functools.cache
def significance(terms: int, freedom: int) -> float:
    """The sum of squares, in noise variances, that so many terms must explain to count as a signal."""
    from scipy.special import fdtri

    return float(terms * fdtri(terms, freedom, 1 - _FALSE_SIGNAL))


def _least_signal(points: int, references: int, fitted: int, extra: int) -> float:
    freedom = points - fitted - extra
    return significance(references, freedom) * (points - fitted) / freedom


def _without(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    for _ in range(2):  # the second pass removes the rounding of the first
        rows = rows - rows @ basis.T @ basis
    return rows


def orthonormal(rows: np.ndarray, apart_from: np.ndarray | None = None) -> np.ndarray:
    """A basis of what the rows span, beyond the orthonormal rows of `apart_from`."""
    sizes = np.linalg.norm(rows, axis=1)
    rows = rows[sizes > 0] / sizes[sizes > 0, None]
    if not len(rows):
        return rows
    _, sizes, basis = np.linalg.svd(rows if apart_from is None else _without(rows, apart_from), False)
    return basis[sizes > _ROUNDING]


def _padded(rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """As the kernels want them, each starting on a line of the cache."""
    count, points = rows.shape
    width = points + -points % projection.POINTS_AT_ONCE + projection.SPARE_POINTS
    size = (count + -count % projection.ROWS_AT_ONCE) * width * dtype.itemsize
    raw = np.zeros(size + projection.LINE_BYTES, np.uint8)
    padded = raw[-raw.ctypes.data % projection.LINE_BYTES :][:size].view(dtype).reshape(-1, width)
    padded[:count, :points] = rows
    return padded
