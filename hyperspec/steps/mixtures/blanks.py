"""References pick up a little of any curved background, and that is no composition."""

import dataclasses
import functools

import numpy as np

from hyperspec.kernels import nonnegative
from hyperspec.steps.mixtures.design import Design, orthonormal, plain_response, polynomials

DOUBTFUL_MISFIT = 0.3
"""A fit that is better than this is not made of background."""

_SWAMPED, _HIGHEST_MISFIT = 2.5, 4.0  # misfits of the ordinary and of the flexible fit
_SHRUNK, _GONE = 0.25, 0.01  # shares of the weights that the flexible fit leaves
_DEGREES = (64, 32, 16)
_POINTS_A_TERM = 8
_LEAST_KEPT = 0.2  # of each reference's size, or the polynomial would take its bands for background


@dataclasses.dataclass(frozen=True, eq=False)
class BlankTest:
    """Whether the references' bands are still there over a background that can follow any fluorescence."""

    design: Design

    @functools.cached_property
    def _flexible(self) -> Design:
        design = self.design
        sizes = _sizes_over_background(design)
        for degree in (degree for degree in _DEGREES if degree * _POINTS_A_TERM <= design.axis.size):
            background = orthonormal(np.vstack([polynomials(design.axis, degree), design.background]))
            trial = Design(design.axis, design.references, background)
            if (_sizes_over_background(trial) > _LEAST_KEPT * sizes).all() and trial.is_solvable():
                return trial
        return design

    def finds_blank(self, spectra: np.ndarray, weights: np.ndarray, misfit: np.ndarray) -> np.ndarray:
        """`weights` and `misfit` are those of the ordinary fit."""
        swamped = misfit > _SWAMPED
        if self._flexible is self.design:
            return swamped
        compounds, quality, status = self._flexible.fit(spectra, plain_response(weights.shape[1]))
        unseen = (status == nonnegative.NO_SIGNAL) | (quality[nonnegative.MISFIT] > _HIGHEST_MISFIT)
        # A cosmic ray can also hide the bands from this weaker fit, but it leaves them their weights.
        left = compounds[nonnegative.WEIGHT].sum(axis=1) / weights.sum(axis=1)
        return (unseen & (swamped | (left < _SHRUNK))) | (left < _GONE)


def _sizes_over_background(design: Design) -> np.ndarray:
    basis = design.background_basis
    return np.linalg.norm(design.references - design.references @ basis.T @ basis, axis=1)
