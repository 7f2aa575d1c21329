"""Exact principal axes in bounded memory, from the products of channels or else of spectra."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from hyperspec.engine import block_bytes
from hyperspec.errors import require
from hyperspec.steps.decomposition.coverage import find_usable, gathered, survey
from hyperspec.steps.decomposition.source import Source, compute_arrays, tiles

_DEFAULT_COUNT = 10
_SCREE_LENGTH = 50
_FEW_POINTS = 512  # their covariance is cheap, however few the spectra
_LARGEST_MATRIX = 10_000  # rows; it then takes 0.8 GB
_SLAB_VALUES = 2**24
_TOO_MANY = "n_components={} is more than the {} channels in use. Lower it."
_FAR_FROM_ZERO = 1e3  # squared mean over variance, beyond which centring afterwards costs too many digits


@dataclasses.dataclass(frozen=True)
class Axes:
    """`origin` and the rows of `components` are on the `channels` in use. `variances` go on past the rows."""

    channels: np.ndarray
    origin: np.ndarray
    components: np.ndarray
    variances: np.ndarray
    total_variance: float


def check_size(source: Source, count: int | None) -> None:
    spectra = source.signal.size // source.points
    check_components(source, count)
    require(
        min(spectra, source.points) <= _LARGEST_MATRIX,
        f"Exact PCA needs at most {_LARGEST_MATRIX} points or at most {_LARGEST_MATRIX} spectra, and the "
        f"data has {spectra} spectra of {source.points} points. Use trim or resample first.",
    )


def check_components(source: Source, count: int | None, fewest: int = 1) -> None:
    require(
        count is None or fewest <= count <= source.points,
        f"n_components must lie between {fewest} and the {source.points} points of the axis, not {count}.",
    )


def principal_axes(source: Source, count: int | None, center: bool) -> Axes:
    """The leading `count` axes of all usable spectra. By default up to ten."""
    wide = source.points > max(source.signal.size // source.points, _FEW_POINTS)
    return (_from_spectra if wide else _from_channels)(source, count, center)


def leading_axes(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The sums of squares along the principal axes of rows in memory, not centred, and those axes."""
    require(count <= rows.shape[1], _TOO_MANY.format(count, rows.shape[1]))
    if len(rows) > rows.shape[1]:
        return _eigenvectors(rows.T @ rows, count)
    values, vectors = _eigenvectors(rows @ rows.T, count)
    return values, _orthonormal(vectors @ rows)


