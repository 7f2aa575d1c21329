"""The size, position and white line of an absorption edge, in each column of (point, pixel) values.

The axis ascends. Polynomials are (term, pixel), in powers of the axis.
"""

import numpy as np

from hyperspec.kernels.jit import inline, inner_kernel, kernel, vector_kernel

OK, NO_EDGE, NOT_FOUND, MISSING = 1, 2, 3, 4
LOCAL_FIT_PARTS = 3  # the centre, reach and degree of the fit that gave a result

_LANES = 64  # pixels whose spectra stay in the cache together
_TILE_WIDTH = _LANES + 8  # a power of two would put a whole spectrum in a few cache sets
_FLANK = 0.25  # the edge is fitted where the spectrum is this near to the level
_DIP = 0.4  # of a white line's least height: a rise by this much after a dip is a second peak
_PEAK_REACH = 1.7  # the white line is fitted over this many half widths each way
_TWO_POINTS = 0.52  # of their distance: a fit that reaches so far from their middle just holds both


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
    local: np.ndarray,
) -> np.ndarray:
    """Where each normalised spectrum whose status is OK rises through `level`, from `first` to `last`.

    `local` is (pixel, LOCAL_FIT_PARTS), and gets the fit behind each result. It may have no rows.
    """
    energies = np.full(values.shape[1], np.nan)
    tile, filled = np.zeros((axis.size, _TILE_WIDTH)), np.zeros((axis.size, _TILE_WIDTH))
    scan, work = np.empty((5, _LANES)), np.empty((6, 10))
    for start in range(0, values.shape[1], _LANES):
        if not (status[start : start + _LANES] == OK).any():
            continue
        gaps = _normalise(values, axis, pre, rise, start, tile, scan)
        whole = filled if gaps else tile
        if gaps:
            _bridge(tile, first, last, status[start : start + _LANES], filled)
        _find_rises(whole, first, last, level, scan)
        for pixel in range(start, min(start + _LANES, values.shape[1])):
            if status[pixel] == OK:
                lane = pixel - start
                below = int(scan[0, lane])
                energies[pixel] = _crossing(axis, tile[:, lane], whole[:, lane], below, level, work)
                if np.isnan(energies[pixel]):
                    status[pixel] = NOT_FOUND
                _note_fit(work, local, pixel)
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
    least: np.ndarray,
    status: np.ndarray,
    local: np.ndarray,
) -> np.ndarray:
    """(2, pixel): the position and height of each normalised spectrum's top, from `first` to `last`.

    `width` is the reach of the fit to each side, or 0 to follow the peak. A top must stand `least` above
    the valleys on both its sides. `local` is as in `edge_energies`.
    """
    peaks = np.full((2, values.shape[1]), np.nan)
    tile, filled = np.zeros((axis.size, _TILE_WIDTH)), np.zeros((axis.size, _TILE_WIDTH))
    scan, work = np.empty((5, _LANES)), np.empty((6, 10))
    low, high = max(first, 1), min(last, axis.size - 2)
    for start in range(0, values.shape[1], _LANES):
        if not (status[start : start + _LANES] == OK).any():
            continue
        gaps = _normalise(values, axis, pre, rise, start, tile, scan)
        whole = filled if gaps else tile
        if gaps:
            _bridge(tile, first, last, status[start : start + _LANES], filled)
        _find_tops(whole, low, high, scan)
        for pixel in range(start, min(start + _LANES, values.shape[1])):
            if status[pixel] == OK:
                lane = pixel - start
                y, top, height = whole[:, lane], int(scan[0, lane]), scan[1, lane]
                left = _valley(y, low - 1, -1, height, scan[2, lane])
                base = max(left, _valley(y, high + 1, 1, height, scan[3, lane]))
                status[pixel] = NOT_FOUND  # a plateau, a slope that leaves the window, or noise
                if height - max(base, 0) > least[pixel] + 1e-6:
                    centre, height = _top(axis, tile[:, lane], y, top, base, least[pixel], width, work)
                    if axis[first] <= centre <= axis[last]:
                        peaks[0, pixel], peaks[1, pixel], status[pixel] = centre, height, OK
                    _note_fit(work, local, pixel)
    return peaks


