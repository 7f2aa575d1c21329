"""Windows and power spectra for thumbnails of one shape."""

import functools

import numpy as np
from scipy import fft

from hyperspec.kernels.alignment.images import blur

TINY = 1e-12
"""A power far below any noise, in frames that are scaled to a contrast of about 1."""

_TAPER = 0.1  # of a side
_RING_WIDTH = 0.04  # radians a pixel
# Nearer to pi, interpolation and aliasing leave errors that pass for a pattern.
_BAND_END = 2.2  # radians a pixel


class Grid:
    """Coordinates in space and in frequency. Spectra are the halves that `rfft2` gives."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.y = (np.arange(shape[0], dtype=np.float32) - (shape[0] - 1) / 2)[:, None]
        self.x = np.arange(shape[1], dtype=np.float32) - (shape[1] - 1) / 2
        self.ky = (2 * np.pi * fft.fftfreq(shape[0])).astype(np.float32)[:, None]
        self.kx = (2 * np.pi * fft.rfftfreq(shape[1])).astype(np.float32)
        self.k = np.hypot(self.ky, self.kx)
        self.band = np.clip(2 * (_BAND_END - self.k), 0, 1) * (self.k > 0)
        """The weight of each frequency that a match uses."""
        self._ring = np.rint(self.k / _RING_WIDTH).astype(np.intp)
        self._pooling = _ring_pooling(np.bincount(self._ring.ravel()), 2 * np.pi / min(shape))
        self.taper = self.window(np.zeros(2))

    def window(self, shift: np.ndarray, scale: float = 1.0) -> np.ndarray:
        """Falls smoothly to 0 at the borders of a frame, and at those of a model that is warped so."""
        ramps = []
        for position, offset in zip((self.y[:, 0], self.x), shift, strict=True):
            farther = np.maximum(np.abs(position), np.abs(position - offset) / scale)
            ramp = np.clip((position[-1] - 1 - farther) / (_TAPER * position.size), 0, 1).astype(np.float32)
            ramps.append(ramp * ramp * (3 - 2 * ramp))
        return np.outer(*ramps)

    def windowed(self, images: np.ndarray, window: np.ndarray) -> np.ndarray:
        """The images less their means under a window, times that window. It works in place."""
        weight = (window**2).ravel()
        images -= (images.reshape(len(images), -1) @ weight / max(weight.sum(), TINY))[:, None, None]
        images *= window
        return images

    def ring_means(self, spectrum: np.ndarray) -> np.ndarray:
        """A spectrum with each value replaced by the mean at about its distance from 0."""
        means = self._pooling @ np.bincount(self._ring.ravel(), spectrum.ravel())
        return means.astype(np.float32).take(self._ring)

    def radial_power(self, power: np.ndarray) -> np.ndarray:
        """`ring_means` of a power spectrum, kept above 0 so that one can divide by it."""
        means = self.ring_means(power)
        return np.maximum(means, np.float32(1e-9 * means.max() + TINY))

    def sum_of_squares(self, power: np.ndarray) -> np.float32:
        """Of the image that has this power spectrum. Its first column has no mirror image."""
        return np.float32((2 * power.sum() - power[:, 0].sum()) / (self.shape[0] * self.shape[1]))

    def filter(self, images: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The images with each frequency multiplied by `gain`."""
        waves = fft.rfft2(images)
        waves *= gain
        return fft.irfft2(waves, self.shape, overwrite_x=True)

    def phase_ramp(self, shift: np.ndarray) -> np.ndarray:
        """What moves an image back by `shift`, when its spectrum is multiplied by it."""
        return (np.exp(1j * shift[0] * self.ky) * np.exp(1j * shift[1] * self.kx)).astype(np.complex64)


@functools.lru_cache(maxsize=4)
def grid_of(shape: tuple[int, ...]) -> Grid:
    return Grid(shape)


def power_of(image: np.ndarray) -> np.ndarray:
    waves = fft.rfft2(image)
    return waves.real**2 + waves.imag**2


def smooth_power(power: np.ndarray, sigma: float) -> np.ndarray:
    """A power spectrum, blurred over neighbouring frequencies."""
    return fft.ifftshift(blur(np.ascontiguousarray(fft.fftshift(power, 0), np.float32), sigma), 0)


def _ring_pooling(sizes: np.ndarray, spacing: float) -> np.ndarray:
    """The matrix from the sums in thin rings to their means over neighbouring rings.

    Inner rings have few values and a steep power, so each pools a width that grows with its radius.
    """
    radius = _RING_WIDTH * np.arange(sizes.size)
    width = np.maximum(0.1 * radius, 0.7 * spacing)[:, None]
    pooling = np.exp(-0.5 * np.minimum(((radius - radius[:, None]) / width) ** 2, 200))
    return pooling / (pooling @ sizes)[:, None]
