"""Baselines by clipping, polynomials and geometry. Axes ascend, and points that are not finite are skipped.

Each kernel gets `status` filled with NO_DATA, and leaves it so, with `out` unset, where it cannot work.
"""

import numpy as np

from hyperspec.kernels.jit import kernel, vector_kernel
from hyperspec.kernels.rows import NOT_CONVERGED, OK, gather_finite, interpolate


@kernel
def _extend(padded: np.ndarray, edge: int, inward: int, width: int) -> None:
    """Continue past `edge` the least-squares line through the `width` points inside it."""
    middle, mean, moment, spread = (width - 1) / 2, 0.0, 0.0, 0.0
    for j in range(width):
        value = padded[edge + inward * j]
        mean += value / width
        moment += (j - middle) * value
        spread += (j - middle) ** 2
    slope = moment / spread if width > 1 else 0.0
    for j in range(1, width + 1):
        padded[edge - inward * j] = mean - slope * (j + middle)


@kernel
def _moving_mean(values: np.ndarray, half: int, out: np.ndarray) -> None:
    """Mirrored at the ends. `half` is less than the length."""
    n = values.size
    for i in range(n):
        total = 0.0
        for j in range(i - half, i + half + 1):
            total += values[-j - 1 if j < 0 else min(j, 2 * n - 1 - j)]
        out[i] = total / (2 * half + 1)


@kernel
def snip(
    spectra: np.ndarray, half: int, decreasing: bool, smooth: int, out: np.ndarray, status: np.ndarray
) -> None:
    n = spectra.shape[1]
    size = n + 2 * half
    index, xs, ys = np.arange(n) * 1.0, np.empty(n), np.empty(n)
    padded, smoothed, clipped = np.empty(size), np.empty(size), np.empty(size)
    for row in range(len(spectra)):
        count = gather_finite(index, spectra[row], xs, ys)
        if count < 3:
            continue
        interpolate(index, xs[:count], ys[:count], padded[half : half + n])
        _extend(padded, half, 1, half)
        _extend(padded, half + n - 1, -1, half)
        for done in range(half):
            reach = half - done if decreasing else done + 1
            if smooth:
                _moving_mean(padded, smooth, smoothed)
            centre, right = padded[reach:], padded[2 * reach :]
            otherwise = smoothed[reach:] if smooth else centre
            for i in range(right.size):
                mean, kept = (padded[i] + right[i]) / 2, otherwise[i]
                clipped[i] = mean if centre[i] > mean else kept
            for i in range(right.size):
                centre[i] = clipped[i]
        for i in range(n):
            out[row, i] = padded[half + i]
        status[row] = OK


@vector_kernel
def _dot(a: np.ndarray, b: np.ndarray, weight: np.ndarray) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i] * weight[i]
    return total


