"""The size, position and white line of an absorption edge, in each column of (point, pixel) values.

The axis ascends. Polynomials are (term, pixel), in powers of the axis.
"""

import numpy as np

from hyperspec.kernels.jit import inline, kernel, vector_kernel

OK, NO_EDGE, NOT_FOUND, MISSING = 1, 2, 3, 4

_LANES = 64  # pixels whose spectra stay in the cache together
_TILE_WIDTH = _LANES + 8  # a power of two would put a whole spectrum in a few cache sets
_FLANK = 0.25  # the edge is fitted where the spectrum is this near to the level
_PEAK_REACH = 1.7  # the white line is fitted over this many half widths each way


@vector_kernel
def residual_sums(values: np.ndarray, axis: np.ndarray, fit: np.ndarray) -> np.ndarray:
    """(4, pixel): the number and squared sum of the residuals, then those of their successive differences."""
    sums = np.zeros((4, values.shape[1]))
    residual, before = np.empty(512), np.empty(512)
    for start in range(0, values.shape[1], 512):
        stop = min(start + 512, values.shape[1])
        count, squares = sums[0, start:stop], sums[1, start:stop]
        pairs, steps = sums[2, start:stop], sums[3, start:stop]
        before[:] = np.nan
        for k in range(axis.size):
            row = values[k, start:stop]
            _evaluate(fit, start, stop, axis[k], residual)
            for i in range(row.size):
                here = row[i] - residual[i]
                step = here - before[i]
                known, paired = abs(here) < np.inf, abs(step) < np.inf
                count[i] += 1.0 if known else 0.0
                squares[i] += here * here if known else 0.0
                pairs[i] += 1.0 if paired else 0.0
                steps[i] += step * step if paired else 0.0
                before[i] = here
    return sums


@kernel
def edge_energies(
    values: np.ndarray,
    axis: np.ndarray,
    pre: np.ndarray,
    rise: np.ndarray,
    first: int,
    last: int,
    level: float,
    status: np.ndarray,
) -> np.ndarray:
    """Where each normalised spectrum whose status is OK rises through `level`, from `first` to `last`."""
    energies = np.full(values.shape[1], np.nan)
    tile, x, y = np.empty((axis.size, _TILE_WIDTH)), np.empty(axis.size), np.empty(axis.size)
    work = np.empty((6, 10))
    for start in range(0, values.shape[1], _LANES):
        stop = min(start + _LANES, values.shape[1])
        if not _normalised(values, axis, pre, rise, status, start, stop, tile):
            continue
        for pixel in range(start, stop):
            if status[pixel] == OK:
                n, low, high = _known_points(tile, pixel - start, axis, first, last, x, y)
                energies[pixel] = _crossing(x, y, n, low, high, level, work) if n else np.nan
                if np.isnan(energies[pixel]):
                    status[pixel] = NOT_FOUND if n else MISSING
    return energies


@kernel
def white_lines(
    values: np.ndarray,
    axis: np.ndarray,
    pre: np.ndarray,
    rise: np.ndarray,
    first: int,
    last: int,
    width: float,
    noise: np.ndarray,
    status: np.ndarray,
) -> np.ndarray:
    """(2, pixel): the position and height of each normalised spectrum's top, from `first` to `last`.

    `width` is the reach of the fit to each side, or 0 to follow the peak. `noise` is normalised too.
    """
    peaks = np.full((2, values.shape[1]), np.nan)
    tile, x, y = np.empty((axis.size, _TILE_WIDTH)), np.empty(axis.size), np.empty(axis.size)
    work = np.empty((6, 10))
    for start in range(0, values.shape[1], _LANES):
        stop = min(start + _LANES, values.shape[1])
        if not _normalised(values, axis, pre, rise, status, start, stop, tile):
            continue
        for pixel in range(start, stop):
            if status[pixel] == OK:
                n, low, high = _known_points(tile, pixel - start, axis, first, last, x, y)
                if n:
                    peaks[0, pixel], peaks[1, pixel] = _top(x, y, n, low, high, width, noise[pixel], work)
                if np.isnan(peaks[0, pixel]):
                    status[pixel] = NOT_FOUND if n else MISSING
    return peaks


@inline
def _evaluate(polynomial: np.ndarray, start: int, stop: int, at: float, out: np.ndarray) -> None:
    top = polynomial[len(polynomial) - 1, start:stop]
    for i in range(top.size):
        out[i] = top[i]
    for j in range(len(polynomial) - 2, -1, -1):
        term = polynomial[j, start:stop]
        for i in range(term.size):
            out[i] = out[i] * at + term[i]


