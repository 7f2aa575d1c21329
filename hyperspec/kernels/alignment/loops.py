"""The pixel loops of alignment."""

import numpy as np

from hyperspec.kernels.jit import inline, kernel, vector_kernel

_INTERPOLATION_POINTS = 6


@inline
def _or(value: float, fallback: float) -> float:
    return value if abs(value) < np.inf else fallback


@kernel
def despeckled_bins(frame: np.ndarray, binning: int, limit: float) -> np.ndarray:
    """For each bin: the sum of its finite pixels, their number, and their distance from their medians.

    A pixel that lies far from the median of itself and its four diagonal neighbours counts as that median.
    This removes hot pixels, clusters of up to 2 x 2, and bad rows and columns. Far is beyond `limit`, plus
    what the neighbours differ by.
    """
    ny, nx = frame.shape
    height, width = ny // binning, nx // binning
    out = np.zeros((3, height, width), np.float32)
    lines = np.zeros((3, nx), np.float32)
    totals, counts, misses = lines[0, 1:-1], lines[1, 1:-1], lines[2, 1:-1]
    zero, one, far = np.float32(0), np.float32(1), np.float32(limit)
    for row in range(height):
        lines[:] = 0
        for y in range(max(row * binning, 1), min((row + 1) * binning, ny - 1)):
            centre = frame[y, 1:-1]
            nw, ne, sw, se = frame[y - 1, :-2], frame[y - 1, 2:], frame[y + 1, :-2], frame[y + 1, 2:]
            for x in range(nx - 2):
                value = centre[x]
                a, b, c, d = _or(nw[x], value), _or(ne[x], value), _or(sw[x], value), _or(se[x], value)
                p, q = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))  # the middle two
                median = max(min(p, q), min(max(p, q), value))
                miss, known = abs(value - median), abs(value) < np.inf
                usual = miss <= far + np.float32(3) * abs(p - q)
                totals[x] += (value if usual else median) if known else zero
                counts[x] += one if known else zero
                misses[x] += (miss if usual else far) if known else zero
        for layer in range(3):
            for offset in range(binning):
                for column in range(width):
                    out[layer, row, column] += lines[layer, column * binning + offset]
    return out


@kernel
def lagrange_taps(size: int, shift: float, scale: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a line that is magnified about its middle and then moved: where each point's taps begin, and the
    taps (tap, point) of its value and of its slope."""
    first = np.empty(size, np.int64)
    values = np.empty((_INTERPOLATION_POINTS, size), np.float32)
    slopes = np.empty((_INTERPOLATION_POINTS, size), np.float32)
    middle = (size - 1) / 2
    for point in range(size):
        source = middle + (point - middle - shift) / scale
        first[point] = int(np.floor(source)) - _INTERPOLATION_POINTS // 2 + 1
        for tap in range(_INTERPOLATION_POINTS):
            if point and scale == 1:
                values[tap, point], slopes[tap, point] = values[tap, 0], slopes[tap, 0]
                first[point] = first[0] + point
                continue
            value, slope, divisor = 1.0, 0.0, 1.0
            for other in range(_INTERPOLATION_POINTS):
                if other != tap:
                    distance = source - first[point] - other
                    value, slope, divisor = (
                        value * distance,
                        slope * distance + value,
                        divisor * (tap - other),
                    )
            values[tap, point], slopes[tap, point] = value / divisor, slope / divisor / scale
    return first, values, slopes


@vector_kernel
def resample(
    image: np.ndarray, first_y: np.ndarray, taps_y: np.ndarray, first_x: np.ndarray, taps_x: np.ndarray
) -> np.ndarray:
    """`sum(taps_y[j, y] * taps_x[i, x] * image[first_y[y] + j, first_x[x] + i])`. The borders repeat."""
    height, width = image.shape
    out = np.zeros((first_y.size, first_x.size), np.float32)
    before = max(-first_x[0], 0)
    line = np.empty(before + max(first_x[-1] + len(taps_x), width), np.float32)
    inside = line[before : before + width]
    # Runs of neighbours whose sources are neighbours too, since only those loops vectorise.
    ends = np.empty(first_x.size + 1, np.int64)
    ends[0], runs = 0, 0
    for x in range(1, first_x.size + 1):
        if x == first_x.size or first_x[x] != first_x[x - 1] + 1:
            runs += 1
            ends[runs] = x
    for y in range(first_y.size):
        inside[:] = 0
        for j in range(len(taps_y)):
            source, tap = image[min(max(first_y[y] + j, 0), height - 1)], taps_y[j, y]
            for x in range(width):
                inside[x] += tap * source[x]
        line[:before] = inside[0]
        line[before + width :] = inside[-1]
        if 4 * runs > first_x.size:
            for i in range(len(taps_x)):
                for x in range(first_x.size):
                    out[y, x] += taps_x[i, x] * line[np.uint64(before + first_x[x] + i)]
            continue
        for run in range(runs):
            start, stop = ends[run], ends[run + 1]
            row = out[y, start:stop]
            for i in range(len(taps_x)):
                source, taps = line[before + first_x[start] + i :], taps_x[i, start:stop]
                for x in range(row.size):
                    row[x] += taps[x] * source[x]
    return out


@vector_kernel
def block_products(images: np.ndarray, weight: np.ndarray, side: int) -> np.ndarray:
    """The weighted sums of the products of each two images, in each of `side` by `side` blocks."""
    count, height, width = images.shape
    out = np.zeros((side, side, count, count))
    columns, weighted = np.empty((count, count, width), np.float32), np.empty(width, np.float32)
    for band in range(side):
        columns[:] = 0
        for y in range(band * height // side, (band + 1) * height // side):
            for i in range(count):
                for x in range(width):
                    weighted[x] = weight[y, x] * images[i, y, x]
                for j in range(i + 1):
                    sums, other = columns[i, j], images[j, y]
                    for x in range(width):
                        sums[x] += weighted[x] * other[x]
        for i in range(count):
            for j in range(i + 1):
                for block in range(side):
                    total = 0.0
                    for value in columns[i, j, block * width // side : (block + 1) * width // side]:
                        total += value
                    out[band, block, i, j] = out[band, block, j, i] = total
    return out
