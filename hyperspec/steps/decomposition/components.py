"""`pca` and `denoise_pca`."""

import functools

import numpy as np
import xarray as xr

from hyperspec.engine import Output
from hyperspec.model import signal_of, units_of
from hyperspec.steps.decomposition.principal import check_size, principal_axes
from hyperspec.steps.decomposition.source import (
    STATUS,
    Source,
    labelled_dataset,
    on_axis,
    per_spectrum,
    with_results,
)
from hyperspec.steps.registry import step

PC, SCREE = "pc", "scree_pc"


@step(keeps_signal=True, learns=True)
def pca(ds: xr.Dataset, n_components: int | None = None, *, center: bool = True) -> xr.Dataset:
    """Exact principal component analysis of all the spectra. Learns when called; the scores stay lazy.

    On `pc`, from 1: `pca_component`, `pca_score`, `explained_variance` and `explained_variance_ratio`. Also
    `pca_mean`, `pca_status`, and `scree`, the ratio of the first 50 components. Spectra outside `valid` or
    with NaN points are left out and get NaN. A channel that is blank is left out instead of all its spectra.

    Parameters
    ----------
    n_components
        How many to keep, by default up to 10. Raising it does not change the earlier ones.
    center
        Subtract the mean spectrum first, as scikit-learn does. Without, as in MANTiS (Lerotic et al.,
        Ultramicroscopy, 2004), the first component is close to the mean spectrum and its score is thickness.
    """
    check_size(Source.of(ds, (PC, SCREE)), n_components)
    ds, source = Source.prepared(ds, (PC, SCREE))
    model = source.learn("pca", functools.partial(_model, count=n_components, center=center))
    outputs = {"pca_score": Output((PC,), long_name="Score"), "pca_status": STATUS}
    scores = source.map(functools.partial(_scores, **_arrays(model)), outputs, pc=model.sizes[PC])
    return with_results(ds, model, scores)


@step(learns=True)
def denoise_pca(ds: xr.Dataset, n_components: int, *, center: bool = True) -> xr.Dataset:
    """Replace each spectrum by its part in the leading principal components. Learns when called.

    Adds `pca_residual`, the root mean square of what was removed, and `denoise_status`. Structure in the
    residual's map is chemistry that was lost: raising `n_components` keeps more of it, and more noise.
    Spectra and channels that `pca` leaves out become NaN. `center` is as in `pca`.

    The noise that remains is smooth, so steps that judge noise from a spectrum's scatter underrate it.
    """
    check_size(Source.of(ds), n_components)
    ds, source = Source.prepared(ds)
    model = source.learn("pca", functools.partial(_model, count=n_components, center=center))
    outputs = {
        "signal": Output((source.dim,), attrs=signal_of(ds).attrs),
        "pca_residual": Output(long_name="Root mean square of what denoising removed"),
        "denoise_status": STATUS,
    }
    return ds.assign(source.map(functools.partial(_denoised, **_arrays(model)), outputs))


def _model(source: Source, count: int | None, center: bool) -> xr.Dataset:
    """The variables of `pca` that do not depend on the pixel."""
    axes, dim, units = principal_axes(source, count, center), source.dim, units_of(source.signal)
    kept, share = axes.variances[: len(axes.components)], "Share of the variance"
    variables = {
        "pca_component": ((PC, dim), on_axis(axes.components, axes.channels), "1", "Principal component"),
        "pca_mean": (dim, on_axis(axes.origin, axes.channels), units, "Spectrum that was subtracted"),
        "explained_variance": (PC, kept, "1" if units == "1" else f"({units})^2", "Explained variance"),
        "explained_variance_ratio": (PC, kept / axes.total_variance, "1", share),
        "scree": (SCREE, axes.variances / axes.total_variance, "1", share),
    }
    return labelled_dataset(variables)


def _arrays(model: xr.Dataset) -> dict[str, np.ndarray]:
    mean, components = model["pca_mean"].values, model["pca_component"].values
    channels = np.isfinite(mean)
    return {"channels": channels, "mean": mean[channels], "components": components.compress(channels, axis=1)}


def _scores(
    spectra: np.ndarray, valid: np.ndarray, channels: np.ndarray, mean: np.ndarray, components: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    offset = components @ mean
    return per_spectrum(spectra, valid, channels, lambda tile: tile @ components.T - offset, len(components))


def _denoised(
    spectra: np.ndarray, valid: np.ndarray, channels: np.ndarray, mean: np.ndarray, components: np.ndarray
) -> tuple[np.ndarray, ...]:
    spread, spread_mean = on_axis(components, channels), on_axis(mean, channels)

    def rebuild(tile: np.ndarray) -> np.ndarray:
        tile -= mean
        scores, out = tile @ components.T, np.empty((len(tile), channels.size + 1))
        np.add(scores @ spread, spread_mean, out=out[:, :-1])
        left = np.einsum("ij,ij->i", tile, tile) - np.einsum("ij,ij->i", scores, scores)
        out[:, -1] = np.sqrt(left.clip(0) / mean.size)
        return out

    values, status = per_spectrum(spectra, valid, channels, rebuild, channels.size + 1)
    return values[:, :-1], values[:, -1].copy(), status
