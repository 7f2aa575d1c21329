"""The limits of `w / sum(w)` between which a minor compound fades in."""

from typing import Any

import numpy as np

from hyperspec.errors import require, warn
from hyperspec.kernels.nonnegative import RESIDUAL, SHARE, SHARE_STDERR, WEIGHT
from hyperspec.steps.mixtures.design import Design, Fit, plain_response
from hyperspec.steps.mixtures.references import listed

SMALLEST_LIMIT = 1e-6  # below this, a weight is rounding

_QUANTILES = (0.9, 0.99)
_NORMAL_QUANTILES = np.array([1.2816, 2.3263])
_FEWEST_BLANKS = 3


def limits_from_blanks(fit: Fit, present: np.ndarray) -> np.ndarray:
    """Lower and upper limits as two rows. A compound that next to no mixture lacks gets those of noise."""
    shares, errors = fit[0][SHARE].T, fit[0][SHARE_STDERR].T
    limits = [
        np.quantile(share[lacking], _QUANTILES)
        if lacking.sum() >= _FEWEST_BLANKS
        else _NORMAL_QUANTILES * np.median(error)
        for share, error, lacking in zip(shares, errors, ~present.T, strict=True)
    ]
    return np.maximum(np.transpose(limits), SMALLEST_LIMIT)


def contributions(design: Design, spectra: np.ndarray, fit: Fit) -> np.ndarray:
    """By how much the norm of the residual grows without each compound, over the sum of weights."""
    m = len(design.references)
    others = (design.of(np.delete(np.arange(m), left_out)) for left_out in range(m))
    without = np.stack([part.fit(spectra, plain_response(m - 1))[1][RESIDUAL] for part in others], axis=1)
    scale = np.sqrt(np.isfinite(spectra).sum(axis=1)) / fit[0][WEIGHT].sum(axis=1)
    return (without - fit[1][RESIDUAL][:, None]) * scale[:, None]


def band_roots(share: np.ndarray, contribution: np.ndarray, name: Any) -> tuple[float, float]:
    """Where the 90 % prediction band of the contribution, as a straight line in the share, crosses zero."""
    from scipy.special import stdtrit

    remedy = "Add mixtures with other amounts of it, or use minor='blanks'."
    n, offsets = share.size, share - share.mean()
    spread = offsets @ offsets
    require(n > 2 and spread > 0, f"Leaving one out needs three or more mixtures with {name!r}. {remedy}")
    mean = contribution.mean()
    slope = offsets @ contribution / spread
    q = stdtrit(n - 2, 0.95) ** 2 * np.sum((contribution - mean - slope * offsets) ** 2) / (n - 2)
    a = slope**2 - q / spread
    require(
        slope > 0 and a > 0, f"The contribution of {name!r} does not clearly rise with its weight. {remedy}"
    )
    half = np.sqrt(q * (a * (1 + 1 / n) + mean**2 / spread))
    return share.mean() + (-slope * mean - half) / a, share.mean() + (-slope * mean + half) / a


def limits_from_contributions(
    fit: Fit, contribution: np.ndarray, present: np.ndarray, names: list[Any]
) -> np.ndarray:
    """As `limits_from_blanks`, which is also the rule for a compound that no mixture holds."""
    limits = limits_from_blanks(fit, present)
    for i in np.flatnonzero(present.any(axis=0)):
        rows = present[:, i]
        limits[:, i] = band_roots(fit[0][SHARE][rows, i], contribution[rows, i], names[i])
    if (limits[0] < 0).any():
        warn(f"The lower limit of {listed(np.array(names, object)[limits[0] < 0])} is raised to 0.")
    return np.maximum(limits, SMALLEST_LIMIT)