@vector_kernel
def _add_multiple(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for i in range(target.size):
        target[i] += factor * source[i]


@kernel
def _orthonormalise(x: np.ndarray, weight: np.ndarray, basis: np.ndarray) -> None:
    """Polynomials that are orthonormal on the weighted points, so that a fit is a projection."""
    for k in range(len(basis)):
        for i in range(x.size):
            basis[k, i] = x[i] * basis[k - 1, i] if k else 1.0
        for _ in range(2):  # the second pass removes the rounding errors of the first
            for j in range(k):
                _add_multiple(basis[k], -_dot(basis[k], basis[j], weight), basis[j])
        norm = np.sqrt(_dot(basis[k], basis[k], weight))
        for i in range(x.size):
            basis[k, i] /= norm


@kernel
def polynomial(
    spectra: np.ndarray,
    x: np.ndarray,
    chosen: np.ndarray,
    degree: int,
    max_iter: int,
    tol: float,
    out: np.ndarray,
    status: np.ndarray,
) -> None:
    """Fit the chosen points, then refit up to `max_iter` times with the data clipped to the last fit."""
    n = x.size
    basis, weight, y, last = np.empty((degree + 1, n)), np.full(n, -1.0), np.empty(n), np.zeros(n)
    stale = True
    for row in range(len(spectra)):
        count, fit = 0, out[row]
        for i in range(n):
            used = chosen[i] and np.isfinite(spectra[row, i])
            stale |= weight[i] != used
            weight[i], y[i] = used, spectra[row, i] if used else 0.0
            count += used
        if count <= degree:
            continue
        if stale:
            _orthonormalise(x, weight, basis)
            stale = False
        status[row] = NOT_CONVERGED if max_iter else OK
        for iteration in range(max_iter + 1):
            fit[:] = 0.0
            for k in range(degree + 1):
                _add_multiple(fit, _dot(y, basis[k], weight), basis[k])
            norm = _dot(last, last, weight)
            _add_multiple(last, -1.0, fit)
            if iteration and _dot(last, last, weight) <= tol * tol * norm:
                status[row] = OK
                break
            for i in range(n):
                last[i], y[i] = fit[i], min(y[i], fit[i])


@kernel
def rubberband(spectra: np.ndarray, x: np.ndarray, out: np.ndarray, status: np.ndarray) -> None:
    """The lower convex hull."""
    xs, ys = np.empty(x.size), np.empty(x.size)
    for row in range(len(spectra)):
        count = gather_finite(x, spectra[row], xs, ys)
        if count < 2:
            continue
        top = 0  # the hull so far overwrites the points that have been passed
        for i in range(1, count):
            while top and (ys[top] - ys[top - 1]) * (xs[i] - xs[top]) >= (ys[i] - ys[top]) * (
                xs[top] - xs[top - 1]
            ):
                top -= 1
            top += 1
            xs[top], ys[top] = xs[i], ys[i]
        interpolate(x, xs[: top + 1], ys[: top + 1], out[row])
        status[row] = OK


@kernel
def _end_means(values: np.ndarray, points: int) -> tuple[float, float]:
    """Means of the first and of the last points, which never overlap."""
    points = min(points, values.size // 2)
    first, last = 0.0, 0.0
    for i in range(points):
        first += values[i]
        last += values[values.size - 1 - i]
    return first / points, last / points


@kernel
def linear(spectra: np.ndarray, x: np.ndarray, end_points: int, out: np.ndarray, status: np.ndarray) -> None:
    """The line through the centroids of the points at each end."""
    xs, ys = np.empty(x.size), np.empty(x.size)
    for row in range(len(spectra)):
        count = gather_finite(x, spectra[row], xs, ys)
        if count < 2:
            continue
        start, stop = _end_means(xs[:count], end_points)
        first, last = _end_means(ys[:count], end_points)
        for i in range(x.size):
            out[row, i] = first + (last - first) * (x[i] - start) / (stop - start)
        status[row] = OK


@kernel
def shirley(
    spectra: np.ndarray,
    x: np.ndarray,
    end_points: int,
    levels: tuple[float, float],
    max_iter: int,
    tol: float,
    out: np.ndarray,
    status: np.ndarray,
) -> None:
    """The step between the ends follows the running net area. `levels` of NaN are taken from the data.

    The definition is the same from either end, so binding and kinetic energy need no distinction.
    """
    xs, ys, z, area = np.empty(x.size), np.empty(x.size), np.empty(x.size), np.zeros(x.size)
    for row in range(len(spectra)):
        count = gather_finite(x, spectra[row], xs, ys)
        if count < 3:
            continue
        first, last = _end_means(ys[:count], end_points) if np.isnan(levels[0]) else levels
        z[:] = min(first, last)
        status[row] = OK if first == last else NOT_CONVERGED
        for _ in range(0 if first == last else max_iter):
            for i in range(1, count):
                area[i] = area[i - 1] + (ys[i] - z[i] + ys[i - 1] - z[i - 1]) * (xs[i] - xs[i - 1])
            if not area[count - 1] > 0.0:
                break
            change = 0.0
            for i in range(count):
                new = first + (last - first) * area[i] / area[count - 1]
                change = max(change, abs(new - z[i]))
                z[i] = new
            if change <= tol * abs(last - first):
                status[row] = OK
                break
        if status[row] != OK:  # without a peak the iteration has no meaning, and its last state is arbitrary
            for i in range(count):
                z[i] = first + (last - first) * (xs[i] - xs[0]) / (xs[count - 1] - xs[0])
        interpolate(x, xs[:count], z[:count], out[row])


@vector_kernel
def tougaard(
    spectra: np.ndarray, x: np.ndarray, end_points: int, c: float, out: np.ndarray, status: np.ndarray
) -> None:
    """Losses by the universal cross-section T / (c + T^2)^2, scaled to the end. `x` is binding energy."""
    xs, ys, z = np.empty(x.size), np.empty(x.size), np.empty(x.size)
    for row in range(len(spectra)):
        count = gather_finite(x, spectra[row], xs, ys)
        if count < 3:
            continue
        first, last = _end_means(ys[:count], end_points)
        for j in range(count):
            ys[j] = (ys[j] - first) * (xs[min(j + 1, count - 1)] - xs[max(j - 1, 0)])
        for i in range(count):
            total = 0.0
            for j in range(i):
                loss = xs[i] - xs[j]
                total += ys[j] * loss / (c + loss * loss) ** 2
            z[i] = total
        reached = z[count - 1]
        status[row] = OK if reached > 0.0 or first == last else NOT_CONVERGED
        for i in range(count):
            share = z[i] / reached if reached > 0.0 else (xs[i] - xs[0]) / (xs[count - 1] - xs[0])
            z[i] = first + (last - first) * share
        interpolate(x, xs[:count], z[:count], out[row])
