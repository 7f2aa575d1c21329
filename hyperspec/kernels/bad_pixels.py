"""Finds the pixels of a frame that stand alone against their neighbours, and mends them."""

import numpy as np

from hyperspec.kernels.jit import inline, kernel, vector_kernel
from hyperspec.kernels.noise import value_of_rank

SOUND, OUTLIER, DEAD = 0, 1, 2
"""What `find_bad_pixels` says of a pixel. A dead one holds zero or no number."""

_SHARPNESS = 2.0  # an outlier passes its neighbours by so many times their own spread
_ALIVE_SHARE = 0.75  # of a dead pixel's neighbours; fewer mean the rim of an area without data
_NOISE_REACH = 4  # pixels to each side
_NOISE_CLIP = 4.0  # steps of more than so many mean steps are not noise
_QUICK_CLIP = 3.0  # lower, so that the quick look finds no more noise than the close one would
_SIGMA_PER_STEP = 0.886  # of white noise: sqrt(pi) / 2


def find_bad_pixels(frame: np.ndarray, threshold: float, reach: int) -> np.ndarray:
    """`SOUND`, `OUTLIER` or `DEAD` for each pixel, judged by the eight that lie `reach` pixels away."""
    kinds = np.empty(frame.shape, np.uint8)
    padded = np.pad(frame.astype(np.float32, copy=False), reach, constant_values=np.nan)
    _mark_suspects(padded, reach, kinds)
    _clear_plain_noise(padded, reach, threshold, np.flatnonzero(kinds == OUTLIER), kinds)
    inside = padded[reach:-reach, reach:-reach]
    _confirm(inside, reach, threshold, smallest_step(frame), np.flatnonzero(kinds != SOUND), kinds)
    return kinds


