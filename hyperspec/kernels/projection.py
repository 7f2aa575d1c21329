"""Project spectra onto a few orthonormal rows, and measure what is left.

There is a kernel for each memory layout, since turning a block costs more than fitting it. Both fill `scores`
on the rows of `basis`, summed in its type, and three `sums` over the residual that the rows of `fitted`
leave: its squares, its squares weighted by `emphasis`, and the products of neighbours. `fitted` holds the
leading rows of `basis`, in the type of the spectra. All are padded to the multiples below, the inputs with
zeros.
"""

import numpy as np

from hyperspec.kernels.jit import vector_kernel

# Four spectra or points against three rows fill the vector registers.
SPECTRA_AT_ONCE = 4
ROWS_AT_ONCE = 3
POINTS_AT_ONCE = 32
_LANES = 1024


@vector_kernel
def summarise_columns(
    spectra: np.ndarray,
    points: int,
    stride: int,
    basis: np.ndarray,
    fitted: np.ndarray,
    emphasis: np.ndarray,
    scores: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For part of a stack of frames: point `j` of spectrum `i` is `spectra[j * stride + i]`."""
    count = len(spectra) - (points - 1) * stride
    exact, rounded = np.empty((len(basis), _LANES + 8)), np.empty((len(fitted), _LANES + 16), spectra.dtype)
    left, totals = np.empty((2, _LANES + 16), spectra.dtype), np.empty((3, _LANES + 16), spectra.dtype)
    for start in range(0, count, _LANES):
        lanes = min(_LANES, count - start)
        exact[:] = 0
        for j in range(0, points, 4):
            for k in range(0, len(basis), ROWS_AT_ONCE):
                _add_four_points(spectra, start, stride, lanes, j, points - 1, basis, k, exact)
        for k in range(len(fitted)):
            for i in range(lanes):
                rounded[k, i] = exact[k, i]
        left[:], totals[:] = 0, 0
        for j in range(points):
            source, row, before = spectra[j * stride + start :], left[j % 2], left[1 - j % 2]
            for k in range(0, len(fitted), ROWS_AT_ONCE):
                u, v, w = fitted[k, j], fitted[k + 1, j], fitted[k + 2, j]
                a, b, c = rounded[k], rounded[k + 1], rounded[k + 2]
                if k == 0:
                    for i in range(lanes):
                        row[i] = source[i] - a[i] * u - b[i] * v - c[i] * w
                else:
                    for i in range(lanes):
                        row[i] = row[i] - a[i] * u - b[i] * v - c[i] * w
            stress = emphasis[j]
            for i in range(lanes):
                r = row[i]
                totals[0, i] += r * r
                totals[1, i] += r * r * stress
                totals[2, i] += r * before[i]
        for i in range(lanes):
            at = np.uintp(start + i)
            for k in range(len(basis)):
                scores[at, k] = exact[k, i]
            sums[at, 0], sums[at, 1], sums[at, 2] = totals[0, i], totals[1, i], totals[2, i]


@vector_kernel
def _add_four_points(
    spectra: np.ndarray,
    start: int,
    stride: int,
    lanes: int,
    j: int,
    last: int,
    basis: np.ndarray,
    k: int,
    exact: np.ndarray,
) -> None:
    """Add points `j` to `j + 3` to three rows of scores. Past the last point, the basis is zero."""
    at_a, at_b = np.uintp(start + j * stride), np.uintp(start + min(j + 1, last) * stride)
    at_c, at_d = np.uintp(start + min(j + 2, last) * stride), np.uintp(start + min(j + 3, last) * stride)
    k0, k1, k2 = np.uintp(k), np.uintp(k + 1), np.uintp(k + 2)
    u0, u1, u2, u3 = basis[k0, j], basis[k0, j + 1], basis[k0, j + 2], basis[k0, j + 3]
    v0, v1, v2, v3 = basis[k1, j], basis[k1, j + 1], basis[k1, j + 2], basis[k1, j + 3]
    w0, w1, w2, w3 = basis[k2, j], basis[k2, j + 1], basis[k2, j + 2], basis[k2, j + 3]
    for lane in range(lanes):
        i = np.uintp(lane)
        a, b, c, d = spectra[at_a + i], spectra[at_b + i], spectra[at_c + i], spectra[at_d + i]
        exact[k0, i] += a * u0 + b * u1 + c * u2 + d * u3
        exact[k1, i] += a * v0 + b * v1 + c * v2 + d * v3
        exact[k2, i] += a * w0 + b * w1 + c * w2 + d * w3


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
    tile = np.zeros((SPECTRA_AT_ONCE, basis.shape[1] + 8), spectra.dtype)
    for start in range(0, count, SPECTRA_AT_ONCE):
        _project(spectra, start, basis, scores)
        for i in range(min(SPECTRA_AT_ONCE, count - start)):
            source, row = spectra[start + i], tile[i]
            for j in range(points):
                row[j] = source[j]
        _subtract(tile, points, fitted, scores, start)
        _residual_sums(tile, emphasis, sums[start:])


@vector_kernel
def _project(spectra: np.ndarray, start: int, basis: np.ndarray, out: np.ndarray) -> None:
    """The scores of four spectra. At the end of the block, the last spectrum stands in for missing ones."""
    last = len(spectra) - 1
    ia, ib = np.uintp(start), np.uintp(min(start + 1, last))
    ic, id_ = np.uintp(min(start + 2, last)), np.uintp(min(start + 3, last))
    for k in range(0, basis.shape[0], ROWS_AT_ONCE):
        a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = basis.dtype.type(0)
        k0, k1, k2 = np.uintp(k), np.uintp(k + 1), np.uintp(k + 2)
        for j in range(spectra.shape[1]):
            u, v, w = basis[k0, j], basis[k1, j], basis[k2, j]
            a, b, c, d = spectra[ia, j], spectra[ib, j], spectra[ic, j], spectra[id_, j]
            a0, a1, a2 = a0 + a * u, a1 + a * v, a2 + a * w
            b0, b1, b2 = b0 + b * u, b1 + b * v, b2 + b * w
            c0, c1, c2 = c0 + c * u, c1 + c * v, c2 + c * w
            d0, d1, d2 = d0 + d * u, d1 + d * v, d2 + d * w
        out[ia, k0], out[ia, k1], out[ia, k2] = a0, a1, a2
        out[ib, k0], out[ib, k1], out[ib, k2] = b0, b1, b2
        out[ic, k0], out[ic, k1], out[ic, k2] = c0, c1, c2
        out[id_, k0], out[id_, k1], out[id_, k2] = d0, d1, d2


@vector_kernel
def _subtract(tile: np.ndarray, points: int, basis: np.ndarray, scores: np.ndarray, start: int) -> None:
    """`tile -= scores[start:] @ basis`, in the type of the tile, which `basis` shares."""
    real = tile.dtype.type
    for k in range(0, basis.shape[0], ROWS_AT_ONCE):
        k0, k1, k2 = np.uintp(k), np.uintp(k + 1), np.uintp(k + 2)
        a0, a1, a2 = real(-scores[start, k0]), real(-scores[start, k1]), real(-scores[start, k2])
        b0, b1, b2 = real(-scores[start + 1, k0]), real(-scores[start + 1, k1]), real(-scores[start + 1, k2])
        c0, c1, c2 = real(-scores[start + 2, k0]), real(-scores[start + 2, k1]), real(-scores[start + 2, k2])
        d0, d1, d2 = real(-scores[start + 3, k0]), real(-scores[start + 3, k1]), real(-scores[start + 3, k2])
        for j in range(points):
            u, v, w = basis[k0, j], basis[k1, j], basis[k2, j]
            tile[0, j] = tile[0, j] + a0 * u + a1 * v + a2 * w
            tile[1, j] = tile[1, j] + b0 * u + b1 * v + b2 * w
            tile[2, j] = tile[2, j] + c0 * u + c1 * v + c2 * w
            tile[3, j] = tile[3, j] + d0 * u + d1 * v + d2 * w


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