@vector_kernel
def _normalised(
    values: np.ndarray,
    axis: np.ndarray,
    pre: np.ndarray,
    rise: np.ndarray,
    status: np.ndarray,
    start: int,
    stop: int,
    tile: np.ndarray,
) -> bool:
    """Fill the tile with these pixels' normalised spectra, unless none of them is wanted."""
    wanted = False
    for pixel in range(start, stop):
        wanted |= status[pixel] == OK
    if wanted:
        below, span = np.empty(_LANES), np.empty(_LANES)
        for k in range(axis.size):
            _evaluate(pre, start, stop, axis[k], below)
            _evaluate(rise, start, stop, axis[k], span)
            row = values[k, start:stop]
            for i in range(row.size):
                tile[k, i] = (row[i] - below[i]) / span[i] if span[i] > 0 else np.nan
    return wanted


@kernel
def _known_points(
    tile: np.ndarray, lane: int, axis: np.ndarray, first: int, last: int, x: np.ndarray, y: np.ndarray
) -> tuple[int, int, int]:
    """Copy the finite points. Returns their number, or 0 if a gap could hide the feature, and the range."""
    n, low, high, lost = 0, 0, 0, -2
    for k in range(axis.size):
        if k == first:
            low = n
        if abs(tile[k, lane]) < np.inf:
            x[n], y[n] = axis[k], tile[k, lane]
            n += 1
        elif first <= k <= last:
            if lost == k - 1:
                return 0, 0, 0
            lost = k
        if k == last:
            high = n - 1
    return (n if high > low else 0), low, high


@kernel
def _crossing(
    x: np.ndarray, y: np.ndarray, n: int, low: int, high: int, level: float, work: np.ndarray
) -> float:
    # The rise that best parts low points from high ones before the top: noise and pre-peaks cross briefly.
    below, candidate, total, lowest, highest = -1, -1, 0.0, np.inf, level
    for k in range(low, high + 1):
        if y[k] >= highest:
            below, highest = candidate, y[k]
        total += y[k] - level
        if y[k] < level and total < lowest:
            candidate, lowest = k, total
    if below < 0 or y[below + 1] < level:
        return np.nan
    centre = x[below] + (level - y[below]) * (x[below + 1] - x[below]) / (y[below + 1] - y[below])
    left, right = below, below + 1
    while left > 0 and abs(y[left] - level) < _FLANK:
        left -= 1
    while right < n - 1 and abs(y[right] - level) < _FLANK:
        right += 1
    reach = 1.3 * min(centre - x[left], x[right] - centre) + 0.5 * (x[below + 1] - x[below])
    if not _local_fit(x, y, n, below, centre, reach, 3, work):
        return centre
    u = 0.0
    for _ in range(4):
        value, slope, _bend = _derivatives(work, 3, u)
        u -= (value - level) / slope
    value, slope, _bend = _derivatives(work, 3, u)
    return centre + u * reach if slope > 0 and abs(u) < 0.5 and abs(value - level) < 1e-3 else centre


@kernel
def _top(
    x: np.ndarray, y: np.ndarray, n: int, low: int, high: int, width: float, noise: float, work: np.ndarray
) -> tuple[float, float]:
    top, height = -1, -np.inf
    for k in range(max(low, 1), min(high + 1, n - 1)):
        if _smoothed(y, k) > height:
            top, height = k, _smoothed(y, k)
    if top < 0:
        return np.nan, np.nan
    base = max(_valley(y, n, top, -1, height), _valley(y, n, top, 1, height))
    if not height - base > 5 * noise + 1e-6:  # a plateau, a slope that leaves the window, or noise
        return np.nan, np.nan
    half = (height + base) / 2
    left, right = _falls_to(x, y, n, top, -1, half), _falls_to(x, y, n, top, 1, half)
    spacing = max(x[top + 1] - x[top], x[top] - x[top - 1])
    reach = width
    if width == 0:
        middle, foot = (left + right) / 2, top
        while foot > 0 and y[foot] > 0.85 * base:  # below this lies the edge, which no quartic follows
            foot -= 1
        reach = min(_PEAK_REACH * (right - left) / 2, (middle + x[top]) / 2 - (x[foot] + x[foot + 1]) / 2)
    centre, degree = x[top], 4
    if not _local_fit(x, y, n, top, centre, reach, degree, work):  # a peak of few points
        top += (y[top + 1] > max(y[top], y[top - 1])) - (y[top - 1] > max(y[top], y[top + 1]))
        centre, reach, degree = x[top], 1.5 * spacing, 2
        if not _local_fit(x, y, n, top, centre, reach, degree, work):
            return np.nan, np.nan
    u = _summit(work, degree)
    # Once more, now that the window can be centred.
    if degree == 4 and abs(u) < 1 and _local_fit(x, y, n, top, centre + u * reach, reach, degree, work):
        centre, u = centre + u * reach, _summit(work, degree)
    centre += u * reach
    if not (abs(u) < 1 and x[low] <= centre <= x[high]):
        return np.nan, np.nan
    return centre, _derivatives(work, degree, u)[0]


