"""Pixel loops of the main TXM job: transmission, shifting and edge normalisation."""

import numpy as np

from hyperspec.kernels.jit import inline, kernel, vector_kernel


@kernel
def corrected_transmission(
    counts: np.ndarray, flat: np.ndarray, gain: float, offset: float, out: np.ndarray
) -> None:
    """`gain * counts / flat - offset` on 1-D arrays, and NaN where it has no logarithm."""
    nan, infinity = out.dtype.type(np.nan), out.dtype.type(np.inf)
    for i in range(out.size):
        beam = out.dtype.type(flat[i])
        value = gain * out.dtype.type(counts[i]) / beam - offset
        out[i] = value if (value > 0) & (value < infinity) & (beam > 0) else nan


@vector_kernel
def scale_logarithm(values: np.ndarray, factor: np.float32) -> None:
    """`factor * log(values)` in place, for positive float32 or NaN. Numba's own log does not vectorise."""
    f = np.float32
    for i in range(values.size):
        value = values[i]
        bits = f(value).view(np.int32)
        exponent = np.int32(bits - 0x3F3504F3) >> 23  # leaves a mantissa between sqrt(1/2) and sqrt(2)
        mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
        s = (mantissa - f(1)) / (mantissa + f(1))
        z = s * s
        series = s * (f(2) + z * (f(2 / 3) + z * (f(2 / 5) + z * (f(2 / 7) + z * f(2 / 9)))))
        values[i] = factor * (series + f(np.int32(exponent)) * f(0.6931471805599453)) if value > 0 else value


@kernel
def shift_back(frames: np.ndarray, shifts: np.ndarray, out: np.ndarray) -> None:
    """Move each frame's content by minus its (y, x) shift, bilinearly. What comes from outside is NaN."""
    n, ny, nx = frames.shape
    cast = out.dtype.type
    for k in range(n):
        if not (abs(shifts[k, 0]) < ny and abs(shifts[k, 1]) < nx):
            out[k] = np.nan
            continue
        dy, dx = int(np.floor(shifts[k, 0])), int(np.floor(shifts[k, 1]))
        fy, fx = cast(shifts[k, 0] - dy), cast(shifts[k, 1] - dx)
        down, right = int(fy > 0), int(fx > 0)  # a whole shift must not touch a NaN neighbour
        first, last = max(0, -dx), min(nx, nx - dx - right)
        for y in range(ny):
            if y + dy < 0 or y + dy + down >= ny or last <= first:
                out[k, y] = np.nan
                continue
            out[k, y, :first] = np.nan
            out[k, y, last:] = np.nan
            upper, lower, row = frames[k, y + dy], frames[k, y + dy + down], out[k, y, first:last]
            a, b = upper[first + dx : last + dx], upper[first + dx + right : last + dx + right]
            c, d = lower[first + dx : last + dx], lower[first + dx + right : last + dx + right]
            for x in range(row.size):
                top = a[x] + fx * (b[x] - a[x])
                row[x] = top + fy * (c[x] + fx * (d[x] - c[x]) - top)


@vector_kernel
def add_moments(values: np.ndarray, position: np.ndarray, degree: int, sums: np.ndarray) -> None:
    """Add the sums of a polynomial fit along axis 0 of (point, pixel) values, leaving NaN out.

    `sums` is (3 * degree + 2, pixel): those of value * position**j, then those of position**j.
    """
    for start in range(0, values.shape[1], 512):  # a stretch of the sums stays in the cache
        complete = np.zeros(2 * degree + 1)  # position sums of points that lack no pixel
        for k in range(values.shape[0]):
            row = values[k, start : start + 512]
            present = np.int32(0)
            for i in range(row.size):
                present = np.int32(present + (abs(row[i]) < np.float32(np.inf)))
            power = 1.0
            for j in range(2 * degree + 1):
                if present == row.size:
                    complete[j] += power
                else:
                    weights = sums[degree + 1 + j, start : start + 512]
                    for i in range(row.size):
                        weights[i] += power if abs(row[i]) < np.inf else 0.0
                if j <= degree:
                    products = sums[j, start : start + 512]
                    for i in range(row.size):
                        value = np.float64(row[i])
                        products[i] += power * (value if abs(value) < np.inf else 0.0)
                power *= position[k]
        for j in range(2 * degree + 1):
            weights = sums[degree + 1 + j, start : start + 512]
            for i in range(weights.size):
                weights[i] += complete[j]


