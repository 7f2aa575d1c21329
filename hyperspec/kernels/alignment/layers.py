"""The moving images of a model and the detector's image, given where each sampled frame stands."""

import functools

import numpy as np
from scipy import fft

from hyperspec.kernels.alignment.fourier import TINY, grid_of, power_of, smooth_power
from hyperspec.kernels.alignment.images import Warp, weighted_mean
from hyperspec.kernels.alignment.regression import Regression

_FLAWED = 0.03  # of the sample's contrast: stray light, a change of focus and interpolation leave this much
_LEAST_FREE = 0.03  # keeps the detector's image bounded where moving images mimic it wholly


class Sample:
    """The sampled frames at given shifts and scales. `trust` weighs each frame by its noise.

    `amounts` are always (frame, moving image), and `frames` are the thumbnails less the detector's image.
    """

    def __init__(
        self, weights: np.ndarray, shifts: np.ndarray, scales: np.ndarray, trust: np.ndarray
    ) -> None:
        self.grid = grid = grid_of(weights.shape[1:])
        self.shifts = shifts
        self.shares = (trust / trust.sum()).astype(np.float32)
        places = list(zip(shifts, scales, strict=True))
        self._forward = [Warp(grid.shape, *place) for place in places]
        self._backward = [Warp.undoing(grid.shape, *place) for place in places]
        self.windows = np.sqrt(weights) * np.array([grid.window(*place) for place in places])
        rim = np.clip(4 * grid.taper, 0, 1)  # a warp repeats the borders, which must then weigh nothing
        self._cover = np.maximum(self.move_back(weights * rim), 0) * self.shares[:, None, None]

    @functools.cached_property
    def coverage(self) -> np.ndarray:
        """How well each pixel of the moving images was seen, from 0 to 1."""
        total = self._cover.sum(0)
        return total / max(total.max(), TINY)

    def move_back(self, frames: np.ndarray) -> np.ndarray:
        return np.array([warp(frame) for warp, frame in zip(self._backward, frames, strict=True)])

    def solve_moving(self, frames: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The moving images, by weighted least squares at each pixel."""
        count, rank = amounts.shape
        amounts, cover = amounts.astype(np.float32), self._cover.reshape(count, -1)
        pairs = (amounts[:, :, None] * amounts[:, None]).reshape(count, -1)
        normal = (pairs.T @ cover).reshape(rank, rank, -1).astype(np.float64)
        right = (amounts.T @ (cover * self.move_back(frames).reshape(count, -1))).astype(np.float64)
        for row in range(rank):  # a pixel that few frames cover is put down to the main image
            normal[row, row] += (1e-3 if row else 1e-6) * normal[row, row].mean() + TINY
        return _solve_each(normal, right).astype(np.float32).reshape(rank, *self.grid.shape)

    def residuals(
        self, frames: np.ndarray, moving: np.ndarray, amounts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the moving images leave of each frame, windowed and less its level; and those levels."""
        mixed = np.tensordot(amounts.astype(np.float32), moving, 1)
        left = frames - np.array([warp(image) for warp, image in zip(self._forward, mixed, strict=True)])
        levels = np.array([weighted_mean(*pair) for pair in zip(left, self.windows**2, strict=True)])[
            :, None, None
        ]
        return (left - levels) * self.windows, levels

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over the frames, each by its share."""
        return np.tensordot(self.shares, values, 1)

    def flaws(self, moving: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The power that the mean residual may hold because no model is exact, and which is no pattern."""
        mean_image = np.tensordot(self.mean(amounts).astype(np.float32), moving, 1)
        return _FLAWED**2 * smooth_power(
            power_of(self.grid.windowed(mean_image[None], self.grid.taper)[0]), 1.0
        )

    def gain_between(self, left: np.ndarray, smaller: np.ndarray, flaws: np.ndarray) -> float:
        """How much more a model explains that leaves `smaller`, in units of what one image takes of noise."""
        return self._gain(self.mean(power_of(left) - power_of(smaller)), smaller, flaws)

    def gain_of_detector(
        self, left: np.ndarray, smallest: np.ndarray, amounts: np.ndarray, flaws: np.ndarray
    ) -> float:
        """How much of `left` a detector's image would explain, in those units for `smallest`."""
        return self._gain(
            power_of(self.mean(left)) / self.free_share(amounts, np.ones(len(left))), smallest, flaws
        )

    def _gain(self, explained: np.ndarray, left: np.ndarray, flaws: np.ndarray) -> float:
        by_chance = self._chance_power(left, self.shares) + flaws + TINY
        return float(np.average(explained / by_chance, weights=self.grid.band))

    def _chance_power(self, left: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The power of a weighted sum of the residuals, if they have nothing in common."""
        return smooth_power(np.tensordot(shares**2, power_of(left), 1), 1.0)

    def solve_detector(
        self,
        left: np.ndarray,
        old: np.ndarray | None,
        amounts: np.ndarray,
        detector_amounts: np.ndarray,
        flaws: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The detector's image, from the residuals `left` of the old one; and a gain against its noise."""
        grid = self.grid
        shares = (self.shares * detector_amounts / (self.shares @ detector_amounts**2 + TINY)).astype(
            np.float32
        )
        seen = np.tensordot((shares * detector_amounts).astype(np.float32), self.windows, 1)
        waves = fft.rfft2(np.tensordot(shares, left, 1) / np.maximum(seen, 0.1))
        # The moving images have taken part of it. Dividing by the rest saves many rounds.
        free = self.free_share(amounts, detector_amounts)
        if old is not None:
            waves += free * fft.rfft2(old)
        noise = (free * self._chance_power(left, shares) + flaws) / (grid.taper**2).mean()
        shrinkage = np.clip(1 - 2 * noise / (smooth_power(np.abs(waves) ** 2, 1.3) + TINY), 0, 1)
        return fft.irfft2(waves / free, grid.shape).astype(np.float32), shrinkage.astype(np.float32)

    def as_detector_sees(self, moving: np.ndarray) -> np.ndarray:
        """A moving image, blurred by the drift."""
        return self.mean(np.array([warp(moving) for warp in self._forward]))

    def sharpness_kept(self, main: np.ndarray, reliability: np.ndarray) -> np.ndarray:
        """The share of the power in an image's slopes (y, x) that the drift leaves in `as_detector_sees`."""
        grid, ones = self.grid, np.ones(len(self.shifts))
        kept = 1 + _LEAST_FREE - self.free_share(ones[:, None], ones)
        power = power_of(grid.windowed(main[None].copy(), grid.taper)[0]) * grid.band * reliability + TINY
        return np.array([np.average(kept, weights=power * k**2) for k in (grid.ky, grid.kx)])

    def leaks(self, detector: np.ndarray, moving: np.ndarray) -> np.ndarray:
        """How much of the detector's image each moving image holds."""
        grid = self.grid
        blurred = self.mean(np.array([warp(detector) for warp in self._backward]))
        waves = fft.rfft2(grid.windowed(np.array([blurred, *moving]), grid.taper))
        pattern, shares = waves[0], []
        for image in waves[1:]:
            weighted = pattern * grid.band / (smooth_power(np.abs(image) ** 2, 2.0) + TINY)
            shares.append(np.vdot(weighted, image).real / (np.vdot(weighted, pattern).real + TINY))
        return np.array(shares)

    def free_share(self, amounts: np.ndarray, detector_amounts: np.ndarray) -> np.ndarray:
        """At each frequency, the share of a detector's image that no moving images could mimic."""
        root = np.sqrt(self.shares.astype(np.float64))
        detector = root * detector_amounts / np.sqrt(self.shares @ detector_amounts**2 + TINY)
        overlaps = np.linalg.qr(root[:, None] * amounts)[0].T * detector
        along_y = np.exp(1j * self.grid.ky * self.shifts[:, 0])
        along_x = np.exp(1j * self.shifts[:, 1:] * self.grid.kx)
        mimicked = sum(np.abs((along_y * overlap) @ along_x) ** 2 for overlap in overlaps)
        return (np.clip(1 - mimicked, 0, 1) + _LEAST_FREE).astype(np.float32)


def without_hidden_shift(
    extra: np.ndarray, main: np.ndarray, window: np.ndarray, reliability: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An image without the part that a shift of the main one explains, and the variance of that part.

    Left in, that part would absorb the shifts of the frames that hold much of the image.
    """
    grid = grid_of(main.shape)
    along_y, along_x = Warp(grid.shape, np.zeros(2)).slopes(main)
    images = grid.windowed(np.array([main, along_y, along_x, extra]), window)
    for _ in range(2):  # the second fit is whitened by what the first has left
        power = power_of(images[-1]) + np.float32(TINY)
        radial = grid.radial_power(power)
        noise = radial * smooth_power(power / radial, 2.0)
        noise += 1e-3 * np.median(noise) + 1e-6 * noise.mean()
        metric = grid.band * reliability * (noise.mean() / noise)
        fit = Regression.of(images, metric, grid).solve(3)
        values = fit.values.astype(np.float32)
        images[-1] -= np.tensordot(values, images[:3], 1)
        extra = extra - values[1] * along_y - values[2] * along_x
    # The robust fit believes the patches that happen to agree with it. In a smooth image, some always do.
    plain = Regression.plain(images, metric, grid).solve(3)
    return extra, np.maximum(fit.wider_variance, plain.wider_variance)[1:]


def _solve_each(normal: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination of a tiny positive system at every pixel, far quicker than LAPACK's loop."""
    for pivot in range(len(right)):
        for row in set(range(len(right))) - {pivot}:
            factor = normal[row, pivot] / normal[pivot, pivot]
            normal[row] -= factor * normal[pivot]
            right[row] -= factor * right[pivot]
    return right / np.einsum("iip->ip", normal)
