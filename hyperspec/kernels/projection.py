"""Project spectra onto a few orthonormal rows, and measure what is left.

There is a kernel for each memory layout, since turning a block costs more than fitting it. Both fill `scores`
on the rows of `basis`, summed in float64, and three `sums` over the residual that the rows of `fitted` leave:
its squares, its squares weighted by `emphasis`, and the products of neighbours. `fitted` holds the leading
rows of `basis`, in the type of the spectra. All are padded to the multiples below, the inputs with zeros.
"""

import numpy as np

from hyperspec.kernels.jit import vector_kernel

# Four spectra or points against three rows fill the vector registers.
SPECTRA_AT_ONCE = 4
ROWS_AT_ONCE = 3
POINTS_AT_ONCE = 32
_LANES = 256


@vector_kernel
def summarise_columns(
    spectra: np.ndarray,
    basis: np.ndarray,
    fitted: np.ndarray,
    emphasis: np.ndarray,
    scores: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For spectra laid out `(point, spectrum)`, as a stack of frames is."""
    points, count = spectra.shape
    tile = np.zeros((basis.shape[1] + 1, _LANES + 16), spectra.dtype)  # the odd length spreads over the cache
    exact, rounded = np.empty((len(basis), _LANES)), np.empty((len(fitted), _LANES), spectra.dtype)
    totals = np.empty((3, _LANES), spectra.dtype)
    for start in range(0, count, _LANES):
        lanes = min(_LANES, count - start)
        for j in range(points):
            source, row = spectra[j, start:], tile[j]
            for i in range(lanes):
                row[i] = source[i]
        exact[:] = 0
        for j in range(0, points, 4):
            a, b, c, d = tile[j], tile[j + 1], tile[j + 2], tile[j + 3]
            for k in range(len(basis)):
                u0, u1, u2, u3, score = (
                    basis[k, j],
                    basis[k, j + 1],
                    basis[k, j + 2],
                    basis[k, j + 3],
                    exact[k],
                )
                for i in range(lanes):
                    score[i] += a[i] * u0 + b[i] * u1 + c[i] * u2 + d[i] * u3
        for k in range(len(fitted)):
            for i in range(lanes):
                rounded[k, i] = exact[k, i]
        totals[:] = 0
        squares, weighted, lagged = totals[0], totals[1], totals[2]
        for j in range(points - 1, -1, -1):
            row, after, stress = tile[j], tile[j + 1], emphasis[j]
            for k in range(0, len(fitted), ROWS_AT_ONCE):
                u, v, w = fitted[k, j], fitted[k + 1, j], fitted[k + 2, j]
                a, b, c = rounded[k], rounded[k + 1], rounded[k + 2]
                for i in range(lanes):
                    row[i] = row[i] - a[i] * u - b[i] * v - c[i] * w
            for i in range(lanes):
                r = row[i]
                squares[i] += r * r
                weighted[i] += r * r * stress
                lagged[i] += r * after[i]
        for i in range(lanes):
            at = np.uintp(start + i)
            for k in range(len(basis)):
                scores[at, k] = exact[k, i]
            sums[at, 0], sums[at, 1], sums[at, 2] = squares[i], weighted[i], lagged[i]


@vector_kernel
def summarise_rows(
    spectra: np.ndarray,
    basis: np.ndarray,
    fitted: np.ndarray,
    emphasis: np.ndarray,
    scores: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For spectra laid out `(spectrum, point)`."""
    count, points = spectra.shape
    tile = np.zeros((SPECTRA_AT_ONCE, basis.shape[1] + POINTS_AT_ONCE), spectra.dtype)
    for start in range(0, count, SPECTRA_AT_ONCE):
        for i in range(min(SPECTRA_AT_ONCE, count - start)):
            source, row = spectra[start + i], tile[i]
            for j in range(points):
                row[j] = source[j]
            row[points:] = 0  # a NaN spectrum spills into the padding
        _project(tile, basis, scores[start:])
        _subtract(tile, fitted, scores[start:])
        _residual_sums(tile, emphasis, sums[start:])


@vector_kernel
def _project(tile: np.ndarray, basis: np.ndarray, out: np.ndarray) -> None:
    """`out = tile @ basis.T`, summed in float64."""
    for i in range(0, tile.shape[0], SPECTRA_AT_ONCE):
        for k in range(0, basis.shape[0], ROWS_AT_ONCE):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = 0.0
            ia, ib, ic, id_ = np.uintp(i), np.uintp(i + 1), np.uintp(i + 2), np.uintp(i + 3)
            k0, k1, k2 = np.uintp(k), np.uintp(k + 1), np.uintp(k + 2)
            for j in range(basis.shape[1]):
                u, v, w = basis[k0, j], basis[k1, j], basis[k2, j]
                a, b, c, d = tile[ia, j], tile[ib, j], tile[ic, j], tile[id_, j]
                a0, a1, a2 = a0 + a * u, a1 + a * v, a2 + a * w
                b0, b1, b2 = b0 + b * u, b1 + b * v, b2 + b * w
                c0, c1, c2 = c0 + c * u, c1 + c * v, c2 + c * w
                d0, d1, d2 = d0 + d * u, d1 + d * v, d2 + d * w
            out[ia, k0], out[ia, k1], out[ia, k2] = a0, a1, a2
            out[ib, k0], out[ib, k1], out[ib, k2] = b0, b1, b2
            out[ic, k0], out[ic, k1], out[ic, k2] = c0, c1, c2
            out[id_, k0], out[id_, k1], out[id_, k2] = d0, d1, d2


@vector_kernel
def _subtract(tile: np.ndarray, basis: np.ndarray, scores: np.ndarray) -> None:
    """`tile -= scores @ basis`, in the type of the tile, which `basis` shares."""
    real = tile.dtype.type
    for i in range(0, tile.shape[0], 2):
        ia, ib = np.uintp(i), np.uintp(i + 1)
        for k in range(0, basis.shape[0], ROWS_AT_ONCE):
            k0, k1, k2 = np.uintp(k), np.uintp(k + 1), np.uintp(k + 2)
            a0, a1, a2 = real(scores[ia, k0]), real(scores[ia, k1]), real(scores[ia, k2])
            b0, b1, b2 = real(scores[ib, k0]), real(scores[ib, k1]), real(scores[ib, k2])
            for j in range(basis.shape[1]):
                u, v, w = basis[k0, j], basis[k1, j], basis[k2, j]
                tile[ia, j] = tile[ia, j] - a0 * u - a1 * v - a2 * w
                tile[ib, j] = tile[ib, j] - b0 * u - b1 * v - b2 * w


@vector_kernel
def _residual_sums(tile: np.ndarray, emphasis: np.ndarray, out: np.ndarray) -> None:
    zero = tile.dtype.type(0)
    for i in range(tile.shape[0]):
        squares = weighted = lagged = zero
        for j in range(emphasis.size):
            r = tile[i, j]
            squares += r * r
            weighted += r * r * emphasis[j]
            lagged += r * tile[i, j + 1]
        out[i, 0], out[i, 1], out[i, 2] = squares, weighted, lagged
