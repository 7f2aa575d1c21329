"""Whether the residuals of a model share a further image that moves with the sample."""

import numpy as np
from scipy import fft

from hyperspec.kernels.alignment.fourier import grid_of

_LEAST_GAIN = 0.7  # what a further moving image must explain, in units of one frame's noise
_CANDIDATES = 3
_CLEAR_LEAD = 1.1  # of what an image explains when it stays over when it moves, or the reverse
_ERRATIC, _SMOOTH = 0.6, 0.3  # values of `_roughness`


def shared_amounts(
    left: np.ndarray, noise: np.ndarray, shifts: np.ndarray, trust: np.ndarray, amounts: np.ndarray
) -> np.ndarray | None:
    """How much each residual holds of the strongest such image, or None if there is none.

    Stripes of the beam are passed over. As a moving image, they would pull every frame to where they fit.
    """
    grid = grid_of(left.shape[1:])
    waves = fft.rfft2(left) * np.sqrt(grid.band / noise)
    waves *= np.sqrt(np.minimum(trust, 1)).astype(np.float32)[:, None, None]
    staying, _ = _shared_products(waves)
    for wave, shift in zip(waves, shifts, strict=True):
        wave *= grid.phase_ramp(shift)
    moving, one_frame = _shared_products(waves)
    gains, candidates = np.linalg.eigh(moving)
    follows_spectrum = _roughness(amounts).min() < _SMOOTH
    for gain, candidate in zip(gains[::-1][:_CANDIDATES], candidates.T[::-1], strict=False):
        if gain <= _LEAST_GAIN * one_frame:
            break
        # With little drift both explain as much. Chemistry then shows by changing smoothly along the axis.
        is_erratic = follows_spectrum and _roughness(candidate) > _ERRATIC
        if candidate @ staying @ candidate < gain * (1 / _CLEAR_LEAD if is_erratic else _CLEAR_LEAD):
            return candidate
    return None


def _shared_products(waves: np.ndarray) -> tuple[np.ndarray, float]:
    """The products of each two frames without their noise, and that noise."""
    rows = waves.reshape(len(waves), -1).view(np.float32)
    products = (rows @ rows.T).astype(np.float64)
    own = np.diag(products).copy()
    noise = float(np.median(own))
    # What one frame alone holds is no chemistry: its own excess counts as far as another frame shares it.
    np.fill_diagonal(products, 0)
    np.fill_diagonal(products, np.minimum(own - noise, np.abs(products).max(axis=1)))
    return products, noise


def _roughness(values: np.ndarray) -> np.ndarray:
    """Along the frames: near 0 for a smooth course, and about 1 for values that are drawn at random."""
    return np.mean(np.diff(values, axis=0) ** 2, axis=0) / (2 * values.var(axis=0) + 1e-30)
