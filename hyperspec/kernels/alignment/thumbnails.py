"""Small, despeckled copies of frames, each with a weight for every pixel."""

import numpy as np

from hyperspec.kernels.alignment.images import blur, halve, quantile, sum_pairs, weighted_mean
from hyperspec.kernels.alignment.loops import despeckled_bins

_OUTLIER_SIGMAS = 7.0
_NOISY = 2.5  # times the usual noise, beyond which a pixel's weight falls, as behind a grid bar
_NOISELESS = 3e-4  # of the contrast
_LEAST_KNOWN = 0.05  # share of a frame


def thumbnail_side(side: int, binning: int) -> int:
    """The binned length, cut to one whose Fourier transform is fast."""
    length = side // binning
    while length > 1 and 2310 ** length.bit_length() % length:  # 2310 is 2 * 3 * 5 * 7 * 11
        length -= 1
    return length


def make_thumbnails(frames: np.ndarray, binning: int) -> np.ndarray:
    """(frame, 2, y, x): each frame less its mean, and its weight from 0 to 1. A blank frame has no weight."""
    height, width = (thumbnail_side(side, binning) for side in frames.shape[1:])
    out = np.zeros((len(frames), 2, height, width), np.float32)
    for frame, thumbnail in zip(frames, out, strict=True):
        if (found := _thumbnail(np.ascontiguousarray(frame, np.float32), binning)) is not None:
            thumbnail[:] = [image[:height, :width] for image in found]
    return out


def _thumbnail(frame: np.ndarray, binning: int) -> tuple[np.ndarray, np.ndarray] | None:
    frame = _without_unrecorded_rows(frame)
    is_halved = binning % 2 == 0
    first_binning = binning // 2 if is_halved else binning
    pixel_noise = _pixel_noise(frame)
    sums, counts, misses = despeckled_bins(frame, first_binning, _OUTLIER_SIGMAS * pixel_noise)
    if counts.mean() < _LEAST_KNOWN * first_binning**2:
        return None
    level = np.float32(sums.sum(dtype=np.float64) / counts.sum(dtype=np.float64))
    image = _fill_holes(sums - level * counts, counts)
    if is_halved:
        image, counts, misses = halve(image), sum_pairs(counts), sum_pairs(misses)
    contrast = float(np.ptp(image))
    if not contrast > 1e-5 * abs(level):
        return None  # an even frame, in which only rounding would be matched
    # Single missing pixels cost nothing. The weight ends a little before a missing area does.
    known = blur(counts, 1.5)
    weight = np.clip(known * np.float32(3 / binning**2) - np.float32(1.8), 0, 1)
    if weight.any() and pixel_noise > _NOISELESS * contrast:  # else the misses are only the image's curvature
        noise = blur(misses, 1.5) / np.maximum(known, np.float32(1e-3))
        tolerated = np.float32(_NOISY * quantile(noise[weight > 0], 0.35) + 1e-3 * contrast)
        weight *= (tolerated / np.maximum(noise, tolerated)) ** 2
    weight = blur(weight, 1.0)
    return image - weighted_mean(image, weight), weight


def _without_unrecorded_rows(frame: np.ndarray) -> np.ndarray:
    """A scan that was stopped leaves rows of one value. Beside rows that have noise, they are no data."""
    if np.ptp(frame[0]) != 0 and np.ptp(frame[-1]) != 0:
        return frame
    is_even = np.ptp(frame, axis=1) == 0
    if is_even.all() or _pixel_noise(frame[~is_even]) == 0:
        return frame
    return np.where(is_even[:, None], np.float32(np.nan), frame)


def _pixel_noise(frame: np.ndarray) -> float:
    """A standard deviation, from second differences in a few rows."""
    rows = frame[:: max(len(frame) // 16, 1)]
    bends = np.abs(rows[:, 2::3] - 2 * rows[:, 1:-1:3] + rows[:, :-2:3])
    bends = bends[np.isfinite(bends)]
    return quantile(bends, 0.5) / (0.6745 * np.sqrt(6)) if bends.size else 0.0


def _fill_holes(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Means of the bins. Empty ones take the level around them, or else 0, so that they add no edges."""
    image = sums / np.maximum(counts, np.float32(1))
    if counts[1:-1, 1:-1].min() == 0:
        around = blur(sums, 1.5) / np.maximum(blur(counts, 1.5), np.float32(1e-3))
        return np.where(counts > 0, image, around)
    image[0], image[-1] = image[1], image[-2]  # the outermost pixels have no neighbours to be judged by
    image[:, 0], image[:, -1] = image[:, 1], image[:, -2]
    return image