@inline
def _note_fit(work: np.ndarray, local: np.ndarray, pixel: int) -> None:
    if len(local):
        for part in range(LOCAL_FIT_PARTS):
            local[pixel, part] = work[part, 7]


@inline
def _evaluate(polynomial: np.ndarray, start: int, stop: int, at: float, out: np.ndarray) -> None:
    top = polynomial[len(polynomial) - 1, start:stop]
    for i in range(top.size):
        out[i] = top[i]
    for j in range(len(polynomial) - 2, -1, -1):
        term = polynomial[j, start:stop]
        for i in range(term.size):
            out[i] = out[i] * at + term[i]


@inner_kernel
def _normalise(
    values: np.ndarray,
    axis: np.ndarray,
    pre: np.ndarray,
    rise: np.ndarray,
    start: int,
    tile: np.ndarray,
    spare: np.ndarray,
) -> int:
    """Fill the tile with the normalised spectra from `start` on. Returns the number of missing points."""
    stop, below, span, gaps = min(start + _LANES, values.shape[1]), spare[0], spare[1], 0
    for k in range(axis.size):
        _evaluate(pre, start, stop, axis[k], below)
        _evaluate(rise, start, stop, axis[k], span)
        row, out = values[k, start:stop], tile[k]
        for i in range(row.size):
            value = (row[i] - below[i]) / span[i]
            known = (span[i] > 0) & (abs(value) < np.inf)
            out[i] = value if known else np.nan
            gaps += not known
    return gaps


@inner_kernel
def _bridge(tile: np.ndarray, first: int, last: int, status: np.ndarray, out: np.ndarray) -> None:
    """Copy the tile with its gaps filled, to search in. A gap that could hide the feature sets the status."""
    for k in range(len(tile)):
        row, after, before, filled = tile[k], tile[min(k + 1, len(tile) - 1)], out[max(k - 1, 0)], out[k]
        for i in range(_LANES):
            left = before[i] if k else 0.0
            guess = left if np.isnan(after[i]) else (left + after[i]) / 2
            filled[i] = guess if np.isnan(row[i]) else row[i]
        if first <= k < last:
            for i in range(status.size):
                lost = np.isnan(row[i]) & np.isnan(after[i]) & (status[i] == OK)
                status[i] = MISSING if lost else status[i]


@inner_kernel
def _find_rises(tile: np.ndarray, first: int, last: int, level: float, scan: np.ndarray) -> None:
    """Put in `scan[0]` the point below each lane's main rise, or -1.

    It is the one that best parts low points from high ones before the top: noise and pre-peaks cross briefly.
    """
    below, candidate, total, lowest, highest = scan[0], scan[1], scan[2], scan[3], scan[4]
    for i in range(_LANES):
        below[i], candidate[i], total[i], lowest[i], highest[i] = -1.0, -1.0, 0.0, np.inf, level
    for k in range(first, last + 1):
        row = tile[k]
        for i in range(_LANES):
            y, best, before, summed = row[i], highest[i], candidate[i], total[i] + (row[i] - level)
            known, least = below[i], lowest[i]
            lower = (y < level) & (summed < least)
            below[i], highest[i] = before if y >= best else known, y if y >= best else best
            candidate[i], lowest[i], total[i] = k if lower else before, summed if lower else least, summed


