"""Fit stray light to the mean transmission spectra of narrow thickness bins of one material.

    T[bin, point] = (exp(-thickness[bin] * mu[point] - support) + kappa) / (1 + kappa)

`support` is an absorbance common to all bins, from a film under the particle or an error in the flat.
"""

import dataclasses

import numpy as np

_ITERATIONS = 200


@dataclasses.dataclass(frozen=True)
class StrayLight:
    kappa: float
    stderr: float
    support: float
    misfit: float
    """The RMS residual over that which the scatter from point to point explains. Near 1 for a good fit."""
    residual: float
    """The RMS residual, in transmission."""


def fit_stray_light(transmission: np.ndarray, pixels: np.ndarray, spread: np.ndarray) -> StrayLight:
    """Fit (bin, point) means of `pixels` pixels each, whose thickness has the relative variance `spread`."""
    weight = np.sqrt(pixels[:, None] / (transmission * (1 + transmission)))  # counting noise, with the flat's
    start = min(0.03, 0.5 * transmission.min())
    absorbed = -np.log((1 + start) * transmission - start)
    thickness = absorbed.mean(axis=1) / absorbed.mean()
    others, mu = np.r_[thickness, 0.0, start], thickness @ absorbed / (thickness @ thickness)

    def residuals(others: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return weight * (transmission - _model(others, mu, spread)[0])

    for _ in range(_ITERATIONS):
        residual = residuals(others, mu)
        by_others, by_mu = _jacobian(others, mu, spread, weight)
        # Each mu acts on one point alone, so it is projected out point by point.
        norm = (by_mu**2).sum(axis=0)
        coupling = np.einsum("bp,bpk->pk", by_mu, by_others) / norm[:, None]
        reduced = (by_others - by_mu[..., None] * coupling).reshape(-1, others.size)
        inverse = _inverse(reduced.T @ reduced)
        step = inverse @ (residual.ravel() @ reduced)
        mu_step = (by_mu * residual).sum(axis=0) / norm - coupling @ step
        cost, length = (residual**2).sum(), 1.0
        while (
            length > 1e-6
            and not (residuals(others + length * step, mu + length * mu_step) ** 2).sum() <= cost
        ):
            length /= 2
        if length <= 1e-6 or np.abs(step).max() < 1e-9:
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


def _model(others: np.ndarray, mu: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The measured transmission, and the true one. A spread in thickness lets a little more light through."""
    depth, (support, kappa) = others[:-2, None] * mu, others[-2:]
    true = np.exp(-depth - support) * (1 + spread[:, None] * depth**2 / 2)
    return (true + kappa) / (1 + kappa), true


def _jacobian(
    others: np.ndarray, mu: np.ndarray, spread: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    true, kappa, bins = _model(others, mu, spread)[1], others[-1], np.arange(len(weight))
    depth = others[:-2, None] * mu
    by_support = -weight * true / (1 + kappa)
    by_depth = by_support * (1 - spread[:, None] * depth / (1 + spread[:, None] * depth**2 / 2))
    by_others = np.zeros((*weight.shape, others.size))
    by_others[bins[:-1], :, bins[:-1]] = (by_depth * mu)[:-1]  # the last thickness sets the scale of mu
    by_others[..., -2], by_others[..., -1] = by_support, weight * (1 - true) / (1 + kappa) ** 2
    return by_others, by_depth * others[:-2, None]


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