def mended(frame: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """A copy in which each `bad` pixel is the median of the nearest sound ones."""
    out = np.array(frame, order="C")
    _fill(out, np.flatnonzero(bad), np.ascontiguousarray(bad))
    return out


def smallest_step(frame: np.ndarray) -> float:
    """Sparse counts are mostly equal, and their noise is no less than one count."""
    steps = np.abs(np.diff(frame[:: max(len(frame) // 64, 1)].astype(np.float32)))
    steps = steps[steps > 0]
    return float(steps.min()) if steps.size else np.inf


@inline
def _two_highest(first: np.float32, second: np.float32, value: np.float32) -> tuple[np.float32, np.float32]:
    lower = first if value > first else value
    return value if value > first else first, lower if lower > second else second


@kernel
def _mark_suspects(padded: np.ndarray, reach: int, kinds: np.ndarray) -> None:
    """A quick look at every pixel. The most extreme neighbour does not count, as zingers come in pairs."""
    height, width = kinds.shape
    lowest = np.float32(-np.inf)
    for y in range(height):
        above, row, below = padded[y], padded[y + reach], padded[y + 2 * reach]
        a, b, c = above[:width], above[reach:], above[2 * reach :]
        d, centre, e = row[:width], row[reach:], row[2 * reach :]
        f, g, h = below[:width], below[reach:], below[2 * reach :]
        out = kinds[y]
        for x in range(width):
            top = high = bottom = low = lowest
            for other in (a[x], b[x], c[x], d[x], e[x], f[x], g[x], h[x]):
                top, high = _two_highest(top, high, other)
                bottom, low = _two_highest(bottom, low, -other)
            value, margin = centre[x], np.float32(_SHARPNESS) * (high + low)
            stands_out = (value > high + margin) | (-value > low + margin)
            is_dead = (value == 0) | (value - value != 0)
            has_company = (high > lowest) & ((high != 0) | (low != 0))
            out[x] = DEAD * has_company if is_dead else OUTLIER * stands_out


@vector_kernel
def _clear_plain_noise(
    padded: np.ndarray, reach: int, threshold: float, places: np.ndarray, kinds: np.ndarray
) -> None:
    """Most suspects are noise, which a quick look at the steps around them shows. The rest stay suspects."""
    height, width = kinds.shape
    side = 2 * _NOISE_REACH
    for place in places:
        y, x = divmod(place, width)
        if not (_NOISE_REACH <= y < height - _NOISE_REACH and _NOISE_REACH <= x < width - _NOISE_REACH):
            continue
        value, farthest = padded[y + reach, x + reach], np.float32(0)
        # The median of eight lies within the range of any five of them.
        for j, i in ((0, 0), (0, 1), (0, 2), (1, 0), (1, 2)):
            miss = abs(value - padded[y + j * reach, x + i * reach])
            farthest = max(farthest, miss if miss < np.inf else np.float32(np.inf))
        needed = np.float32(farthest / threshold / _SIGMA_PER_STEP)
        cap, total = np.float32(_QUICK_CLIP) * needed, np.float32(0)
        top, left = y + reach - _NOISE_REACH, x + reach - _NOISE_REACH
        for j in range(top, top + side):
            upper, lower = padded[j, left:], padded[j + reach, left:]
            for i in range(side):
                step = abs(lower[i] - upper[i])
                total += cap if step > cap else step  # a NaN stays one, and clears nothing
        if total > needed * side**2:
            kinds[y, x] = SOUND


@kernel
def _confirm(
    frame: np.ndarray, reach: int, threshold: float, least_noise: float, places: np.ndarray, kinds: np.ndarray
) -> None:
    """Clear the suspects that the noise around them explains."""
    height, width = frame.shape
    near, steps = np.empty(8), np.empty((2 * _NOISE_REACH + 1) ** 2)
    for place in places:
        y, x = divmod(place, width)
        value, dead = frame[y, x], kinds[y, x] == DEAD
        inside = alive = 0
        for j in range(y - reach, y + reach + 1, reach):
            for i in range(x - reach, x + reach + 1, reach):
                if 0 <= j < height and 0 <= i < width and (j != y or i != x):
                    inside += 1
                    if np.isfinite(frame[j, i]) and not (value == 0 and frame[j, i] == 0):
                        near[alive] = frame[j, i]
                        alive += 1
        if alive == 0 or (dead and alive < _ALIVE_SHARE * inside):
            kinds[y, x] = SOUND
        elif np.isfinite(value):
            allowed = abs(value - value_of_rank(near[:alive], alive // 2)) / threshold
            # Scanned frames are noisier from line to line than along a line, so both ways count.
            if (
                allowed <= least_noise
                or allowed <= _noise_around(frame, y, x, reach, 0, steps)
                or allowed <= _noise_around(frame, y, x, 0, reach, steps)
            ):
                kinds[y, x] = SOUND


@kernel
def _noise_around(frame: np.ndarray, y: int, x: int, down: int, right: int, steps: np.ndarray) -> float:
    """A standard deviation, from the steps between pixels near (y, x) without those of other bad pixels."""
    count, skip_zeros = 0, frame[y, x] == 0
    for j in range(max(y - _NOISE_REACH, 0), min(y + _NOISE_REACH + 1, frame.shape[0]) - down):
        for i in range(max(x - _NOISE_REACH, 0), min(x + _NOISE_REACH + 1, frame.shape[1]) - right):
            one, other = frame[j, i], frame[j + down, i + right]
            if np.isfinite(one - other) and not (skip_zeros and (one == 0 or other == 0)):
                steps[count] = abs(one - other)
                count += 1
    mean = np.inf
    for _ in range(4):
        total, used = 0.0, 0
        for k in range(count):
            if steps[k] <= _NOISE_CLIP * mean:
                total += steps[k]
                used += 1
        last, mean = mean, total / max(used, 1)
        if mean == last:
            break
    return _SIGMA_PER_STEP * mean


@kernel
def _fill(frame: np.ndarray, places: np.ndarray, bad: np.ndarray) -> None:
    height, width = frame.shape
    near = np.empty(25)
    for place in places:
        y, x = divmod(place, width)
        for reach in (1, 2):
            count = 0
            for j in range(max(y - reach, 0), min(y + reach + 1, height)):
                for i in range(max(x - reach, 0), min(x + reach + 1, width)):
                    if not bad[j, i] and np.isfinite(frame[j, i]):
                        near[count] = frame[j, i]
                        count += 1
            if count:
                lower = value_of_rank(near[:count], (count - 1) // 2)
                frame[y, x] = (lower + value_of_rank(near[:count], count // 2)) / 2
                break
