"""Decide which fitted peaks the data does not call for."""

import numpy as np

from hyperspec.kernels.peak_normal import Problem
from hyperspec.kernels.peak_shapes import CENTER, SLOTS


def missing_peaks(
    problem: Problem,
    scores: np.ndarray,
    widths: np.ndarray,
    with_heights: np.ndarray,
    with_width: np.ndarray,
    detection: float,
) -> np.ndarray:
    """A mask on `(spectrum, peak)`. `scores` are the heights over their standard errors.

    The error of each height has the correlations `with_heights` of all peaks and `with_width` of its own.
    """
    scores, missing = np.abs(scores), ~(np.abs(scores) > detection)
    if detection == 0:
        return missing
    # Two peaks that share one band are each unsure, yet the stronger is sure once the other is left out.
    shared = np.flatnonzero(missing.sum(axis=1) > 1)
    own, other, correlation = scores[shared, :, None], scores[shared, None, :], with_heights[shared]
    alone = (own - correlation * other) / _unexplained(correlation)
    rivals = missing[shared, None, :] & (other < own) & (correlation < 0)
    scores[shared] = np.where(rivals, alone, own).max(axis=2)
    # A narrow peak that may roam a wide window always finds some noise to fit, so it must stand higher.
    windows = (problem.upper - problem.lower)[CENTER:-2:SLOTS]
    least = np.sqrt(detection**2 + 2 * np.log(np.maximum(windows / widths, 1)))
    return ~((scores > detection) & (scores / _unexplained(with_width) > least))


def _unexplained(correlation: np.ndarray) -> np.ndarray:
    """The share of an error that is left once a correlated parameter is held."""
    return np.sqrt(np.fmax(1 - np.where(np.isfinite(correlation), correlation, 0) ** 2, 1e-14))
