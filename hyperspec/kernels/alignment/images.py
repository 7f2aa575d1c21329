"""Moving, blurring and halving small images."""

import functools

import numpy as np

from hyperspec.kernels.alignment.loops import lagrange_taps, resample


class Warp:
    """Magnifies images about their middle by `scale`, and then moves them by `shift`."""

    def __init__(self, shape: tuple[int, ...], shift: np.ndarray, scale: float = 1.0) -> None:
        self._first_y, self._taps_y, self._slopes_y = lagrange_taps(shape[0], float(shift[0]), float(scale))
        self._first_x, self._taps_x, self._slopes_x = lagrange_taps(shape[1], float(shift[1]), float(scale))

    @classmethod
    def undoing(cls, shape: tuple[int, ...], shift: np.ndarray, scale: float = 1.0) -> "Warp":
        """The inverse of the warp with these arguments."""
        return cls(shape, -shift / scale, 1 / scale)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        return resample(image, self._first_y, self._taps_y, self._first_x, self._taps_x)

    def slopes(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the warped image along y and x."""
        return (
            resample(image, self._first_y, self._slopes_y, self._first_x, self._taps_x),
            resample(image, self._first_y, self._taps_y, self._first_x, self._slopes_x),
        )


def blur(image: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian blur, cut off at two standard deviations."""
    return resample(image, *_gaussian_taps(image.shape[0], sigma), *_gaussian_taps(image.shape[1], sigma))


def halve(image: np.ndarray) -> np.ndarray:
    """Half the pixels along each side. Plain binning would alias, and so not move as the image does."""
    return resample(image, *_halving_taps(image.shape[0]), *_halving_taps(image.shape[1]))


def sum_pairs(image: np.ndarray) -> np.ndarray:
    """Sums of 2 x 2 pixels, on the grid of `halve`."""
    height, width = (side - side % 2 for side in image.shape)
    rows = image[0:height:2] + image[1:height:2]
    return rows[:, 0:width:2] + rows[:, 1:width:2]


def weighted_mean(image: np.ndarray, weight: np.ndarray) -> np.float32:
    return np.float32(np.vdot(image, weight) / max(float(weight.sum()), 1e-30))


def quantile(image: np.ndarray, share: float) -> float:
    """Of about a thousand of the pixels, which is enough for a level, and far quicker."""
    values = image.ravel()[:: image.size // 1000 | 1]
    rank = int(share * (values.size - 1))
    return float(np.partition(values, rank)[rank])


@functools.lru_cache(maxsize=32)
def _gaussian_taps(size: int, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    radius = round(2 * sigma)
    return np.arange(size) - radius, _for_each_point(
        np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2), size
    )


@functools.lru_cache(maxsize=8)
def _halving_taps(size: int) -> tuple[np.ndarray, np.ndarray]:
    offsets = np.arange(10) - 4.5
    # It ends a little below the new Nyquist frequency.
    low_pass = np.sinc(0.44 * offsets) * np.cos(np.pi * offsets / 12) ** 2
    return 2 * np.arange(size // 2) - 4, _for_each_point(low_pass, size // 2)


def _for_each_point(taps: np.ndarray, size: int) -> np.ndarray:
    return np.repeat((taps / taps.sum()).astype(np.float32)[:, None], size, axis=1)
