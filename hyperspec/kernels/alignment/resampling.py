"""Move full frames back, bilinearly: a shift and a magnification in one resampling."""

import numpy as np

from hyperspec.kernels.frames import shift_back
from hyperspec.kernels.jit import kernel


def move_back(frames: np.ndarray, shifts: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Pixel `p` of a result is its frame at `middle + shift + scale * (p - middle)`, and NaN outside it."""
    out = np.empty_like(frames)
    for k, (frame, shift, scale) in enumerate(zip(frames, shifts, scales, strict=True)):
        if scale == 1:
            shift_back(frames[k : k + 1], np.array([shift], np.float64), out[k : k + 1])
            continue
        along_y = _sources(frame.shape[0], shift[0], scale, frames.dtype)
        along_x = _sources(frame.shape[1], shift[1], scale, frames.dtype)
        _interpolate(frame, *along_y, *along_x, out[k])
    return out


def covered_range(size: int, shifts: np.ndarray, scales: np.ndarray) -> tuple[int, int]:
    """The start and stop of the pixels along one side that `move_back` fills in every frame."""
    middle = (size - 1) / 2
    first, last = (middle + (end - middle - shifts) / scales for end in (0, size - 1))
    return max(int(np.ceil(first.max())), 0), min(int(np.floor(last.min())) + 1, size)


def _sources(
    size: int, shift: float, scale: float, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pixel, the two that it lies between, and its share of the way: NaN outside the frame."""
    middle = (size - 1) / 2
    source = (middle + shift + scale * (np.arange(size) - middle)).round(9)  # a whole number must stay one
    inside = (source >= 0) & (source <= size - 1)
    lower, upper = (end(np.where(inside, source, 0)).astype(np.uint32) for end in (np.floor, np.ceil))
    return lower, upper, np.where(inside, source % 1, np.nan).astype(dtype)


@kernel
def _interpolate(
    frame: np.ndarray,
    above: np.ndarray,
    below: np.ndarray,
    share_y: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    share_x: np.ndarray,
    out: np.ndarray,
) -> None:
    line = np.empty(frame.shape[1], frame.dtype)
    for y in range(out.shape[0]):
        upper, lower, row = frame[above[y]], frame[below[y]], out[y]
        for x in range(line.size):
            line[x] = upper[x] + share_y[y] * (lower[x] - upper[x])
        for x in range(row.size):
            row[x] = line[left[x]] + share_x[x] * (line[right[x]] - line[left[x]])
