"""Project spectra onto a few orthonormal rows, and measure what is left.

There is a kernel for each memory layout, since turning a block costs more than fitting it. Both fill `scores`
on the rows of `basis`, summed in its type, and three `sums` over the residual that the rows of `fitted`
leave: its squares, its squares weighted by `emphasis`, and the products of neighbours. `fitted` holds the
leading rows of `basis`, in the type of the spectra. All are padded to the multiples below, the inputs with
zeros.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from hyperspec.kernels.jit import inline, inner_kernel, vector_kernel

# Four spectra or points against three rows fill the vector registers.
SPECTRA_AT_ONCE = 4
ROWS_AT_ONCE = 3
POINTS_AT_ONCE = 32
SPARE_POINTS = 16  # rows whose length is a power of two would compete for the same places in the cache
_LANES = 1024
_STRETCH_BYTES = 2048
LINE_BYTES = 64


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
    """For spectra laid out `(spectrum, point)`.

    Four spectra are taken a stretch at a time, which stays in the first cache while the rows pass over it.
    Meanwhile the next four are fetched, a few lines before each loop.
    """
    count, points = spectra.shape
    stretch, line = _STRETCH_BYTES // spectra.itemsize, LINE_BYTES // spectra.itemsize
    tile = np.zeros((SPECTRA_AT_ONCE, stretch + LINE_BYTES), spectra.dtype)
    loops = -(-points // stretch) * (len(basis) + len(fitted)) // ROWS_AT_ONCE
    portion, flat = -(-SPECTRA_AT_ONCE * points // (loops * line)) * line, spectra.reshape(-1)
    for start in range(0, count, SPECTRA_AT_ONCE):
        ahead = (start + SPECTRA_AT_ONCE) * points
        for i in range(start, start + SPECTRA_AT_ONCE):
            for k in range(len(basis)):
                scores[i, k] = 0
            sums[i, 0] = sums[i, 1] = sums[i, 2] = 0
            tile[i - start, line - 1] = 0
        for first in range(0, points, stretch):
            for k in range(0, len(basis), ROWS_AT_ONCE):
                ahead = _fetch(flat, ahead, portion, line)
                _project(spectra, start, first, min(stretch, points - first), basis, k, scores)
        for first in range(0, points, stretch):
            length = min(stretch, points - first)
            for k in range(0, len(fitted), ROWS_AT_ONCE):
                ahead = _fetch(flat, ahead, portion, line)
                _subtract(spectra, start, first, length, fitted, k, scores, tile, line)
            _add_sums(tile, line, first, length, emphasis, sums, start)


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of `array[index]`, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        options = [cgutils.int32_t(value) for value in (0, 2, 1)]  # to read, into the second cache, data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(option.type for option in options)])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), [address, *options]
        )

    return types.void(array, index), generate


@inner_kernel
def _fetch(flat: np.ndarray, start: int, length: int, line: int) -> int:
    at, stop = start, min(start + length, flat.size)
    while at < stop:
        _prefetch(flat, at)  # type: ignore[call-arg]
        at += line
    return start + length


@inline
def _four_rows(start: int, count: int) -> tuple[Any, Any, Any, Any]:
    """At the end of the block, the last spectrum stands in for missing ones."""
    last = count - 1
    b, c, d = min(start + 1, last), min(start + 2, last), min(start + 3, last)
    return np.uintp(start), np.uintp(b), np.uintp(c), np.uintp(d)


@inner_kernel
def _project(
    spectra: np.ndarray, start: int, first: int, length: int, basis: np.ndarray, k: int, out: np.ndarray
) -> None:
    """Add a stretch of four spectra to three of their scores."""
    ia, ib, ic, id_ = _four_rows(start, len(spectra))
    a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = basis.dtype.type(0)
    k0, k1, k2 = np.uintp(k), np.uintp(k + 1), np.uintp(k + 2)
    for step in range(length):
        j = np.uintp(first + step)
        u, v, w = basis[k0, j], basis[k1, j], basis[k2, j]
        a, b, c, d = spectra[ia, j], spectra[ib, j], spectra[ic, j], spectra[id_, j]
        a0, a1, a2 = a0 + a * u, a1 + a * v, a2 + a * w
        b0, b1, b2 = b0 + b * u, b1 + b * v, b2 + b * w
        c0, c1, c2 = c0 + c * u, c1 + c * v, c2 + c * w
        d0, d1, d2 = d0 + d * u, d1 + d * v, d2 + d * w
    _add_three(out, start, k, a0, a1, a2)
    _add_three(out, start + 1, k, b0, b1, b2)
    _add_three(out, start + 2, k, c0, c1, c2)
    _add_three(out, start + 3, k, d0, d1, d2)


@inner_kernel
def _add_three(out: np.ndarray, row: int, k: int, u: float, v: float, w: float) -> None:
    i = np.uintp(row)
    out[i, np.uintp(k)] += u
    out[i, np.uintp(k + 1)] += v
    out[i, np.uintp(k + 2)] += w


@inner_kernel
def _subtract(
    spectra: np.ndarray,
    start: int,
    first: int,
    length: int,
    basis: np.ndarray,
    k: int,
    scores: np.ndarray,
    tile: np.ndarray,
    margin: int,
) -> None:
    """Take three rows of `basis` off the stretch in `tile`. The first three are taken off the spectra."""
    real = tile.dtype.type
    k0, k1, k2 = np.uintp(k), np.uintp(k + 1), np.uintp(k + 2)
    ia, ib, ic, id_ = _four_rows(start, len(spectra))
    a0, a1, a2 = real(-scores[ia, k0]), real(-scores[ia, k1]), real(-scores[ia, k2])
    b0, b1, b2 = real(-scores[ib, k0]), real(-scores[ib, k1]), real(-scores[ib, k2])
    c0, c1, c2 = real(-scores[ic, k0]), real(-scores[ic, k1]), real(-scores[ic, k2])
    d0, d1, d2 = real(-scores[id_, k0]), real(-scores[id_, k1]), real(-scores[id_, k2])
    if k == 0:
        for step in range(length):
            j, at = np.uintp(first + step), np.uintp(margin + step)
            u, v, w = basis[k0, j], basis[k1, j], basis[k2, j]
            tile[0, at] = spectra[ia, j] + a0 * u + a1 * v + a2 * w
            tile[1, at] = spectra[ib, j] + b0 * u + b1 * v + b2 * w
            tile[2, at] = spectra[ic, j] + c0 * u + c1 * v + c2 * w
            tile[3, at] = spectra[id_, j] + d0 * u + d1 * v + d2 * w
    else:
        for step in range(length):
            j, at = np.uintp(first + step), np.uintp(margin + step)
            u, v, w = basis[k0, j], basis[k1, j], basis[k2, j]
            tile[0, at] = tile[0, at] + a0 * u + a1 * v + a2 * w
            tile[1, at] = tile[1, at] + b0 * u + b1 * v + b2 * w
            tile[2, at] = tile[2, at] + c0 * u + c1 * v + c2 * w
            tile[3, at] = tile[3, at] + d0 * u + d1 * v + d2 * w


@inner_kernel
def _add_sums(
    tile: np.ndarray, margin: int, first: int, length: int, emphasis: np.ndarray, sums: np.ndarray, start: int
) -> None:
    """The last place of the margin holds the last residual of the stretch before."""
    a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = tile.dtype.type(0)
    for step in range(length):
        at, before = np.uintp(margin + step), np.uintp(margin + step - 1)
        stress = emphasis[np.uintp(first + step)]
        a, b, c, d = tile[0, at], tile[1, at], tile[2, at], tile[3, at]
        a0, a1, a2 = a0 + a * a, a1 + a * a * stress, a2 + a * tile[0, before]
        b0, b1, b2 = b0 + b * b, b1 + b * b * stress, b2 + b * tile[1, before]
        c0, c1, c2 = c0 + c * c, c1 + c * c * stress, c2 + c * tile[2, before]
        d0, d1, d2 = d0 + d * d, d1 + d * d * stress, d2 + d * tile[3, before]
    _add_three(sums, start, 0, a0, a1, a2)
    _add_three(sums, start + 1, 0, b0, b1, b2)
    _add_three(sums, start + 2, 0, c0, c1, c2)
    _add_three(sums, start + 3, 0, d0, d1, d2)
    for i in range(SPECTRA_AT_ONCE):
        tile[i, margin - 1] = tile[i, margin + length - 1]
