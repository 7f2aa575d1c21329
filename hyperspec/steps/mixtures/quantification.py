"""`quantify_mixture`: fractions from a calibration."""

import dataclasses
import functools
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.engine import Output
from hyperspec.errors import require
from hyperspec.kernels import nonnegative
from hyperspec.kernels.nonnegative import Response
from hyperspec.model import axis_values
from hyperspec.steps.mixtures.blanks import DOUBTFUL_MISFIT, BlankTest
from hyperspec.steps.mixtures.design import Design, checked_design
from hyperspec.steps.mixtures.references import COMPOUND, library_on_axis
from hyperspec.steps.mixtures.stored import checked_calibration
from hyperspec.steps.mixtures.unmixing import NUISANCE, STATUS, map_fit, masked_fit, with_model, with_stderr
from hyperspec.steps.registry import step

_NEEDED = (
    *("signal", "background_degree", "k", "log_k_covariance", "scatter"),
    *("lower_limit", "upper_limit", "misfit_limit", "correlation_limit"),
)


@step(per_spectrum=True, keeps_signal=True, updates=("unmix",))
def quantify_mixture(ds: xr.Dataset, calibration: xr.Dataset) -> xr.Dataset:
    """The composition of each spectrum, by classical least squares and a result of `calibrate_mixture`.

    Adds `fraction`, `fraction_stderr` and `detected` on `compound`, and the `weight` and residual of
    `unmix`. The standard error covers noise, the error of `k`, and the scatter of the calibration mixtures. A
    compound that is not calibrated has a weight but no fraction. `missing_compound` marks spectra whose
    residual has more structure (`misfit`) than those of the calibration. A blank spectrum has NaN fractions,
    also if it fluoresces.
    """
    solvents = ["nuisance_spectrum"] if NUISANCE in calibration.dims else []
    calibration = checked_calibration(calibration, ds, "cls", [*_NEEDED, *solvents])
    library = library_on_axis(ds, calibration["signal"], "calibration")
    nuisance = (
        calibration["nuisance_spectrum"].assign_attrs(calibration["signal"].attrs) if solvents else None
    )
    others = library_on_axis(ds, nuisance, NUISANCE)
    degree = int(calibration["background_degree"]) if calibration["background_degree"] >= 0 else None
    design = dataclasses.replace(checked_design(axis_values(ds), library, degree, others), exact=False)
    quantify = functools.partial(
        _quantify_block,
        design=design,
        blanks=BlankTest(design),
        response=response_of(calibration),
        limits=(float(calibration["misfit_limit"]), float(calibration["correlation_limit"])),
    )
    outputs = {
        **with_stderr("weight", None, "Weight of the reference of unit area"),
        **with_stderr("fraction", "1", "Fraction"),
        "detected": Output((COMPOUND,), bool, "1", "Detected"),
        "residual": Output(long_name="Root mean square residual"),
        "misfit": Output((), None, "1", "Structure in the residual, over the fitted signal"),
        "missing_compound": Output((), bool, "1", "A compound may be missing from the references"),
        "unmix_status": STATUS,
    }
    return with_model(ds, library, degree, others).assign(map_fit(quantify, ds, library.names, outputs))


def response_of(calibration: xr.Dataset) -> Response:
    """The numbers of a calibration as the kernel takes them."""
    variables = calibration.variables
    covariance = variables["log_k_covariance"].transpose(COMPOUND, ...).values
    require(
        covariance.shape[0] == covariance.shape[1],
        "Compounds were dropped from the calibration. Calibrate again with the references that you want.",
    )
    order = calibration.get_index("other_compound").get_indexer(calibration.get_index(COMPOUND))
    covariance = covariance[:, order] + float(variables["scatter"].values) ** 2 * np.eye(len(covariance))
    numbers = np.array([variables[name].values for name in ("k", "lower_limit", "upper_limit")])
    k, lower, upper = np.where(np.isnan(numbers), 0, numbers)
    require(
        (k >= 0).all() and (lower <= upper).all(), "A calibration needs k > 0 and lower_limit <= upper_limit."
    )
    return Response(*(np.array(array, np.float64, order="C") for array in (k, covariance, lower, upper)))


def _quantify_block(
    spectra: np.ndarray,
    valid: np.ndarray | None = None,
    *,
    design: Design,
    blanks: BlankTest,
    response: Response,
    limits: tuple[float, float],
) -> tuple[Any, ...]:
    compounds, (residual, misfit, correlation), status = masked_fit(design, response, spectra, valid)
    if (doubtful := np.flatnonzero((misfit > DOUBTFUL_MISFIT) & (status == nonnegative.OK))).size:
        weights = compounds[nonnegative.WEIGHT, doubtful]
        blank = doubtful[blanks.finds_blank(spectra[doubtful], weights, misfit[doubtful])]
        compounds[nonnegative.SHARE :, blank], status[blank] = np.nan, nonnegative.NO_SIGNAL
    weight, stderr = compounds[nonnegative.WEIGHT], compounds[nonnegative.WEIGHT_STDERR]
    detected = (weight > 0) & (status == nonnegative.OK)[:, None]
    if not response.factor.all():  # such a compound can be there alone, with no fractions to report
        detected |= (response.factor == 0) & (weight > nonnegative.CLEAR * stderr)
    return (*compounds, detected, residual, misfit, (misfit > limits[0]) & (correlation > limits[1]), status)
