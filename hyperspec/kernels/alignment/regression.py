"""Least squares of one image on a few others, under coloured and uneven noise."""

import dataclasses

import numpy as np

from hyperspec.kernels.alignment.fourier import Grid
from hyperspec.kernels.alignment.images import blur, quantile
from hyperspec.kernels.alignment.loops import block_products

_BLOCKS = 6  # along each side


@dataclasses.dataclass(frozen=True)
class Regression:
    """The sums of products of the whitened images in each block, as (block, block, image, image).

    The target is the last image. Any leading ones of the others can be fitted to it.
    """

    products: np.ndarray

    @classmethod
    def of(cls, images: np.ndarray, metric: np.ndarray, grid: Grid) -> "Regression":
        """`images` are windowed, and `metric` is the weight of each frequency.

        Patches that a first fit leaves unexplained get less weight in the second.
        """
        white = grid.filter(images, np.sqrt(metric))
        rows = white.reshape(len(white), -1)
        products = (rows @ rows.T).astype(np.float64)
        first = _inverse(products[:-1, :-1]) @ products[:-1, -1]
        left = (np.append(-first, 1).astype(np.float32) @ rows).reshape(grid.shape)
        local = blur(left * left, 2.5)
        usual = np.float32(quantile(local, 0.7) + 1e-3 * local.mean() + 1e-30)
        return cls(block_products(white, usual / np.maximum(local, usual), _BLOCKS))

    @classmethod
    def plain(cls, images: np.ndarray, metric: np.ndarray, grid: Grid) -> "Regression":
        """As `of`, with equal weight on all patches."""
        white = grid.filter(images, np.sqrt(metric))
        return cls(block_products(white, np.ones(grid.shape, np.float32), _BLOCKS))

    def solve(self, count: int) -> "Solution":
        """The fit of the first `count` images."""
        normal, right = self.products[..., :count, :count], self.products[..., :count, -1]
        inverse = _inverse(normal.sum((0, 1)))
        values = inverse @ right.sum((0, 1))
        pulls = (right - normal @ values) @ inverse  # how far each block would move the result
        # A block that decides much of the result also hides its own error, by about its leverage.
        leverage = np.clip(np.einsum("ij,abji->abi", inverse, normal), 0, 0.8)
        variance = (pulls**2 / (1 - leverage) ** 2).sum((0, 1))
        half = _BLOCKS // 2
        quarters = pulls.reshape(2, half, 2, half, count).sum((1, 3))
        quarter_leverage = np.clip(leverage.reshape(2, half, 2, half, count).sum((1, 3)), 0, 0.8)
        return Solution(
            values, variance, (quarters / np.sqrt(1 - quarter_leverage)).reshape(4, count), inverse
        )


@dataclasses.dataclass(frozen=True)
class Solution:
    """`variance` is from the scatter between blocks, and `quarter_pulls` is how far each quarter pulls."""

    values: np.ndarray
    variance: np.ndarray
    quarter_pulls: np.ndarray
    inverse: np.ndarray

    @property
    def wider_variance(self) -> np.ndarray:
        """The quarters of a warped image disagree, though its small blocks do not."""
        return np.maximum(self.variance, np.square(self.quarter_pulls).sum(axis=0))


def _inverse(normal: np.ndarray) -> np.ndarray:
    """With a slight ridge, since an image may be zero, or repeat another."""
    return np.linalg.inv(normal + np.diag(1e-6 * np.diag(normal) + 1e-30))
