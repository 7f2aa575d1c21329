"""Local maxima with their prominences and widths as SciPy defines them, judged against the noise."""

import math

import numpy as np

from hyperspec.kernels.jit import kernel
from hyperspec.kernels.noise import correlated_noise, noise_at_lag, value_of_rank
from hyperspec.kernels.rows import gather_finite

COLUMNS = ("position", "centroid", "height", "width", "area", "prominence", "snr")
_POSITION, _CENTROID, _HEIGHT, _WIDTH, _AREA, _PROMINENCE, _SNR, _COLUMN_COUNT = range(8)
_NEARBY = (32, 96)  # points on each side that give the local noise
_AREA_WIDTHS = 5


@kernel
def _unpadded(y: np.ndarray) -> tuple[int, int]:
    """The range without constant ends, such as the zeros behind a filter, which have no noise."""
    first, end = 0, y.size
    while first < end - 3 and y[first] == y[first + 2] == y[first + 1]:
        first += 1
    while first < end - 3 and y[end - 1] == y[end - 3] == y[end - 2]:
        end -= 1
    return first, end


@kernel
def _local_maxima(y: np.ndarray, tops: np.ndarray) -> int:
    count, rise = 0, -1
    for i in range(1, y.size):
        if y[i] > y[i - 1]:
            rise = i
        elif y[i] < y[i - 1] and rise >= 0:
            tops[count] = (rise + i - 1) // 2
            count, rise = count + 1, -1
    return count


@kernel
def _bases(y: np.ndarray, direction: int, bases: np.ndarray, stack: np.ndarray) -> None:
    """For each point, the lowest value between it and the last higher one, going in `direction`."""
    depth = 0
    for count in range(y.size):
        i = count if direction > 0 else y.size - 1 - count
        lowest = y[i]
        while depth > 0 and y[stack[depth - 1]] <= y[i]:
            depth -= 1
            lowest = min(lowest, bases[stack[depth]])
        bases[i], stack[depth] = lowest, i
        depth += 1


@kernel
def _thin_out(x: np.ndarray, y: np.ndarray, tops: np.ndarray, distance: float, kept: np.ndarray) -> None:
    """From the highest down, each kept maximum removes those nearer than `distance`."""
    depths = np.empty(tops.size)
    for k in range(tops.size):
        depths[k] = -y[tops[k]]
    for k in np.argsort(depths):
        for direction in (-1, 1):
            other = k + direction
            while kept[k] and 0 <= other < tops.size and abs(x[tops[other]] - x[tops[k]]) < distance:
                kept[other] = False
                other += direction


@kernel
def _crossing(x: np.ndarray, y: np.ndarray, top: int, level: float, direction: int) -> float:
    i = top + direction
    while 0 < i < y.size - 1 and y[i] > level:
        i += direction
    return x[i] + (x[i - direction] - x[i]) * (level - y[i]) / (y[i - direction] - y[i])


