"""`calibrate_mixture`: classical least squares, calibrated on mixtures of known composition."""

import itertools
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from hyperspec.errors import require, suggest, warn
from hyperspec.kernels.nonnegative import CORRELATION, MISFIT, OK, SHARE
from hyperspec.model import as_dataset, axis_values, spectral_dim
from hyperspec.steps.arguments import check_arguments
from hyperspec.steps.mixtures import minor as rules
from hyperspec.steps.mixtures.design import Design, Fit, checked_design, plain_response
from hyperspec.steps.mixtures.factors import Factors, fit_factors, require_linked
from hyperspec.steps.mixtures.quantification import response_of
from hyperspec.steps.mixtures.references import COMPOUND, Library, References, library_on_axis, listed
from hyperspec.steps.mixtures.standards import Standards, flat_spectra, standards, with_names
from hyperspec.steps.mixtures.stored import (
    MIXTURE,
    VariableTable,
    finish_calibration,
    label_variables,
    with_origin,
)
from hyperspec.steps.mixtures.unmixing import NO_POLYNOMIAL, NUISANCE, model_dataset

Limits = float | tuple[float, float]
Minor = Literal["blanks", "leave_one_out"] | Limits | Mapping[str, Limits] | None

_MISFIT_MARGIN = 2.5  # times the upper quartile, which a few cosmic rays do not move
_SMALLEST_MISFIT = 0.003  # interpolating a reference costs about this much
_POOR_CALIBRATION = 0.05


def calibrate_mixture(
    ds: xr.Dataset | xr.DataArray,
    references: References,
    fractions: Any,
    background_degree: int | None = 3,
    nuisance: References | None = None,
    *,
    minor: Minor = "blanks",
    samples: Any = None,
) -> xr.Dataset:
    """Find each compound's response factor `k` from mixtures of known composition. Computes when called.

    The result is a small dataset to `save`, open, and give to `quantify_mixture`. Binary mixtures are enough,
    so long as they link all compounds. The method is that of Goldberg, Haseneder and Braeuer (2026).

    Parameters
    ----------
    references, background_degree, nuisance
        As in `unmix`. References are scaled to unit area, and the brightness of a spectrum does not matter.
    fractions
        The composition of each spectrum: a DataArray on `compound`, a DataFrame or dict with a column for
        each compound, the path of such a table, or the name of a variable. Columns without names are in the
        order of the references. A reference that it does not name is fitted, but stays out of the fractions.
    minor
        The limits of `weight / sum(weight)` below which a compound is not detected, and above which it counts
        in full. "blanks" takes them from mixtures that lack the compound, and "leave_one_out" is the paper's
        way. A pair gives them, a number is a hard threshold, a table gives either by compound, and None has
        none.
    samples
        The name of a coordinate that repeats share. By default, spectra of the same composition are repeats.
    """
    ds = as_dataset(ds)
    given = {"references": references, "background_degree": background_degree, "nuisance": nuisance}
    options = check_arguments(
        calibrate_mixture, "calibrate_mixture", (), {**given, "fractions": None, "minor": minor}
    )
    degree, minor, axis = options["background_degree"], options["minor"], axis_values(ds)
    library, others = library_on_axis(ds, references, "references"), library_on_axis(ds, nuisance, NUISANCE)
    areas = np.abs(np.trapezoid(np.abs(library.values), axis))
    library = Library(library.names, library.values / np.where(areas > 0, areas, 1)[:, None])
    design = checked_design(axis, library, degree, others)
    known = standards(ds, with_names(fractions, library.names), samples)
    calibrated = _places(known.names, library.names, "fractions")
    require_linked(known.fractions > 0, known.names)
    fixed = _given_limits(minor, library.names)

    spectra = flat_spectra(ds)
    factors = fit_factors(design.of(calibrated), spectra, known.fractions, known.samples, known.names)
    compounds, quality, status = design.fit(spectra, plain_response(len(library.names)))
    good = status == OK
    fit = compounds[:, good], quality[:, good], status[good]
    truth = np.zeros((len(spectra), len(library.names)))
    truth[:, calibrated] = known.fractions
    variables = {
        **_factor_variables(factors, calibrated, len(library.names)),
        **_limit_variables(design, spectra[good], fit, truth[good] > 0, library.names, minor, fixed),
        **_misfit_variables(fit, axis.size),
        **_line_variables(factors, known),
        "known_fraction": ((MIXTURE, COMPOUND), truth[good], "Known fraction"),
        "share": ((MIXTURE, COMPOUND), fit[0][SHARE], "Share of the sum of weights"),
    }
    model = model_dataset(spectral_dim(ds), library, degree, others).rename(reference="signal")
    model["signal"].attrs = {"units": "1", "long_name": "Reference of unit area"}
    variables["background_degree"] = (
        (),
        NO_POLYNOMIAL if degree is None else degree,
        "Degree of the polynomial, or -1",
    )
    model.coords["other_compound"] = model[COMPOUND].values
    calibration = finish_calibration(model.assign(label_variables(variables)), ds, "cls")
    calibration = _with_parity(calibration, design, spectra[good])
    return with_origin(calibration, ds, "calibrate_mixture", options | {"fractions": known.names})