@inner_kernel
def _find_tops(tile: np.ndarray, low: int, high: int, scan: np.ndarray) -> None:
    """Put in `scan` each smoothed lane's highest point, its value, and the lowest ones before and after."""
    top, height, left, right, lowest = scan[0], scan[1], scan[2], scan[3], scan[4]
    for i in range(_LANES):
        top[i], height[i], left[i], right[i], lowest[i] = low, -np.inf, np.inf, np.inf, np.inf
    for k in range(low, high + 1):
        before, row, after = tile[k - 1], tile[k], tile[k + 1]
        for i in range(_LANES):
            y = 0.25 * (before[i] + after[i]) + 0.5 * row[i]
            place, best, earlier, later, least = top[i], height[i], left[i], right[i], lowest[i]
            higher, least = y > best, y if y < least else least
            top[i], height[i], lowest[i] = k if higher else place, y if higher else best, least
            left[i], right[i] = least if higher else earlier, y if higher | (y < later) else later


@inner_kernel
def _crossing(
    x: np.ndarray, measured: np.ndarray, y: np.ndarray, below: int, level: float, work: np.ndarray
) -> float:
    """Where the spectrum passes `level` after the point `below`. `y` is `measured` without gaps."""
    if below < 0 or y[below + 1] < level:
        return np.nan
    centre = x[below] + (level - y[below]) * (x[below + 1] - x[below]) / (y[below + 1] - y[below])
    left, right = below, below + 1
    while left > 0 and abs(y[left] - level) < _FLANK:
        left -= 1
    while right < x.size - 1 and abs(y[right] - level) < _FLANK:
        right += 1
    reach = 1.3 * min(centre - x[left], x[right] - centre) + 0.5 * (x[below + 1] - x[below])
    if local_fit(x, measured, below, centre, reach, 3, work):
        u = 0.0
        for _ in range(4):
            value, slope, _bend = derivatives(work, u)
            u -= (value - level) / slope
        value, slope, _bend = derivatives(work, u)
        if slope > 0 and abs(u) < 0.5 and abs(value - level) < 1e-3:
            return centre + u * reach
    # The line between two points is a fit that just holds them, or those beside a gap.
    left, right = below - np.isnan(measured[below]), below + 1 + np.isnan(measured[below + 1])
    low, high = x[max(left, 0)], x[min(right, x.size - 1)]
    work[0, 7], work[1, 7], work[2, 7] = (low + high) / 2, _TWO_POINTS * (high - low), 1
    return centre


@inner_kernel
def _top(
    x: np.ndarray,
    measured: np.ndarray,
    y: np.ndarray,
    top: int,
    base: float,
    least: float,
    width: float,
    work: np.ndarray,
) -> tuple[float, float]:
    """The position and height of the peak around the point `top`. `y` is `measured` without gaps."""
    half = (_smoothed(y, top) + base) / 2
    left, left_dip = _falls_to(x, y, top, -1, half, _DIP * least)
    right, right_dip = _falls_to(x, y, top, 1, half, _DIP * least)
    spacing = max(x[top + 1] - x[top], x[top] - x[top - 1])
    reach = width
    if width == 0:
        middle, foot = (left + right) / 2, top
        while foot > 0 and y[foot] > 0.85 * base:  # below this lies the edge, which no quartic follows
            foot -= 1
        reach = min(_PEAK_REACH * (right - left) / 2, (middle + x[top]) / 2 - (x[foot] + x[foot + 1]) / 2)
        reach = min(reach, left_dip, right_dip)  # a fit over a doublet would put its top between the two
    centre, degree = x[top], 4
    if not local_fit(x, measured, top, centre, reach, degree, work):  # a peak of few points
        top += (y[top + 1] > max(y[top], y[top - 1])) - (y[top - 1] > max(y[top], y[top + 1]))
        centre, reach, degree = x[top], 1.5 * spacing, 2
        if not local_fit(x, measured, top, centre, reach, degree, work):
            return np.nan, np.nan
    u = summit(work)
    # Once more, now that the window can be centred.
    if degree == 4 and abs(u) < 1 and local_fit(x, measured, top, centre + u * reach, reach, degree, work):
        centre, u = centre + u * reach, summit(work)
    return (centre + u * reach, derivatives(work, u)[0]) if abs(u) < 1 else (np.nan, np.nan)


