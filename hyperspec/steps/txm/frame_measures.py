"""A few numbers for each frame that drift hardly changes, by which frames are compared."""

import functools
import math

import numpy as np

from hyperspec.kernels.bad_pixels import SOUND, find_bad_pixels, mended, smallest_step

MEASURES = np.dtype(
    [
        ("level", float),  # -ln of the brightest parts; NaN if the frame is empty
        ("counts", float),  # the brightest parts, in smallest steps between pixels
        ("contrast", float),  # how much darker than those the frame is on average, in the same units
        ("strip_level", float, 4),  # `level` in each of four strips of rows
        ("missing", float, 2),  # the shares of rows and of columns at the frame's ends that hold no data
        ("fine", float, 2),  # the power of short steps along y and along x, without that of noise
        ("fine_error", float, 2),
        ("coarse", float, 2),  # and that of long steps
    ]
)
MEASURE_COUNT = MEASURES.itemsize // 8

_DETAIL_SIDE, _LEVEL_SIDE = 256, 32  # frames are binned to no fewer pixels a side
_BRIGHTEST = 0.9  # quantile
_DARKEST = 0.01  # of the brightest parts: below it, a logarithm shows only noise
_LIT = 0.2  # of the flat's brightest parts
_FINE_STEP, _COARSE_STEP = 1, 12  # binned pixels
_NOISE_LENGTH = 2  # binned pixels, over which noise is no longer correlated
_ZINGER_THRESHOLD = 8.0
_DENSE = 0.5  # share of pixels above zero, below which empty lines are to be expected
_LARGEST_EXPONENT = 30.0


def measure_frames(
    frames: np.ndarray,
    gains: np.ndarray,
    flats: np.ndarray | None = None,
    darks: np.ndarray | None = None,
    *,
    base: float | None,
) -> np.ndarray:
    """`MEASURES` as a row for each frame. `base` is that of frames that hold absorbance."""
    rows = np.full((len(frames), MEASURE_COUNT), np.nan)
    binning = max(min(frames.shape[1:]) // _DETAIL_SIDE, 1)
    with np.errstate(all="ignore"):
        for k, (frame, row) in enumerate(zip(frames, rows.view(MEASURES)[:, 0], strict=True)):
            row["missing"] = _missing_share(frame), _missing_share(frame.T)
            if base is not None:
                frame = np.exp((-math.log(base) * frame).clip(max=_LARGEST_EXPONENT))
            dark = 0.0 if darks is None else darks[k]
            image = _small(frame - dark, binning) * gains[k]
            if flats is not None:
                flat = _small(np.broadcast_to(flats[k] - np.float32(1) * dark, frame.shape), binning)
                image = np.where(flat > _LIT * _bright(flat[::4, ::4]), image / flat, np.nan)
            _describe(image, row)
            row["counts"] = np.exp(-row["level"]) / gains[k] / smallest_step(frame)
    return rows


def binned(image: np.ndarray, factor: int) -> np.ndarray:
    """The means of squares of pixels. One pixel without a value makes its square NaN."""
    height, width = (size // factor * factor for size in image.shape)
    rows = functools.reduce(np.add, (image[start:height:factor, :width] for start in range(factor)))
    return functools.reduce(np.add, (rows[:, start::factor] for start in range(factor))) / factor**2


def _small(frame: np.ndarray, binning: int) -> np.ndarray:
    """A zinger still stands out after binning, when it costs less to find."""
    image = binned(frame.astype(np.float32, copy=False), binning)
    return mended(image, find_bad_pixels(image, _ZINGER_THRESHOLD, 1) != SOUND)


def _bright(image: np.ndarray) -> float:
    known = image[np.isfinite(image)]
    return float(np.quantile(known, _BRIGHTEST)) if known.size else np.nan


def _describe(image: np.ndarray, row: np.void) -> None:
    small = binned(image, max(min(image.shape) // _LEVEL_SIDE, 1))
    known = small[np.isfinite(small)]
    if not (known > 0).any():
        return
    bright = max(_bright(known), known.clip(0).mean())  # a small sample may be all that fluoresces
    row["level"] = -math.log(bright)
    row["contrast"] = -np.log((known / bright).clip(_DARKEST)).mean()
    strips = np.array([_bright(strip) for strip in np.array_split(small, row["strip_level"].size)])
    row["strip_level"] = -np.log(strips.clip(_DARKEST * bright))
    for axis, view in enumerate((image / bright, image.T / bright)):
        row["fine"][axis], row["fine_error"][axis] = _step_power(view, _FINE_STEP)
        row["coarse"][axis], _ = _step_power(view, _COARSE_STEP)


def _step_power(image: np.ndarray, length: int) -> tuple[float, float]:
    """The mean square step down the columns, and its error. Nearby columns share structure, not noise."""
    steps = image[length:] - image[:-length]
    products = steps[:, _NOISE_LENGTH:] * steps[:, :-_NOISE_LENGTH]
    products = products[np.isfinite(products)]
    if not products.size:
        return np.nan, np.nan
    return products.mean(), products.std() / math.sqrt(products.size)


def _missing_share(frame: np.ndarray) -> float:
    """The share of rows, at the top and the bottom, that hold one value or none."""
    recorded = np.flatnonzero(np.fmax.reduce(frame, axis=1) > np.fmin.reduce(frame, axis=1))
    if not recorded.size:
        return 0.0  # a blank frame, or a uniform one
    kept = frame[recorded[0] : recorded[-1] + 1]
    is_sparse = len(kept) < len(frame) and np.count_nonzero(kept) < _DENSE * kept.size
    return 0.0 if is_sparse else 1 - len(kept) / len(frame)
