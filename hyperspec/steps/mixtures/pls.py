"""Partial least squares, the model to compare classical least squares with."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.engine import Output
from hyperspec.errors import require, warn
from hyperspec.kernels import nonnegative
from hyperspec.model import as_dataset, axis_values, spectral_dim
from hyperspec.steps.arguments import also_accepts, check_arguments
from hyperspec.steps.common.second_spectrum import rows_on_same_points
from hyperspec.steps.mixtures.design import orthonormal, polynomials, significance
from hyperspec.steps.mixtures.references import COMPOUND, References, library_on_axis, listed
from hyperspec.steps.mixtures.standards import flat_spectra, standards
from hyperspec.steps.mixtures.stored import (
    MIXTURE,
    checked_calibration,
    finish_calibration,
    label_variables,
    with_origin,
)
from hyperspec.steps.mixtures.unmixing import NUISANCE, STATUS, labels, map_fit, without_fit
from hyperspec.steps.registry import step

_MOST_COMPONENTS = 20
_GOOD_ENOUGH = 1.02  # of the lowest cross-validated error: further components must gain more than this
_NEEDED = ("signal", "coefficient", "intercept", "background_basis", "cv_stderr")


@also_accepts(n_components="components")
def calibrate_pls(
    ds: xr.Dataset | xr.DataArray,
    fractions: Any,
    background_degree: int | None = 3,
    nuisance: References | None = None,
    *,
    components: int | None = None,
    samples: Any = None,
    folds: int = 10,
    seed: int = 0,
) -> xr.Dataset:
    """Regress fractions on spectra, freed of background and scaled to unit area. Computes when called.

    The result is a small dataset to `save`, open, and give to `quantify_pls`. It needs no references. The
    model is PLS2 on centred data (Wold, Sjöström and Eriksson, Chemom. Intell. Lab. Syst. 58, 109, 2001).

    Parameters
    ----------
    fractions, background_degree, nuisance, samples
        As in `calibrate_mixture`. The repeats of a sample stay on one side of each split.
    components
        Raising it follows the calibration more closely, and in the end its noise. By default it is the fewest
        whose cross-validated error is within 2 % of the lowest.
    folds, seed
        The number of parts into which the samples are dealt for cross-validation, and the seed of that deal.
    """
    ds = as_dataset(ds)
    given = {"background_degree": background_degree, "components": components, "folds": folds, "seed": seed}
    options = check_arguments(
        calibrate_pls, "calibrate_pls", (), {**given, "fractions": None, "nuisance": nuisance}
    )
    degree, components, folds, seed = (options[name] for name in given)
    require(folds >= 2 and seed >= 0, "folds must be 2 or more, and seed 0 or more.")
    require(degree is None or degree >= 0, f"background_degree must be 0 or more, or None, not {degree}.")
    known, axis, dim = standards(ds, fractions, samples), axis_values(ds), spectral_dim(ds)
    background = np.vstack([polynomials(axis, degree), library_on_axis(ds, nuisance, NUISANCE).values])
    spectra = flat_spectra(ds)
    points = np.isfinite(spectra).any(axis=0)
    basis = orthonormal(background[:, points])
    x = _unit_area_without_background(spectra[:, points], basis)
    good = np.isfinite(x).all(axis=1) & points.any()
    if lost := int((~good & np.isfinite(spectra).any(axis=1)).sum()):
        warn(f"{lost} of {len(x)} calibration spectra are empty or have NaN points, and are left out.")
    x, y, groups = x[good], known.fractions[good], np.unique(known.samples[good], return_inverse=True)[1]
    count = np.unique(groups).size
    require(count >= 3, f"Cross-validation needs at least 3 different samples, and there are {count}.")
    absent = np.array(known.names, object)[~y.any(axis=0)]
    require(not absent.size, f"No calibration mixture holds {listed(absent)}. Leave it out of fractions.")

    fold = (np.random.default_rng(seed).permutation(count) % folds)[groups]
    most = min(len(x) - np.bincount(fold).max() - 1, x.shape[1] - len(basis))
    require(
        components is None or 1 <= components <= most, f"components must be from 1 to {most} for this data."
    )
    most = min(most, max(_MOST_COMPONENTS, components or 0))
    predicted = np.empty((most, *y.shape))
    for held in (fold == number for number in np.unique(fold)):
        coefficients, intercepts = _regressions(x[~held], y[~held], most)
        predicted[:, held] = _as_fractions(x[held] @ coefficients + intercepts[:, None])
    errors = np.sqrt(np.mean((predicted - y) ** 2, axis=1))
    overall = np.sqrt(np.mean(errors**2, axis=1))
    components = components or int(np.argmax(overall <= _GOOD_ENOUGH * overall.min() + 1e-9)) + 1
    coefficients, intercepts = _regressions(x, y, components)

    def on_axis(rows: np.ndarray) -> np.ndarray:
        full = np.full((len(rows), axis.size), np.nan)
        full[:, points] = rows
        return full

    variables = {
        "signal": ((COMPOUND, dim), on_axis(np.linalg.lstsq(y, x)[0]), "Spectrum that the mixtures imply"),
        "coefficient": ((COMPOUND, dim), on_axis(coefficients[-1].T), "Regression coefficient"),
        "intercept": ((COMPOUND,), intercepts[-1], "Intercept"),
        # The row of zeros keeps the dimension, which a file could not hold if it were empty.
        "background_basis": (("background_term", dim), on_axis(np.vstack([basis, 0 * x[0]])), "Background"),
        "components": ((), components, "Number of components"),
        "cv_rmse": (("component_count",), overall, "Cross-validated RMSE"),
        "cv_stderr": ((COMPOUND,), errors[components - 1], "Cross-validated RMSE of the chosen model"),
        "fold": ((MIXTURE,), fold, "Fold of the cross-validation"),
        "known_fraction": ((MIXTURE, COMPOUND), y, "Known fraction"),
        "fraction": ((MIXTURE, COMPOUND), predicted[components - 1], "Cross-validated fraction"),
    }
    coords = {COMPOUND: labels(known.names), "component_count": np.arange(1, most + 1)}
    calibration = finish_calibration(xr.Dataset(label_variables(variables), coords), ds, "pls")
    return with_origin(calibration, ds, "calibrate_pls", options | {"fractions": known.names})


@step(per_spectrum=True, keeps_signal=True)
def quantify_pls(ds: xr.Dataset, calibration: xr.Dataset) -> xr.Dataset:
    """The composition of each spectrum, by a result of `calibrate_pls`, on whose axis the data must be.

    Adds `fraction` on `compound`, clipped at zero and scaled to sum to one, and `pls_status`.
    `fraction_stderr` is the calibration's cross-validated RMSE, and holds only for samples like those. A
    spectrum that is blank or has NaN points gets NaN.
    """
    calibration = checked_calibration(calibration, ds, "pls", _NEEDED)
    marks = {"spectral_dim": spectral_dim(calibration)}
    spectra, coefficients, basis = (
        rows_on_same_points(ds, calibration[name].assign_attrs(marks), "calibration")
        for name in ("signal", "coefficient", "background_basis")
    )
    points = np.isfinite(coefficients[0])
    predict = functools.partial(
        _predict_block,
        points=points,
        basis=basis[:, points],
        span=orthonormal(spectra[:, points]),
        coefficients=coefficients[:, points].T,
        intercept=calibration["intercept"].values,
        stderr=calibration["cv_stderr"].values,
    )
    outputs = {
        "fraction": Output((COMPOUND,), None, "1", "Fraction"),
        "fraction_stderr": Output((COMPOUND,), None, "1", "Fraction, cross-validated RMSE"),
        "pls_status": STATUS,
    }
    names = calibration[COMPOUND].values.tolist()
    return (
        without_fit(ds, names)
        .assign(map_fit(predict, ds, names, outputs))
        .assign_coords({COMPOUND: labels(names)})
    )


def _unit_area_without_background(spectra: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Without background and of unit area. NaN where no more than rounding is left."""
    rest = spectra - spectra @ basis.T @ basis
    area = np.abs(rest).sum(axis=1, keepdims=True)
    return rest / np.where(area > 1e-6 * np.abs(spectra).sum(axis=1, keepdims=True), area, np.nan)


