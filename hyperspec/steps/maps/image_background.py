"""The level and the noise of the empty part of an image, which uneven light may tilt or bend."""

import numpy as np

from hyperspec.errors import require

_THRESHOLD_SHARE = 0.1  # of the way from the background to the thickest part
_SAMPLED_PIXELS = 20_000
_LEAST_EMPTY = 0.15  # share of the image that must lie on a surface for it to be the background
_BETTER = 1.2  # times as many pixels as on a simpler surface


def default_threshold(image: np.ndarray) -> float:
    """A tenth of the way from the background to the thickest part, and at least 4 times the noise."""
    values = image[np.isfinite(image)]
    require(values.size > 1, "the image to find particles in is all NaN. Change at.")
    low, high = np.quantile(values, [0.05, 1 - min(10 / values.size, 0.01)])
    noise = _pixel_noise(image)
    background = np.median(values[values <= low + 4 * noise])
    return float(background + max(_THRESHOLD_SHARE * (high - background), 4 * noise))


def level_background(image: np.ndarray) -> np.ndarray:
    """The image less the tilt or the bend of its background. One with an even background stays as it is."""
    known = np.flatnonzero(np.isfinite(image))
    if known.size < 100:
        return image
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in image.shape), indexing="ij", sparse=True)
    terms = np.broadcast_arrays(1.0, y, x, y * y, y * x, x * x)
    sample = np.unravel_index(known[:: known.size // _SAMPLED_PIXELS + 1], image.shape)
    values, design = image[sample].astype(np.float64), np.column_stack([term[sample] for term in terms])
    tolerance = 2 * _pixel_noise(image) + 0.01 * np.ptp(np.quantile(values, [0.01, 0.99]))
    best, needed = np.zeros(1), _LEAST_EMPTY
    for count in (1, 3, 6):  # a level, a plane and a bowl
        coefficients, share = _lowest_surface(design[:, :count], values, tolerance)
        if share > needed:
            best, needed = coefficients, _BETTER * share
    return image - sum(weight * term for weight, term in zip(best[1:], terms[1:], strict=False))


def _lowest_surface(design: np.ndarray, values: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
    """The surface on which the lowest values lie, and the share of all values that are on it."""
    weights = np.ones(values.size)
    for _ in range(30):  # quantile regression, which sinks to the floor
        left = values - design @ _weighted_fit(design, values, weights)
        weights = np.where(left > 0, 0.05, 0.95) / np.maximum(np.abs(left), tolerance / 10 + 1e-300)
    for _ in range(3):  # and from there up to the middle of the noise
        coefficients = _weighted_fit(design, values, 1.0 * (left < 1.5 * tolerance))
        left = values - design @ coefficients
    return coefficients, float(np.mean(np.abs(left) <= tolerance))


def _weighted_fit(design: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = design.T * (weights / (weights.max() or 1))
    return np.linalg.lstsq(weighted @ design, weighted @ values)[0]


def _pixel_noise(image: np.ndarray) -> float:
    return float(1.05 * np.nanmedian(np.abs(np.diff(image))))
