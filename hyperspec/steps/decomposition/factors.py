"""`nmf`: non-negative spectra and weights, by alternating exact least squares."""

import functools

import numpy as np
import xarray as xr

from hyperspec.engine import Output
from hyperspec.errors import require, warn
from hyperspec.kernels.nonnegative import apply_bounds
from hyperspec.steps.decomposition.coverage import check_sampling, draw_sample
from hyperspec.steps.decomposition.principal import check_components, leading_axes
from hyperspec.steps.decomposition.source import STATUS, Source, on_axis, per_spectrum, with_results
from hyperspec.steps.registry import step

FACTOR = "factor"

_ROUNDING = 1e-13  # share of a sum of squares that float32 input cannot resolve
_RIDGE = 1e-13
_MUCH_BELOW_ZERO = 0.25  # share of the sum of squares
_SPIKE = 10.0  # standard deviations of the residual
_SPIKE_SIDES = 0.25  # of a spike's height: a band raises the points beside it by more
_SPIKE_ROUNDS = 4  # each finds the highest spike that is left in a spectrum
_LEAST_SPIKE = 0.05  # of the root mean square of the data: a lower one cannot turn a component
_SIGMA_PER_MAD = 1.4826


@step(keeps_signal=True, learns=True)
def nmf(
    ds: xr.Dataset,
    n_components: int,
    *,
    seed: int = 0,
    sample_size: int | None = None,
    max_iter: int = 1000,
    tol: float = 1e-6,
) -> xr.Dataset:
    """Non-negative matrix factorisation (Lee and Seung, Nature, 1999). Learns when called; weights stay lazy.

    On `factor`, largest first: `nmf_component`, with a highest point of 1, and `nmf_weight`. Also
    `nmf_residual`, the root mean square of what is left, and `nmf_status`. Noise below zero is fitted as it
    is, not clipped. What is left out is as in `pca`. Other factors may fit as well: these grow out of the
    purest spectra, and are those of the pure phases only if some spectra are nearly pure. Spikes of
    one point, such as zingers, are left out of the learning, with a warning.

    Parameters
    ----------
    n_components
        The number of factors. Past the number of phases, the further ones split a phase or fit noise.
    seed, sample_size
        The components are learned on so many spectra, drawn with this seed. The default is 8 million values
        or 2000 spectra, whichever is more. Raising it finds rarer phases. Every spectrum gets weights.
    max_iter, tol
        Learning ends when a round lowers the squared residual by less than the share `tol`. Reaching
        `max_iter` first gives a warning.
    """
    check_components(Source.of(ds, (FACTOR,)), n_components)
    require(max_iter > 0 and tol > 0, f"max_iter and tol must be above zero, not {max_iter} and {tol}.")
    check_sampling(seed, sample_size, max(n_components, 2))

    def learn(source: Source) -> xr.Dataset:
        rng, purpose = np.random.default_rng(seed), f"NMF with n_components={n_components}"
        sample, channels = draw_sample(source, sample_size, rng, max(n_components, 2), purpose)
        components = on_axis(
            _factorised(_without_spikes(sample, n_components), n_components, max_iter, tol), channels
        )
        attrs = {"units": "1", "long_name": "Non-negative component"}
        return xr.Dataset({"nmf_component": ((FACTOR, source.dim), components, attrs)})

    ds, source = Source.prepared(ds, (FACTOR,))
    model = source.learn("nmf", learn)
    outputs = {
        "nmf_weight": Output((FACTOR,), long_name="Weight of the component"),
        "nmf_residual": Output(long_name="Root mean square residual"),
        "nmf_status": STATUS,
    }
    weigh = functools.partial(_weights, components=model["nmf_component"].values)
    return with_results(ds, model, source.map(weigh, outputs, factor=n_components))


