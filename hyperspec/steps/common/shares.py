"""From measured amounts to their shares of a total, with propagated errors."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_arrays
from hyperspec.errors import require, suggest
from hyperspec.kernels import peak_fit
from hyperspec.model import flag_attrs

OK, BLANK, NO_DATA = 1, 2, 3
DETECTION = 3.0
"""Standard errors above zero from which one line counts as detected."""
BLANK_BELOW = 5.0
"""The same for a total. At three, one blank pixel in a few hundred would get a composition."""
OTHER = "other_amount"
"""The second dimension of a covariance."""


def positive_factors(factors: Mapping[str, Any], noun: str, remedy: str) -> np.ndarray:
    """The factors in order. Those that are missing are refused by name, all at once."""
    missing = [repr(name) for name, value in factors.items() if value is None]
    require(not missing, f"There is no {noun} for {', '.join(missing)}. {remedy}")
    for name, value in factors.items():
        require(
            0 < value < math.inf,
            f"The {noun} of {name!r} must be a number above zero, not {value!r}.",
        )
    return np.array(list(factors.values()), float)


def label_coordinate(dim: str, names: Sequence[str]) -> dict[str, xr.Variable]:
    return {dim: xr.Variable(dim, np.array(names, object), {"long_name": dim.capitalize()})}


def fitted_sums(
    ds: xr.Dataset, groups: Mapping[str, Sequence[str]], quantity: str, dim: str
) -> tuple[xr.DataArray, xr.DataArray]:
    """The summed area or height of each group of fitted peaks on `dim`, and the covariance of the sums."""
    needed = (quantity, f"{quantity}_stderr", f"{quantity}_correlation", "fit_status")
    absent = [name for name in needed if name not in ds]
    require(not absent, f"The dataset lacks {', '.join(absent)}. Run fit_peaks first, and keep these.")
    fitted = list(ds["peak"].values)
    for owner, peaks in groups.items():
        for peak in peaks:
            require(peak in fitted, f"{owner!r} names no fitted peak: {peak!r}. {suggest(peak, fitted)}")
    members = [[fitted.index(peak) for peak in peaks] for peaks in groups.values()]
    results = map_arrays(
        functools.partial(_sum_groups, members=members),
        ds[quantity],
        ds[needed[1]],
        ds[needed[2]].sel(other_peak=fitted),
        ds["fit_status"],
        core=("peak",),
        outputs={"sum": Output((dim,), np.float64), "covariance": Output((dim, OTHER), np.float64)},
        sizes={dim: len(groups), OTHER: len(groups)},
    )
    return results["sum"], results["covariance"]


def _sum_groups(
    values: np.ndarray,
    errors: np.ndarray,
    correlation: np.ndarray,
    status: np.ndarray,
    members: list[list[int]],
) -> tuple[np.ndarray, np.ndarray]:
    used = [peak for group in members for peak in group]
    matrix = np.repeat(np.eye(len(members)), list(map(len, members)), axis=1)
    converged = np.isin(status, (peak_fit.OK, peak_fit.AT_BOUND))[..., None]
    values, errors = np.where(converged, values[..., used], np.nan), errors[..., used]
    covariance = correlation[..., used, :][..., used] * errors[..., None] * errors[..., None, :]
    return values @ matrix.T, matrix @ covariance @ matrix.T


def standard_errors(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.einsum("...ii->...i", covariance), 0))


def divide_by_factors(
    values: np.ndarray, covariance: np.ndarray, factors: np.ndarray, factor_errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each value over its factor, and no less than zero; and their covariance with the factors' errors."""
    amounts = np.maximum(values, 0) / factors
    own = (amounts * factor_errors / factors)[..., None] ** 2 * np.eye(factors.size)
    return amounts, covariance / np.outer(factors, factors) + own


def propagate_errors(jacobian: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return standard_errors(jacobian @ covariance @ jacobian.swapaxes(-1, -2))


def shares_of(
    values: xr.DataArray,
    covariance: xr.DataArray,
    dim: str,
    factors: np.ndarray,
    factor_errors: np.ndarray,
    *,
    measured: tuple[str, str],
    share: tuple[str, str],
    percent: bool = False,
) -> dict[str, xr.DataArray]:
    """The values and their shares under these (name, long name), with errors, detection and a status."""
    outputs = {}
    for (name, text), units in ((measured, None), (share, "%" if percent else "1")):
        outputs[name] = Output((dim,), np.float64, units, text)
        outputs[f"{name}_stderr"] = Output((dim,), np.float64, units, f"{text}, standard error")
    outputs[f"{dim}_detected"] = Output((dim,), bool, "1", "Over three standard errors above zero")
    outputs[f"{share[0]}_status"] = Output((), np.uint8, "1", "Status", flag_attrs("blank", "no_data"))
    divide = functools.partial(_shares, factors=factors, errors=factor_errors, whole=100 if percent else 1)
    return map_arrays(divide, values, covariance, core=(dim,), outputs=outputs)


def _shares(
    values: np.ndarray, covariance: np.ndarray, factors: np.ndarray, errors: np.ndarray, whole: float
) -> tuple[np.ndarray, ...]:
    noise = standard_errors(covariance)
    # Negative values count here, since clipped noise would add up to a signal.
    clear = values @ (1 / factors) > BLANK_BELOW * propagate_errors(1 / factors[None], covariance)[..., 0]
    clear |= (values > 2 * BLANK_BELOW * noise).any(axis=-1)  # one vague amount does not make a blank
    status = np.select([~np.isfinite(values + noise).all(axis=-1), clear], [NO_DATA, OK], BLANK)
    amounts, spread = divide_by_factors(values, covariance, factors, errors)
    total = np.where(status == OK, amounts.sum(axis=-1), np.nan)[..., None]
    shares = amounts / total
    jacobian = (np.eye(factors.size) - shares[..., None]) / total[..., None]
    share_errors = propagate_errors(jacobian, spread)
    return values, noise, whole * shares, whole * share_errors, values > DETECTION * noise, status
