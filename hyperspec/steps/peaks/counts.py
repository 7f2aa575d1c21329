"""Fits of counted data, whose variance is the expected number of counts."""

import numpy as np

from hyperspec.kernels.peak_fit import NO_DATA, Search, fit_spectra
from hyperspec.kernels.peak_normal import Problem
from hyperspec.kernels.peak_shapes import components
from hyperspec.kernels.peak_solver import Work

_FEW = 100  # counts; weights from the data pull a fit down by about one count
_LEAST_VARIANCE = 0.25  # or a stray count where the model has none would decide the fit


def fit_counts(
    problem: Problem, work: Work, search: Search, x: np.ndarray, y: np.ndarray, baseline: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `fit_spectra`. Weights from the model, twice renewed, approach Poisson's maximum likelihood."""
    counts = y + baseline
    values, roots, summary = fit_spectra(problem, work, search, x, y, np.maximum(counts, 1) ** -0.5)
    # Data that goes below zero, by more than a baseline's rounding, is no longer counts.
    few = (counts < _FEW).any(axis=1) & ~(counts < -1e-3).any(axis=1)
    for _ in range(2):
        rows = np.flatnonzero(few & (summary[:, 3] != NO_DATA))
        parts = components(x, values[rows], problem.shapes, problem.background, problem.origin)
        expected = np.maximum(parts.sum(axis=1) + baseline[rows], 0)
        variance = np.maximum(expected, _LEAST_VARIANCE)
        values[rows], roots[rows], summary[rows] = fit_spectra(
            problem, work, search, x, y[rows], variance**-0.5
        )
        # Empty stretches add nothing to the residual sum, and so must not count as degrees of freedom.
        used = np.sum(expected / variance, axis=1, where=np.isfinite(counts[rows]))
        summary[rows, 2] = np.maximum(used, problem.free.size + 1)
    return values, roots, summary
