"""A few numbers for each frame that drift hardly changes, by which frames are compared."""

import functools
import math

import numpy as np
from scipy import fft

from hyperspec.kernels.bad_pixels import SOUND, find_bad_pixels, mended, smallest_step

_STRIPS, _DIRECTIONS = 4, 4
_RING_EDGES = (0.04, 0.14, 0.25, 0.42, 0.7, 1.1)  # radians a binned pixel; resampling dulls finer detail
_NOISE_FROM = 2.0  # radians a binned pixel

MEASURES = np.dtype(
    [
        ("level", float),  # -ln of the brightest parts; NaN if the frame is empty
        ("counts", float),  # the brightest parts, in smallest steps between pixels
        ("contrast", float),  # how much darker than those the frame is on average, in the same units
        ("strip_level", float, _STRIPS),  # `level` in each strip of rows
        ("strip_contrast", float, _STRIPS),
        ("missing", float, 2),  # the shares of rows and of columns at the frame's ends that hold no data
        ("detail", float, (_DIRECTIONS, len(_RING_EDGES) - 1)),  # ln of the power, from coarse to fine
        ("detail_variance", float, (_DIRECTIONS, len(_RING_EDGES) - 1)),  # ln of what noise gives that power
    ]
)
MEASURE_COUNT = MEASURES.itemsize // 8

_DETAIL_SIDE, _LEVEL_SIDE = 256, 32  # frames are binned to no fewer pixels a side
_BRIGHTEST = 0.9  # quantile
_DARKEST = 0.01  # of the brightest parts: below it, a logarithm shows only noise
_LIT = 0.2  # of the flat's brightest parts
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
            dark = 0.0 if darks is None else _binned_like(darks[k], frame, binning)
            image = _without_zingers(_binned_like(frame, frame, binning) - dark) * gains[k]
            if flats is not None:
                flat = _without_zingers(_binned_like(flats[k], frame, binning) - dark)
                image = np.where(flat > _LIT * _bright(flat[::4, ::4]), image / flat, np.nan)
            _describe(image, row)
            row["counts"] = np.exp(-row["level"]) / gains[k] / smallest_step(frame)
    return rows


def binned(image: np.ndarray, factor: int) -> np.ndarray:
    """The means of squares of pixels. One pixel without a value makes its square NaN."""
    height, width = (size // factor * factor for size in image.shape)
    rows = functools.reduce(np.add, (image[start:height:factor, :width] for start in range(factor)))
    return functools.reduce(np.add, (rows[:, start::factor] for start in range(factor))) / factor**2


def _binned_like(values: np.ndarray, frame: np.ndarray, binning: int) -> np.ndarray:
    """A flat or a dark may be one number for the whole frame."""
    return binned(np.broadcast_to(np.asarray(values, np.float32), frame.shape), binning)


def _without_zingers(image: np.ndarray) -> np.ndarray:
    """A zinger still stands out after binning, when it costs less to find."""
    return mended(image, find_bad_pixels(image, _ZINGER_THRESHOLD, 1) != SOUND)


def _bright(image: np.ndarray) -> float:
    known = np.sort(image[np.isfinite(image)])
    return float(known[round(_BRIGHTEST * (known.size - 1))]) if known.size else np.nan


def _contrast(image: np.ndarray, bright: float) -> float:
    known = image[np.isfinite(image)]
    return float(-np.log((known / bright).clip(_DARKEST)).mean()) if known.size else np.nan


def _describe(image: np.ndarray, row: np.void) -> None:
    small = binned(image, max(min(image.shape) // _LEVEL_SIDE, 1))
    known = small[np.isfinite(small)]
    if not (known > 0).any():
        return
    bright = max(_bright(known), known.clip(0).mean())  # a small sample may be all that fluoresces
    row["level"] = -math.log(bright)
    row["contrast"] = _contrast(known, bright)
    for k, strip in enumerate(np.array_split(small, _STRIPS)):
        strip_bright = np.maximum(_bright(strip), _DARKEST * bright)
        row["strip_level"][k] = -np.log(strip_bright)
        row["strip_contrast"][k] = _contrast(strip, strip_bright)
    row["detail"], row["detail_variance"] = np.log(_band_powers((image / bright).astype(np.float32)))


def _band_powers(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The power of the slopes as (direction, ring), and its variance. Slopes have no step at a border."""
    height, width = image.shape
    shape = fft.next_fast_len(height, real=True), fft.next_fast_len(width, real=True)
    slopes = np.zeros((2, *shape), np.float32)
    slopes[0, : height - 1, :width] = np.diff(image, axis=0)
    slopes[1, :height, : width - 1] = np.diff(image, axis=1)
    slopes[~np.isfinite(slopes)] = 0
    waves = fft.rfft2(slopes).reshape(2, -1)
    power = (waves.real**2 + waves.imag**2).sum(axis=0)
    places, bands, gain, finest = _bands(shape)
    noise = gain[places] * np.mean(power[finest] / gain[finest])
    # A wave of power S under noise N has a mean power of S + N, and a variance of 2 S N + N N.
    variance = noise * np.maximum(2 * power[places] - noise, noise)

    def band_sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(bands, values, math.prod(MEASURES["detail"].shape)).reshape(_DIRECTIONS, -1)

    return band_sums(power[places]), band_sums(variance)


@functools.lru_cache(maxsize=4)
def _bands(shape: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """Of a flattened spectrum: the places in a band, their bands, the slopes' gain, and places of noise."""
    grid = np.meshgrid(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]), indexing="ij")
    ky, kx = (2 * np.pi * frequency.ravel() for frequency in grid)
    rings, radius = len(_RING_EDGES) - 1, np.hypot(ky, kx)
    ring = np.digitize(radius, _RING_EDGES) - 1
    direction = np.rint(np.arctan2(ky, kx) / np.pi * _DIRECTIONS).astype(int) % _DIRECTIONS
    places = np.flatnonzero((ring >= 0) & (ring < rings))
    gain = 4 - 2 * np.cos(ky) - 2 * np.cos(kx)
    return places, (direction * rings + ring)[places], gain, np.flatnonzero(radius > _NOISE_FROM)


def _missing_share(frame: np.ndarray) -> float:
    """The share of rows, at the top and the bottom, that hold one value or none."""
    if _is_recorded(frame[[0, -1]]).all():
        return 0.0
    recorded = np.flatnonzero(_is_recorded(frame))
    if not recorded.size:
        return 0.0  # a blank frame, or a uniform one
    kept = frame[recorded[0] : recorded[-1] + 1]
    is_sparse = len(kept) < len(frame) and np.count_nonzero(kept) < _DENSE * kept.size
    return 0.0 if is_sparse else 1 - len(kept) / len(frame)


def _is_recorded(rows: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(rows, axis=1) > np.fmin.reduce(rows, axis=1)