def _without_spikes(sample: np.ndarray, count: int) -> np.ndarray:
    """The factors grow to enclose every spectrum, so that a few spikes would pull them off the phases."""
    rows, hit = np.arange(len(sample)), np.zeros(len(sample), bool)
    least = _LEAST_SPIKE * np.sqrt(np.vdot(sample, sample) / sample.size)
    for _ in range(_SPIKE_ROUNDS):
        basis = leading_axes(sample, count)[1]
        residual = sample - sample @ basis.T @ basis
        size = np.pad(np.abs(residual), ((0, 0), (1, 1)))
        at = size[:, 1:-1].argmax(axis=1)
        height, sides = size[rows, at + 1], np.minimum(size[rows, at], size[rows, at + 2])
        suspects = np.flatnonzero((height > least) & (sides < _SPIKE_SIDES * height))
        # Noise may be high in one spectrum or at one point of the axis, and a spike must pass both.
        of_point = np.median(size[:: max(len(size) // 2000, 1), 1:-1], axis=0)[at[suspects]]
        noise = _SIGMA_PER_MAD * np.maximum(np.median(size[suspects, 1:-1], axis=1), of_point)
        spiked = suspects[height[suspects] > _SPIKE * noise]
        if not spiked.size:
            break
        sample = sample.copy()
        sample[spiked, at[spiked]] -= residual[spiked, at[spiked]]
        hit[spiked] = True
    if hit.any():
        warn(
            f"nmf: {hit.sum()} of the {hit.size} spectra that it learns on hold a spike of one point. The "
            "components leave the spikes out, but the weights of such spectra are off. Run clean_frames on a "
            "stack of images, or despike on other spectra, first."
        )
    return sample


def _factorised(sample: np.ndarray, count: int, max_iter: int, tol: float) -> np.ndarray:
    total, negative = np.vdot(sample, sample), np.square(sample[sample < 0]).sum()
    require(negative < total, "The spectra hold no value above zero. NMF needs positive data: use pca.")
    if negative > _MUCH_BELOW_ZERO * total:
        warn("Much of the data lies below zero, which NMF cannot fit. Mask empty pixels, or use pca.")
    components = previous = _purest(sample, count)
    best, momentum = np.inf, 0.0
    for _ in range(max_iter):
        # Plain alternation creeps along valleys, so each round starts further along the last one's move.
        ahead = (components + momentum * (components - previous)).clip(0)
        weights = _solved(ahead @ ahead.T, sample @ ahead.T)
        gram, products = weights.T @ weights, (weights.T @ sample).T
        found = _solved(gram, products).T
        misfit = total - 2 * np.vdot(found.T, products) + np.vdot(gram, found @ found.T)
        gain = best - misfit
        if gain > 0:
            sizes = np.sqrt(np.diag(gram)) * np.linalg.norm(found, axis=1)
            previous, components, best = components, _peaks_at_one(found), misfit
        if gain > tol * misfit + _ROUNDING * total:
            momentum = (1 + momentum) / 2 if momentum < 0.9 else 0.95
        elif momentum:
            momentum = 0.0
        else:
            break
    else:
        warn(f"nmf did not converge in {max_iter} rounds. Raise max_iter or tol, or lower n_components.")
    require(sizes.all(), f"Only {np.count_nonzero(sizes)} non-negative factors fit. Lower n_components.")
    return components[np.argsort(-sizes)]


def _purest(sample: np.ndarray, count: int) -> np.ndarray:
    """Denoised spectra, each the furthest from the span of those before (Araujo et al., 2001)."""
    values, basis = leading_axes(sample, count)
    rank = np.count_nonzero(values > _ROUNDING * values[0])
    require(rank == count, f"The spectra are made of only {rank} independent ones. Lower n_components.")
    scores = sample @ basis.T
    left, chosen = scores.copy(), []
    for _ in range(count):
        chosen.append(np.einsum("ij,ij->i", left, left).argmax())
        direction = left[chosen[-1]] / np.linalg.norm(left[chosen[-1]])
        left -= np.outer(left @ direction, direction)
    return _peaks_at_one(np.abs(scores[chosen] @ basis))


def _peaks_at_one(components: np.ndarray) -> np.ndarray:
    return components / np.maximum(components.max(axis=1, keepdims=True), np.finfo(float).tiny)


def _solved(gram: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The weights, none negative, that fit best, from the two sides of the normal equations."""
    diagonal = np.diag(gram)
    covariance = np.linalg.inv(gram + np.diag(np.where(diagonal > 0, _RIDGE * diagonal, 1)))
    weights = np.ascontiguousarray(products @ covariance)
    apply_bounds(weights, covariance)
    return weights


def _weights(spectra: np.ndarray, valid: np.ndarray, components: np.ndarray) -> tuple[np.ndarray, ...]:
    channels = np.isfinite(components[0])
    components = components.compress(channels, axis=1)
    gram = components @ components.T

    def fit(tile: np.ndarray) -> np.ndarray:
        products = tile @ components.T
        weights = _solved(gram, products)
        left = np.einsum("ij,ij->i", tile, tile) - np.einsum(
            "ij,ij->i", weights, 2 * products - weights @ gram
        )
        return np.column_stack([weights, np.sqrt(left.clip(0) / tile.shape[1])])

    values, status = per_spectrum(spectra, valid, channels, fit, len(components) + 1)
    return values[:, :-1], values[:, -1], status