@inner_kernel
def _smoothed(y: np.ndarray, k: int) -> float:
    return 0.25 * (y[k - 1] + y[k + 1]) + 0.5 * y[k]


@inner_kernel
def _valley(y: np.ndarray, k: int, side: int, height: float, lowest: float) -> float:
    """`lowest`, or a lower level from `k` outward, before the spectrum rises above `height`."""
    while 0 < k < y.size - 1 and _smoothed(y, k) <= height:
        lowest = min(lowest, _smoothed(y, k))
        k += side
    return lowest


@inner_kernel
def _falls_to(
    x: np.ndarray, y: np.ndarray, top: int, side: int, level: float, rise: float
) -> tuple[float, float]:
    """Where a flank reaches `level`, and the distance to its first dip that a `rise` follows, or infinity."""
    k, lowest, dip = top + side, top, np.inf
    while 1 < k < y.size - 2 and _smoothed(y, k) > level:
        if _smoothed(y, k) < _smoothed(y, lowest):
            lowest = k
        elif _smoothed(y, k) > _smoothed(y, lowest) + rise and lowest != top:
            dip = min(dip, abs(x[lowest] - x[top]))
        k += side
    inner, outer = _smoothed(y, k - side), _smoothed(y, k)
    return x[k - side] + (x[k] - x[k - side]) * (inner - level) / (inner - outer), dip


@inner_kernel
def summit(work: np.ndarray) -> float:
    """The maximum of the fitted polynomial that lies uphill of its centre."""
    u = 0.0
    for _ in range(12):
        _value, slope, bend = derivatives(work, u)
        step = min(max(-slope / bend, -0.2), 0.2) if bend < 0 else np.copysign(0.2, slope)
        u += step
        if abs(step) < 1e-4:
            return u
    return np.nan


@inner_kernel
def derivatives(work: np.ndarray, u: float) -> tuple[float, float, float]:
    value, slope, bend = 0.0, 0.0, 0.0
    for j in range(4, -1, -1):
        value, slope, bend = value * u + work[5, j], slope * u + value, bend * u + 2 * slope
    return value, slope, bend


@inner_kernel
def local_fit(
    x: np.ndarray, y: np.ndarray, near: int, centre: float, reach: float, degree: int, work: np.ndarray
) -> bool:
    """Put in `work[5]` the polynomial in `u = (x - centre) / reach` that fits with weights `1 - u**2`.

    Weights that fade make the result change smoothly as points enter the window. False with too few points.
    `work` also keeps the eliminated normal equations, and in its column 7 the centre, reach and degree.
    """
    k = near
    while k > 0 and x[k - 1] > centre - reach:
        k -= 1
    m0 = m1 = m2 = m3 = m4 = m5 = m6 = m7 = m8 = b0 = b1 = b2 = b3 = b4 = 0.0
    points, scale = 0, 1 / reach
    while k < x.size and x[k] < centre + reach:
        u = (x[k] - centre) * scale
        u2 = u * u
        w, value = (0.0, 0.0) if np.isnan(y[k]) else (max(1 - u2, 0.0), y[k])
        points += w > 0.02
        w2, w4, w6, wy = w * u2, w * u2 * u2, w * u2 * u2 * u2, w * value
        m0, m1, m2, m3, m4 = m0 + w, m1 + w * u, m2 + w2, m3 + w2 * u, m4 + w4
        m5, m6, m7, m8 = m5 + w4 * u, m6 + w6, m7 + w6 * u, m8 + w6 * u2
        b0, b1, b2, b3, b4 = b0 + wy, b1 + wy * u, b2 + wy * u2, b3 + wy * u2 * u, b4 + wy * u2 * u2
        k += 1
    if points <= degree:
        return False
    work[0, 7], work[1, 7], work[2, 7] = centre, reach, degree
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