def _places(names: list[Any], library: list[Any], role: str) -> np.ndarray:
    known = [str(name) for name in library]
    for name in names:
        require(str(name) in known, f"{role} names {name!r}, which has no reference. {suggest(name, known)}")
    return np.array([known.index(str(name)) for name in names], int)


def _factor_variables(factors: Factors, calibrated: np.ndarray, count: int) -> VariableTable:
    k, covariance = np.full(count, np.nan), np.zeros((count, count))
    k[calibrated], covariance[np.ix_(calibrated, calibrated)] = factors.k, factors.log_covariance
    return {
        "k": ((COMPOUND,), k, "Response factor"),
        "k_stderr": ((COMPOUND,), k * np.sqrt(np.diag(covariance)), "Response factor, standard error"),
        "log_k_covariance": ((COMPOUND, "other_compound"), covariance, "Covariance of ln k"),
        "scatter": ((), factors.scatter, "Standard deviation of ln k between samples, beyond noise"),
    }


def _given_limits(minor: Minor, names: list[Any]) -> dict[int, np.ndarray]:
    if isinstance(minor, str):
        return {}
    table = minor if isinstance(minor, Mapping) else dict.fromkeys(names, minor or 0.0)
    limits = {name: np.broadcast_to(pair, 2) for name, pair in table.items()}
    for name, (lower, upper) in limits.items():
        require(0 <= lower <= upper < 1, f"minor must have 0 <= lower <= upper < 1, also for {name!r}.")
    return dict(zip(_places(list(limits), names, "minor"), limits.values(), strict=True))


def _limit_variables(
    design: Design,
    spectra: np.ndarray,
    fit: Fit,
    present: np.ndarray,
    names: list[Any],
    minor: Minor,
    fixed: dict[int, np.ndarray],
) -> VariableTable:
    variables: dict[str, Any] = {}
    if minor == "leave_one_out":
        contribution = rules.contributions(design, spectra, fit)
        variables["contribution"] = ((MIXTURE, COMPOUND), contribution, "Contribution index")
        limits = rules.limits_from_contributions(fit, contribution, present, names)
    else:
        limits = rules.limits_from_blanks(fit, present)
    for place, pair in fixed.items():
        limits[:, place] = pair
    return variables | {
        "lower_limit": ((COMPOUND,), limits[0], "Share of the weights below which it is not detected"),
        "upper_limit": ((COMPOUND,), limits[1], "Share of the weights above which it counts in full"),
    }


def _misfit_variables(fit: Fit, points: int) -> VariableTable:
    """What residuals look like when no compound is missing."""
    misfit = max(_MISFIT_MARGIN * np.quantile(fit[1][MISFIT], 0.75), _SMALLEST_MISFIT)
    usual = np.clip(np.median(fit[1][CORRELATION]), 0, 0.9)
    correlation = min(usual + 4 * np.sqrt((1 - usual**2) / points), 0.9)
    return {
        "misfit_limit": ((), misfit, "Misfit above which a compound may be missing"),
        "correlation_limit": (
            (),
            correlation,
            "Correlation of neighbouring residuals that counts as structure",
        ),
    }


def _line_variables(factors: Factors, known: Standards) -> VariableTable:
    """The points of the calibration lines: for each pair, fraction ratio = slope * weight ratio."""
    lines = []
    for i, j in itertools.combinations(range(len(known.names)), 2):
        for row in np.flatnonzero((factors.weights[:, [i, j]] > 0).all(axis=1)):
            x, w = known.fractions[row], factors.weights[row]
            pair = f"{known.names[i]} / {known.names[j]}"
            lines.append((pair, w[i] / w[j], x[i] / x[j], factors.k[i] / factors.k[j]))
    pairs, weight_ratio, fraction_ratio, slope = zip(*lines, strict=True)
    return {
        "pair": (("line_point",), np.array(pairs, object), "Pair of compounds"),
        "weight_ratio": (("line_point",), np.array(weight_ratio), "Ratio of weights"),
        "fraction_ratio": (("line_point",), np.array(fraction_ratio), "Ratio of known fractions"),
        "line_slope": (("line_point",), np.array(slope), "Ratio of response factors"),
    }


def _with_parity(calibration: xr.Dataset, design: Design, spectra: np.ndarray) -> xr.Dataset:
    fitted = design.fit(spectra, response_of(calibration))[0][SHARE]
    known = calibration["known_fraction"].values
    misses = np.where(known > 0, np.abs(fitted - known), np.nan)
    if np.nanmean(misses) > _POOR_CALIBRATION:
        worst = calibration[COMPOUND].values[[np.nansum(misses, axis=0).argmax()]]
        warn(
            f"The calibration misses its own mixtures by {np.nanmean(misses):.2f} on average, most for "
            f"{listed(worst)}. Check that fractions match the spectra, and the references their names."
        )
    return calibration.assign(label_variables({"fraction": ((MIXTURE, COMPOUND), fitted, "Fitted fraction")}))