@vector_kernel
def add_squares(values: np.ndarray, sums: np.ndarray) -> None:
    """Add the squares of (point, pixel) values along axis 0, leaving NaN out."""
    for start in range(0, values.shape[1], 512):
        part = sums[start : start + 512]
        for k in range(values.shape[0]):
            row = values[k, start : start + 512]
            for i in range(row.size):
                value = np.float64(row[i])
                part[i] += value * value if abs(value) < np.inf else 0.0


@kernel
def solve_moments(sums: np.ndarray, degree: int, min_points: int, out: np.ndarray) -> None:
    """Coefficients (degree + 1, pixel) from the sums of `add_moments`, and NaN with too few points."""
    size = degree + 1
    for start in range(0, sums.shape[1], 512):
        part = sums[:, start : start + 512]
        count = part.shape[1]
        system = np.empty((size, size + 1, count))
        for r in range(size):
            for c in range(size + 1):
                for i in range(count):
                    system[r, c, i] = part[r if c == size else size + r + c, i]
        for pivot in range(size):
            for r in range(size):
                if r != pivot:
                    for c in range(pivot + 1, size + 1):
                        for i in range(count):
                            system[r, c, i] -= (
                                system[r, pivot, i] / system[pivot, pivot, i] * system[pivot, c, i]
                            )
        for r in range(size):
            for i in range(count):
                enough = part[size, i] >= min_points
                out[r, start + i] = system[r, size, i] / system[r, r, i] if enough else np.nan


@vector_kernel
def normalise(
    values: np.ndarray, position: np.ndarray, pre: np.ndarray, rise: np.ndarray, out: np.ndarray
) -> None:
    """`(values - pre) / rise` on (point, pixel) values, for polynomials stored as (term, pixel)."""
    for start in range(0, values.shape[1], 512):
        stop = start + 512
        for k in range(values.shape[0]):
            row, result, at = values[k, start:stop], out[k, start:stop], position[k]
            if len(pre) == 2 and len(rise) == 2:  # two lines, the usual case, in one loop
                p0, p1, r0, r1 = (
                    pre[0, start:stop],
                    pre[1, start:stop],
                    rise[0, start:stop],
                    rise[1, start:stop],
                )
                for i in range(row.size):
                    result[i] = _scaled(row[i], p0[i] + at * p1[i], r0[i] + at * r1[i])
            else:
                below, span = _evaluate(pre, start, stop, at), _evaluate(rise, start, stop, at)
                for i in range(row.size):
                    result[i] = _scaled(row[i], below[i], span[i])


@inline
def _scaled(value: float, below: float, span: float) -> float:
    return (value - below) / span if abs(span) > 1e-6 * abs(below) else np.nan  # rounding is no edge


@vector_kernel
def _evaluate(polynomial: np.ndarray, start: int, stop: int, at: float) -> np.ndarray:
    total = polynomial[-1, start:stop].copy()
    for j in range(len(polynomial) - 2, -1, -1):
        term = polynomial[j, start:stop]
        for i in range(total.size):
            total[i] = total[i] * at + term[i]
    return total


@vector_kernel
def finite_sums(values: np.ndarray) -> np.ndarray:
    """The sum and the count of the finite values in each row."""
    out = np.zeros((values.shape[0], 2))
    zero, one, infinity = values.dtype.type(0), values.dtype.type(1), values.dtype.type(np.inf)
    for k in range(values.shape[0]):
        for start in range(0, values.shape[1], 1024):  # short sums keep their precision in float32
            row, total, count = values[k, start : start + 1024], zero, zero
            for i in range(row.size):
                value = row[i]
                finite = abs(value) < infinity
                total += value if finite else zero
                count += one if finite else zero
            out[k, 0] += total
            out[k, 1] += count
    return out