@kernel
def _smoothed(y: np.ndarray, k: int) -> float:
    return 0.25 * (y[k - 1] + y[k + 1]) + 0.5 * y[k]


@kernel
def _valley(y: np.ndarray, n: int, top: int, side: int, height: float) -> float:
    """The lowest level on one side of the top, before the spectrum rises above it."""
    lowest, k = height, top + side
    while 0 < k < n - 1:
        value = _smoothed(y, k)
        if value > height:
            break
        lowest, k = min(lowest, value), k + side
    return lowest


@kernel
def _falls_to(x: np.ndarray, y: np.ndarray, n: int, top: int, side: int, level: float) -> float:
    k = top + side
    while 1 < k < n - 2 and _smoothed(y, k) > level:
        k += side
    inner, outer = _smoothed(y, k - side), _smoothed(y, k)
    return x[k - side] + (x[k] - x[k - side]) * (inner - level) / (inner - outer)


@kernel
def _summit(work: np.ndarray, degree: int) -> float:
    """The maximum of the fitted polynomial that lies uphill of its centre."""
    u = 0.0
    for _ in range(12):
        _value, slope, bend = _derivatives(work, degree, u)
        step = min(max(-slope / bend, -0.2), 0.2) if bend < 0 else np.copysign(0.2, slope)
        u += step
        if abs(step) < 1e-4:
            return u
    return np.nan


@kernel
def _derivatives(work: np.ndarray, degree: int, u: float) -> tuple[float, float, float]:
    value, slope, bend = 0.0, 0.0, 0.0
    for j in range(degree, -1, -1):
        value, slope, bend = value * u + work[5, j], slope * u + value, bend * u + 2 * slope
    return value, slope, bend


@vector_kernel
def _local_fit(
    x: np.ndarray,
    y: np.ndarray,
    n: int,
    near: int,
    centre: float,
    reach: float,
    degree: int,
    work: np.ndarray,
) -> bool:
    """Put in `work[5]` the polynomial in `u = (x - centre) / reach` that fits with weights `1 - u**2`.

    Weights that fade make the result change smoothly as points enter the window. False with too few points.
    """
    k = near
    while k > 0 and x[k - 1] > centre - reach:
        k -= 1
    m0 = m1 = m2 = m3 = m4 = m5 = m6 = m7 = m8 = b0 = b1 = b2 = b3 = b4 = 0.0
    points, scale = 0, 1 / reach
    while k < n and x[k] < centre + reach:
        u = (x[k] - centre) * scale
        u2 = u * u
        w = max(1 - u2, 0.0)
        points += w > 0.02
        w2, w4, w6, wy = w * u2, w * u2 * u2, w * u2 * u2 * u2, w * y[k]
        m0, m1, m2, m3, m4 = m0 + w, m1 + w * u, m2 + w2, m3 + w2 * u, m4 + w4
        m5, m6, m7, m8 = m5 + w4 * u, m6 + w6, m7 + w6 * u, m8 + w6 * u2
        b0, b1, b2, b3, b4 = b0 + wy, b1 + wy * u, b2 + wy * u2, b3 + wy * u2 * u, b4 + wy * u2 * u2
        k += 1
    if points <= degree:
        return False
    moments, sums = (m0, m1, m2, m3, m4, m5, m6, m7, m8), (b0, b1, b2, b3, b4)
    for r in range(5):  # of fixed size, so that the loops unroll; unused terms get rows of the identity
        for c in range(r, 5):
            work[r, c] = moments[r + c] if c <= degree else (1.0 if r == c else 0.0)
        work[r, 5] = sums[r] if r <= degree else 0.0
    for pivot in range(5):
        work[pivot, 6] = 1 / work[pivot, pivot]
        for r in range(pivot + 1, 5):
            factor = work[pivot, r] * work[pivot, 6]
            for c in range(r, 6):
                work[r, c] -= factor * work[pivot, c]
    for r in range(4, -1, -1):
        total = work[r, 5]
        for c in range(r + 1, 5):
            total -= work[r, c] * work[5, c]
        work[5, r] = total * work[r, 6]
    return True