@kernel
def _foot(x: np.ndarray, y: np.ndarray, top: int, neighbour: int, reach: float) -> tuple[int, float]:
    """Where a peak's area ends, towards `neighbour` (a peak or an end), and the signal's level there."""
    direction = 1 if neighbour > top else -1
    i = valley = top + direction
    while i != neighbour and abs(x[i + direction] - x[top]) <= 2 * reach:
        i += direction
        valley = i if y[i] < y[valley] else valley
    end = valley if i == neighbour and 0 < i < y.size - 1 else i
    while abs(x[end] - x[top]) > reach and end != top + direction:
        end -= direction
    half = min(abs(end - top) // 8, end, y.size - 1 - end)
    total = 0.0
    for j in range(end - half, end + half + 1):
        total += y[j]
    return end, total / (2 * half + 1)


@kernel
def _describe(x: np.ndarray, y: np.ndarray, top: int, before: int, after: int, row: np.ndarray) -> None:
    """Fill in the centroid and the area, from the width and prominence in `row`."""
    first, low = _foot(x, y, top, before, _AREA_WIDTHS * row[_WIDTH])
    last, high = _foot(x, y, top, after, _AREA_WIDTHS * row[_WIDTH])
    area, mass, moment = -(low + high) / 2 * (x[last] - x[first]), 0.0, 0.0
    level = max(y[top] - row[_PROMINENCE] / 2, low, high)
    for i in range(first, last):
        area += (y[i] + y[i + 1]) / 2 * (x[i + 1] - x[i])
        if i > first and abs(x[i] - x[top]) <= 2 * row[_WIDTH]:
            share = max(y[i] - level, 0.0) * (x[i + 1] - x[i - 1])
            mass, moment = mass + share, moment + share * (x[i] - x[top])
    row[_CENTROID], row[_AREA] = x[top] + (moment / mass if mass > 0 else 0.0), area


@kernel
def search_spectra(
    axis: np.ndarray,
    spectra: np.ndarray,
    limits: np.ndarray,
    distance: float,
    given_noise: float,
    thresholds: np.ndarray,
    rows: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find peaks on an ascending axis.

    `limits` holds the least and greatest height, prominence and width. Each row of `thresholds` is a further
    least prominence and signal-to-noise ratio, the mildest first. Returns `COLUMNS` for the `rows` most
    prominent peaks, the count at each threshold, and the noise, which is NaN where there is no data.
    """
    size = axis.size
    table = np.full((len(spectra), rows, _COLUMN_COUNT), np.nan)
    counts, noises = np.zeros((len(spectra), len(thresholds)), np.int64), np.full(len(spectra), np.nan)
    all_x, all_y, scratch = np.empty(size), np.empty(size), np.empty(size)
    left, right, found = np.empty(size), np.empty(size), np.empty((size, _COLUMN_COUNT))
    tops, stack, kept = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.bool_)
    for n in range(len(spectra)):
        used = gather_finite(axis, spectra[n], all_x, all_y)
        x, y, varies = all_x[:used], all_y[:used], False
        for i in range(used):
            varies |= y[i] != y[0]
        if used < 3 or not varies:
            continue
        maxima = _local_maxima(y, tops)
        first, end = _unpadded(y) if maxima >= 8 else (0, used)
        noise, lag = (given_noise, 0) if given_noise > 0 else correlated_noise(y[first:end], maxima, scratch)
        noises[n], count = noise, 0
        for k in range(maxima):
            kept[k] = limits[0, 0] <= y[tops[k]] <= limits[0, 1]
        if distance > 0:
            _thin_out(x, y, tops[:maxima], distance, kept)
        for direction in (1, -1):
            _bases(y, direction, left if direction > 0 else right, stack)
        for k in range(maxima):
            top = tops[k]
            prominence, nearby = y[top] - max(left[top], right[top]), noise
            least = max(limits[1, 0], thresholds[0, 0], thresholds[0, 1] * noise)
            if not (kept[k] and least <= prominence <= limits[1, 1]):
                continue
            for half in _NEARBY:  # counting noise is larger on a peak or a high background
                if lag > 0:
                    start = max(min(top - half * lag, end - 2 * half * lag), first)
                    nearby = max(
                        nearby, noise_at_lag(y[start : min(start + 2 * half * lag, end)], lag, scratch)
                    )
            width, level = 0.0, y[top] - prominence / 2
            for direction in (1, -1):
                width += direction * _crossing(x, y, top, level, direction)
            if prominence >= thresholds[0, 1] * nearby and limits[2, 0] <= width <= limits[2, 1]:
                row = found[count]
                row[_POSITION], row[_HEIGHT], row[_WIDTH] = x[top], y[top], width
                row[_PROMINENCE], row[_SNR], tops[count] = prominence, prominence / nearby, top
                count += 1
                for t in range(len(thresholds)):
                    counts[n, t] += prominence >= max(thresholds[t, 0], thresholds[t, 1] * nearby)
        if rows > 0:
            _tabulate(x, y, tops[:count], found, table[n], scratch)
    return table, counts, noises


@kernel
def _tabulate(
    x: np.ndarray, y: np.ndarray, tops: np.ndarray, found: np.ndarray, table: np.ndarray, scratch: np.ndarray
) -> None:
    cut, spare, filled = -math.inf, len(table), 0
    if tops.size > len(table):
        for k in range(tops.size):
            scratch[k] = found[k, _PROMINENCE]
        cut = value_of_rank(scratch[: tops.size], tops.size - len(table))
        for k in range(tops.size):
            spare -= found[k, _PROMINENCE] > cut
    for k in range(tops.size):
        if found[k, _PROMINENCE] > cut or (found[k, _PROMINENCE] == cut and spare > 0):
            spare -= found[k, _PROMINENCE] == cut
            before, after = tops[k - 1] if k else 0, tops[k + 1] if k + 1 < tops.size else y.size - 1
            _describe(x, y, tops[k], before, after, found[k])
            for column in range(_COLUMN_COUNT):
                table[filled, column] = found[k, column]
            filled += 1
