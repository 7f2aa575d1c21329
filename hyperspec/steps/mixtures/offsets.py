"""An offset between the energy scales of the data and of the references: noticing it, and fitting it.

A shifted edge looks much like another share of the oxidised reference, so the fit itself stays good.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import xarray as xr

from hyperspec.engine import warn_from_task
from hyperspec.errors import require, warn
from hyperspec.model import axis_values
from hyperspec.steps.common.means import valid_mean
from hyperspec.steps.mixtures.design import Design
from hyperspec.steps.mixtures.references import Library
from hyperspec.store import learned

_SAMPLED_SPECTRA = 512  # of a block: their mean shows an offset long before it matters
_LEAST_EXPLAINED = 0.3  # of the mean spectrum's misfit
_SIGNIFICANT = 25.0  # noise variances, or five standard errors
_HARMFUL = 0.03  # change of a share
_WIDEST_OFFSET = 0.05  # of the axis' range
_TRIED_OFFSETS = 81


def shifted_library(library: Library, axis: np.ndarray, offset: float) -> Library:
    """The spectra with their features `offset` higher on the axis. Beyond its ends they stay level."""
    if offset == 0 or not library.names:
        return library
    return dataclasses.replace(library, values=_shifter(library.values, axis)(offset))


def warn_of_offset(spectra: np.ndarray, fitted: np.ndarray, design: Design) -> None:
    """Warn if shifted references suit the mean of the `fitted` spectra far better, with other shares."""
    rows = np.flatnonzero(fitted)
    sample = spectra[rows[:: rows.size // _SAMPLED_SPECTRA + 1]]
    sample = sample[np.isfinite(sample).all(axis=1)]
    count, terms = len(design.references), np.vstack([design.references, design.background_basis])
    freedom = design.axis.size - len(terms) - 1
    if not len(sample) or count < 2 or np.unique(design.axis).size < design.axis.size:
        return
    mean = sample.mean(axis=0, dtype=np.float64)
    weights, misfit = _least_squares(terms, mean)
    slope = np.gradient(weights[:count] @ design.references, design.axis)
    shifted_weights, shifted_misfit = _least_squares(np.vstack([terms, slope]), mean)
    explained = misfit - shifted_misfit
    rounding = (1e-5 * np.linalg.norm(mean)) ** 2
    is_clear = explained > max(_LEAST_EXPLAINED * misfit, _SIGNIFICANT * shifted_misfit / freedom, rounding)
    before, after = (w[:count] / w[:count].sum() for w in (weights, shifted_weights))
    if is_clear and np.abs(after - before).max() > _HARMFUL:
        warn_from_task(
            "unmix: the data seems to lie at other energies than the references, which changes the shares. "
            "Calibrate the axis with calibrate_energy, or fit the offset with energy_offset='fit'. "
            "A missing reference can look the same."
        )


def fit_offset(ds: xr.Dataset, design: Design) -> tuple[float, float]:
    """The offset at which the references best suit the mean of the valid spectra, and its standard error."""
    from scipy.optimize import minimize_scalar, nnls

    mean = learned("unmix", lambda: valid_mean(ds))["mean"].values
    known = np.isfinite(mean)
    freedom = known.sum() - len(design.references) - len(design.background) - 1
    require(freedom > 1, "there are too few valid points to fit energy_offset. Check the mask 'valid'.")
    axis = axis_values(ds)
    shift, background = _shifter(design.references, axis), design.on(np.flatnonzero(known)).background_basis

    def misfit(offset: float) -> float:
        curves = np.vstack([shift(offset), mean])[:, known]
        curves -= curves @ background.T @ background
        return float(nnls(curves[:-1].T, curves[-1])[1] ** 2)

    tried = np.linspace(-1, 1, _TRIED_OFFSETS) * _WIDEST_OFFSET * np.ptp(axis)
    best, step = int(np.argmin([misfit(offset) for offset in tried])), tried[1] - tried[0]
    if best in (0, tried.size - 1):
        warn(
            f"unmix: the best energy_offset lies at the end of the search, {tried[best]:+.3g}. Give a number."
        )
    offset = float(minimize_scalar(misfit, bounds=(tried[best] - step, tried[best] + step)).x)
    nudge = step / 4
    bend = (misfit(offset - nudge) - 2 * misfit(offset) + misfit(offset + nudge)) / nudge**2
    return offset, float(np.sqrt(2 * misfit(offset) / freedom / bend)) if bend > 0 else np.inf


def _shifter(values: np.ndarray, axis: np.ndarray) -> Callable[[float], np.ndarray]:
    """A spline, since straight lines would blur the edge by an amount that depends on the offset."""
    from scipy.interpolate import CubicSpline

    points, first = np.unique(axis, return_index=True)
    spline = CubicSpline(points, values[:, first], axis=1)
    return lambda offset: spline(np.clip(axis - offset, points[0], points[-1]))


def _least_squares(terms: np.ndarray, spectrum: np.ndarray) -> tuple[np.ndarray, float]:
    weights = np.linalg.lstsq(terms.T, spectrum)[0]
    return weights, float(np.sum((spectrum - weights @ terms) ** 2))