def _eigenvectors(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues and their vectors as rows, from the upper triangle. Overwrites `matrix`."""
    from scipy.linalg import eigh

    leading = (max(len(matrix) - count, 0), len(matrix) - 1)
    values, vectors = eigh(matrix.T, overwrite_a=True, subset_by_index=leading)
    return values[::-1].clip(0), np.ascontiguousarray(vectors.T[::-1])


def _from_channels(source: Source, count: int | None, center: bool) -> Axes:
    # The first pass guesses that no channel is blank and that the mean is small. Else it is done again.
    strips = _strips(source, np.ones(source.points, bool), None)
    coverage, first = survey(source, [next(strips)])
    channels = coverage.channels
    table = _joined(itertools.chain(first, strips) if channels.all() else _strips(source, channels, None))
    usable = int(table[0, -1])
    coverage.check(usable, max(count or 0, 2), _purpose(count))
    origin = table[0, :-1] / usable * center
    if center:
        if np.trace(table[1:]) < (1 + 1 / _FAR_FROM_ZERO) * usable * (origin @ origin):
            del table
            table = _joined(_strips(source, channels, origin))
        rest = table[0, :-1] / usable
        for row, value in zip(table[1:, :-1], usable * rest, strict=True):
            row -= value * rest
    count, shown = _counts(count, usable, origin.size)
    total = _total(table[1:, :-1], usable * (origin @ origin))
    values, vectors = _eigenvectors(table[1:, :-1], shown)
    return Axes(channels, origin, _signed(vectors[:count]), values / (usable - 1), total / (usable - 1))


def _strips(source: Source, channels: np.ndarray, origin: np.ndarray | None) -> Iterator[Any]:
    """Rows of the table of products, in strips that are small enough to be summed over blocks."""
    points = int(channels.sum())
    height = max(max(block_bytes() // 4, 2**19) // (points + 1) - 1, 1)
    for start in range(0, points, height):
        band = range(start, min(start + height, points))
        products = functools.partial(_products, channels=channels, origin=origin, band=band)
        yield source.total(products, len(band) + 1, points + 1)


def _joined(strips: Iterator[Any]) -> np.ndarray:
    """The sums of the channels and the count of spectra, then a row of products for each channel."""
    parts = [compute_arrays([strip], "summing the covariance")[0] for strip in strips]
    return np.vstack([parts[0][:1], *(part[1:] for part in parts)])


def _products(
    spectra: np.ndarray, valid: np.ndarray, channels: np.ndarray, origin: np.ndarray | None, band: range
) -> np.ndarray:
    table = np.zeros((len(band) + 1, channels.sum() + 1))
    for _, tile, usable in tiles(spectra, valid, channels, origin):
        if usable.any():
            inside = tile[:, band.start : band.stop]
            table[0, :-1] += usable.astype(np.float64) @ tile
            table[0, -1] += usable.sum()
            table[1:, band.start : band.stop] += inside.T @ inside
            table[1:, band.stop : -1] += inside.T @ tile[:, band.stop :]
    return table


def _from_spectra(source: Source, count: int | None, center: bool) -> Axes:
    coverage, numbers = find_usable(source)
    coverage.check(numbers.size, max(count or 0, 2), _purpose(count))
    points = np.flatnonzero(coverage.channels)
    count, shown = _counts(count, numbers.size, points.size)
    width = max(_SLAB_VALUES // numbers.size, 1)
    slabs = [slice(start, start + width) for start in range(0, points.size, width)]
    origin, products = np.empty(points.size), np.zeros((numbers.size, numbers.size))

    @functools.lru_cache(1)
    def centred(number: int) -> np.ndarray:
        slab = gathered(source, numbers, points[slabs[number]])
        origin[slabs[number]] = slab.mean(axis=0) * center
        slab -= origin[slabs[number]]
        return slab

    for number in range(len(slabs)):
        products += centred(number) @ centred(number).T
    total = _total(products, numbers.size * (origin @ origin))
    values, vectors = _eigenvectors(products, shown)
    loadings = np.hstack([vectors[:count] @ centred(number) for number in range(len(slabs))])
    components = _signed(_orthonormal(loadings))
    return Axes(
        coverage.channels, origin, components, values / (numbers.size - 1), total / (numbers.size - 1)
    )


def _orthonormal(loadings: np.ndarray) -> np.ndarray:
    """Dividing by their lengths would not do for those that hold no variance."""
    return np.ascontiguousarray(np.linalg.qr(loadings.T)[0].T)


def _purpose(count: int | None) -> str:
    return "PCA" if count is None else f"PCA with n_components={count}"


def _counts(count: int | None, spectra: int, points: int) -> tuple[int, int]:
    """How many components to find, and how many variances."""
    count = count or min(_DEFAULT_COUNT, spectra - 1, points)
    require(count <= points, _TOO_MANY.format(count, points))
    return count, min(max(count, _SCREE_LENGTH), spectra, points)


def _total(products: np.ndarray, removed: Any) -> float:
    total = float(np.trace(products))
    require(np.isfinite(total), "The values are too large to be squared. Rescale them, or mask the outliers.")
    require(total > 1e-26 * removed, "All the spectra in use are the same, so there is nothing to decompose.")
    return total


def _signed(components: np.ndarray) -> np.ndarray:
    """With the largest loading of each positive, as scikit-learn has it."""
    largest = np.take_along_axis(components, np.abs(components).argmax(axis=1)[:, None], axis=1)
    return np.ascontiguousarray(components * np.sign(largest))
