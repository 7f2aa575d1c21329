"""The response factors k, from the weights of mixtures of known composition."""

import dataclasses
from typing import Any

import numpy as np

from hyperspec.errors import require, warn
from hyperspec.kernels.nonnegative import OK, WEIGHT, WEIGHT_STDERR
from hyperspec.steps.mixtures.design import Design, plain_response
from hyperspec.steps.mixtures.references import listed

_CLEAR = 3  # standard errors above zero, from which the logarithm of a weight means something


@dataclasses.dataclass(frozen=True)
class Factors:
    """`weights` are those of each spectrum's own compounds, and NaN for a spectrum that gave no equation."""

    k: np.ndarray
    log_covariance: np.ndarray
    scatter: float
    weights: np.ndarray


def require_linked(present: np.ndarray, names: list[Any], cause: str = "") -> None:
    """Refuse mixtures that leave some compounds unconnected to the others."""
    from scipy.sparse.csgraph import connected_components

    shared = present.T.astype(int) @ present
    require(
        (present.sum(axis=1) > 1).any(),
        f"{cause}No mixture holds two compounds, so nothing links {listed(names)}. Add binary mixtures.",
    )
    part = connected_components(shared)[1]
    main, labels = part == np.bincount(part).argmax(), np.array(names, object)
    require(
        main.all(),
        f"{cause}The mixtures do not link {listed(labels[~main])} to {listed(labels[main])}. Add a "
        "mixture that joins them, or leave a compound out of fractions to fit it without calibrating it.",
    )


def fit_factors(
    design: Design, spectra: np.ndarray, fractions: np.ndarray, samples: np.ndarray, names: list[Any]
) -> Factors:
    """Solve `ln k_i - ln k_j = ln(x_i / x_j) - ln(w_i / w_j)` by least squares, with a geometric mean of 1.

    The misses beyond noise are put down to a `scatter` of each ln k from sample to sample, which repeats
    share.
    """
    count, m = fractions.shape
    present = fractions > 0
    weights, noise = _own_weights(design, spectra, present)
    mixed, used = present.sum(axis=1) > 1, np.isfinite(weights).all(axis=1)
    lost = int((mixed & ~used & np.isfinite(spectra).any(axis=1)).sum())
    left_out = f"{lost} of {count} calibration spectra do not clearly show the compounds that fractions names"
    require_linked(present[used], names, f"{left_out}: check the names. Without them: " if lost else "")
    if lost:
        warn(f"{left_out}, and are left out of k.")
    present, noise, samples = present[used], noise[used], samples[used]
    # Centring the logarithms over a mixture's own compounds gives the equation above for any number of them.
    centring = present[:, :, None] * (np.eye(m) - (present / present.sum(axis=1, keepdims=True))[:, None, :])
    logs = np.log(np.where(present, fractions[used], 1) / np.where(present, weights[used], 1))
    inverse = np.linalg.inv(centring.sum(axis=0) + 1 / m) - 1 / m
    log_k = inverse @ np.einsum("nij,nj->i", centring, logs)
    misses = np.einsum("nij,nj->ni", centring, logs - log_k)
    from_noise = (centring @ noise @ centring).sum(axis=0)
    by_sample = np.zeros((samples.max() + 1, m, m))
    np.add.at(by_sample, samples, centring)
    from_scatter = (by_sample @ by_sample).sum(axis=0)
    freedom = np.trace(centring.sum(axis=0) - inverse @ from_scatter)
    excess = (misses**2).sum() - np.trace(from_noise - inverse @ from_noise)
    variance = max(excess / freedom, 0) if freedom > 1e-6 else 0.0
    if freedom <= 1e-6:
        warn(
            "No mixture is left over to check k against, so standard errors cover noise alone. Add mixtures."
        )
    covariance = inverse @ (from_noise + variance * from_scatter) @ inverse
    return Factors(np.exp(log_k), covariance, float(np.sqrt(variance)), weights)


def _own_weights(design: Design, spectra: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each mixture fitted with its own compounds alone: weights, and the covariance of their logarithms."""
    count, m = present.shape
    weights, noise = np.full((count, m), np.nan), np.zeros((count, m, m))
    for pattern in np.unique(present[present.sum(axis=1) > 1], axis=0):
        rows, own = np.flatnonzero((present == pattern).all(axis=1)), np.flatnonzero(pattern)
        part = design.of(own)
        compounds, _, status = part.fit(spectra[rows], plain_response(own.size))
        clear = (status == OK) & (compounds[WEIGHT] > _CLEAR * compounds[WEIGHT_STDERR]).all(axis=1)
        rows, fitted = rows[clear], compounds[:, clear]
        weights[rows] = 0
        weights[np.ix_(rows, own)] = fitted[WEIGHT]
        relative = fitted[WEIGHT_STDERR] / fitted[WEIGHT] / np.sqrt(np.diag(part.covariance))
        noise[np.ix_(rows, own, own)] = relative[:, :, None] * part.covariance * relative[:, None, :]
    return weights, noise