def _as_fractions(predicted: np.ndarray) -> np.ndarray:
    positive = np.maximum(predicted, 0)
    return positive / positive.sum(axis=-1, keepdims=True)


def _regressions(x: np.ndarray, y: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients `(count, point, compound)` and intercepts for each count of components up to `most`.

    The kernel algorithm of Dayal and MacGregor (J. Chemom. 11, 73, 1997), which never deflates the spectra.
    """
    x_mean, y_mean = x.mean(axis=0), y.mean(axis=0)
    x = x - x_mean
    covariance = x.T @ (y - y_mean)
    rotations, loadings = np.zeros((2, most, x.shape[1]))
    terms, negligible = np.zeros((most, *covariance.shape)), 1e-12 * np.linalg.norm(covariance)
    for a in range(most):
        if np.linalg.norm(covariance) <= negligible:
            break
        direction = np.linalg.svd(covariance, full_matrices=False)[0][:, 0]
        rotations[a] = direction - (loadings @ direction) @ rotations
        scores = x @ rotations[a]
        loadings[a], explained = scores @ x / (scores @ scores), rotations[a] @ covariance
        terms[a] = np.outer(rotations[a], explained / (scores @ scores))
        covariance = covariance - np.outer(loadings[a], explained)
    coefficients = terms.cumsum(axis=0)
    return coefficients, y_mean - x_mean @ coefficients


def _predict_block(
    spectra: np.ndarray,
    valid: np.ndarray | None = None,
    *,
    points: np.ndarray,
    basis: np.ndarray,
    span: np.ndarray,
    coefficients: np.ndarray,
    intercept: np.ndarray,
    stderr: np.ndarray,
) -> tuple[np.ndarray, ...]:
    spectra = spectra[:, points]
    x = _unit_area_without_background(spectra, basis)
    # Scaled to unit area, noise would be given the mean composition of the calibration.
    explained, freedom = ((x @ span.T) ** 2).sum(axis=1), max(x.shape[1] - len(span) - len(basis), 1)
    seen = explained > significance(len(span), freedom) * ((x**2).sum(axis=1) - explained) / freedom
    masked = np.zeros(len(x), bool) if valid is None else ~valid
    status = np.select(
        [masked, ~np.isfinite(spectra).all(axis=1), ~seen],
        [nonnegative.MASKED, nonnegative.NO_DATA, nonnegative.NO_SIGNAL],
        nonnegative.OK,
    )
    shown = np.where(status == nonnegative.OK, 1, np.nan)[:, None]
    return _as_fractions(x @ coefficients + intercept) * shown, stderr * shown, status
