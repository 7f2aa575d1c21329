"""Fit stray light to the mean transmission spectra of narrow thickness bins of one material.

    T[bin, point] = (exp(-thickness[bin] * mu[point] - support) + kappa) / (1 + kappa)

`support` is an absorbance common to all bins, from a film under the particle or an error in the flat.
Thickness varies within a bin, and blur mixes that of neighbours. Both let more light through at the peaks, as
stray light does, so the model allows for the first and fits the second.
"""

import dataclasses

import numpy as np

_ITERATIONS = 200
_LIKELY_BLUR = 10.0  # its variance, in square pixels; this bounds it where there are no slopes to show it


@dataclasses.dataclass(frozen=True)
class StrayLight:
    kappa: float
    stderr: float
    support: float
    misfit: float
    """The RMS residual over that which the scatter from point to point explains. Near 1 for a good fit."""
    residual: float
    """The RMS residual, in transmission."""


def fit_stray_light(transmission: np.ndarray, pixels: np.ndarray, unevenness: np.ndarray) -> StrayLight:
    """Fit (bin, point) means of `pixels` pixels each.

    `unevenness` is (bin, 2): the variance and the mean squared gradient of `-log(mean transmission)`.
    """
    weight = np.sqrt(pixels[:, None] / (transmission * (1 + transmission)))  # counting noise, with the flat's
    start = min(0.03, 0.5 * transmission.min())
    absorbed = -np.log((1 + start) * transmission - start)
    thickness = absorbed.mean(axis=1) / absorbed.mean()
    others, mu = np.r_[thickness, 0.0, 0.0, start], thickness @ absorbed / (thickness @ thickness)

    def cost(others: np.ndarray, mu: np.ndarray) -> float:
        misfit = weight * (transmission - _model(others, mu, spread)[0])
        return float((misfit**2).sum() + restraint * others[-3] ** 2)

    for _ in range(_ITERATIONS):
        spread = unevenness / _sensitivity(others, mu)[:, None] ** 2
        residual = weight * (transmission - _model(others, mu, spread)[0])
        restraint = np.mean(residual**2) / _LIKELY_BLUR**2
        by_others, by_mu = _jacobian(others, mu, spread, weight)
        # Each mu acts on one point alone, so it is projected out point by point.
        norm = (by_mu**2).sum(axis=0)
        coupling = np.einsum("bp,bpk->pk", by_mu, by_others) / norm[:, None]
        reduced = (by_others - by_mu[..., None] * coupling).reshape(-1, others.size)
        normal, pull = reduced.T @ reduced, residual.ravel() @ reduced
        normal[-3, -3] += restraint
        pull[-3] -= restraint * others[-3]
        inverse = _inverse(normal)
        step = inverse @ pull
        mu_step = (by_mu * residual).sum(axis=0) / norm - coupling @ step
        before, length = cost(others, mu), 1.0
        while length > 1e-6 and not cost(others + length * step, mu + length * mu_step) <= before:
            length /= 2
        if length <= 1e-6 or np.abs(step).max() < 1e-7:
            break
        others, mu = others + length * step, mu + length * mu_step
    influence = (reduced @ inverse[-1]).reshape(residual.shape)
    freedom = max(residual.size - others.size - mu.size + 1, 1)
    scatter = np.mean(np.diff(residual, axis=1) ** 2) / 2
    return StrayLight(
        kappa=float(others[-1]),
        stderr=_stderr(influence, residual, freedom),
        support=float(others[-2]),
        misfit=float(np.sqrt(np.mean(residual**2) / scatter)) if scatter else 1.0,
        residual=float(np.sqrt((residual**2).sum() / (weight**2).sum())),
    )


def _sensitivity(others: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """The change of each bin's `-log(mean transmission)` with the logarithm of its thickness."""
    depth = others[:-3, None] * mu
    true = np.exp(-depth - others[-2])
    return np.maximum((true * depth).sum(axis=1) / (true + others[-1]).sum(axis=1), 1e-3)


def _model(others: np.ndarray, mu: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The measured transmission, and the true one at the bin's mean thickness."""
    depth, (blur, support, kappa) = others[:-3, None] * mu, others[-3:]
    even = np.exp(-depth - support)
    return (even * (1 + (spread @ [1, blur])[:, None] * depth**2 / 2) + kappa) / (1 + kappa), even


def _jacobian(
    others: np.ndarray, mu: np.ndarray, spread: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (measured, even), kappa, bins = _model(others, mu, spread), others[-1], np.arange(len(weight))
    depth, scale = others[:-3, None] * mu, weight / (1 + kappa)
    by_support = scale * (kappa - measured * (1 + kappa))
    by_depth = by_support + scale * even * (spread @ [1, others[-3]])[:, None] * depth
    by_others = np.zeros((*weight.shape, others.size))
    by_others[bins[:-1], :, bins[:-1]] = (by_depth * mu)[:-1]  # the last thickness sets the scale of mu
    by_others[..., -3] = scale * even * spread[:, 1:] * depth**2 / 2
    by_others[..., -2], by_others[..., -1] = by_support, scale * (1 - measured)
    return by_others, by_depth * others[:-3, None]


def _inverse(normal: np.ndarray) -> np.ndarray:
    """With a trace of damping, so that what the data leave open gets a huge error and not a zero one."""
    scale = np.sqrt(np.where(normal.diagonal() > 0, normal.diagonal(), 1))
    outer = np.outer(scale, scale)
    return np.linalg.inv(normal / outer + 1e-12 * np.eye(len(normal))) / outer


def _stderr(influence: np.ndarray, residual: np.ndarray, freedom: int) -> float:
    """The largest of three errors: for independent noise, and for noise shared by a frame or by a bin.

    Flicker and errors of alignment belong to a frame, and the noise of a single flat to a bin.
    """
    pulls = influence * residual
    variances = (
        (influence**2).sum() * np.mean(residual**2),
        (pulls.sum(axis=0) ** 2).sum(),
        (pulls.sum(axis=1) ** 2).sum(),
    )
    return float(np.sqrt(max(variances) * residual.size / freedom))
