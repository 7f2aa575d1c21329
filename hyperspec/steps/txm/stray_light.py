"""Calibration of stray light on one particle, after Sorrentino et al., Appl. Sci. 11, 2791 (2021)."""

import contextlib
import dataclasses
import math
import warnings

import numpy as np
import xarray as xr

from hyperspec.engine import single_threaded_blas
from hyperspec.errors import HyperspecError, require, warn
from hyperspec.kernels.stray_light import StrayLight, fit_stray_light
from hyperspec.model import (
    FRAME_DIMS,
    Window,
    as_dataset,
    require_frames,
    signal_of,
    spectral_dim,
    window_indices,
    with_labels,
)
from hyperspec.provenance import history
from hyperspec.steps.arguments import also_accepts, check_arguments
from hyperspec.steps.common.masks import valid_mask
from hyperspec.steps.common.regions import Ranges, region_mask
from hyperspec.steps.common.saved_models import mark_model
from hyperspec.steps.common.windows import describe_window
from hyperspec.steps.registry import record_call
from hyperspec.steps.txm.alignment import align
from hyperspec.steps.txm.thickness_bins import ThicknessBins, thickness_bins
from hyperspec.steps.txm.transmission import absorbance
from hyperspec.store import settle

_FEWEST_PIXELS = 3  # in a bin, and in the thin region
_LEAST_RATIO = 1.5  # of the thickest absorbance to the thinnest
_LARGEST_STDERR = 0.01
_GOOD_MISFIT = 1.3
_MIXING_SHARE = 0.1
_THICK_SHARE = 0.15  # of the particle's pixels
_ADVICE = "Use a tapered particle with thin and thick parts."


@also_accepts(window="at")
def calibrate_stray_light(
    ds: xr.Dataset | xr.DataArray,
    at: Window,
    thin: tuple[float, float] = (0.1, 0.43),
    *,
    region: Ranges | xr.DataArray | None = None,
) -> xr.Dataset:
    """Measure the stray light `kappa` on a particle of one material and uneven thickness. Computes at once.

    Pixels are sorted into narrow thickness bins, and `T = (T_thin**c + kappa) / (1 + kappa)` is fitted to all
    their spectra together (Sorrentino et al., Appl. Sci. 11, 2791, 2021, with Beer-Lambert's power `c`).

    The result holds `kappa` and `kappa_stderr`; on `region` (thin, thick) the absorbance spectra `measured`,
    `corrected` and `fitted`; `thickness_ratio`; and `region_label`, where those regions lie. Give it to
    `absorbance(stray_light=...)`. The stacks of a series are fitted one by one, and their `kappa` averaged.

    Parameters
    ----------
    ds
        A raw stack with its flat, or absorbance with no stray-light correction. Frames that fit badly as
        they are, and better once aligned, are aligned. Only `valid` pixels are used.
    at
        The energy or window of the strongest peak.
    thin
        The measured absorbance (base 10) at `at` of the thin region. Thinner pixels are background.
    region
        The part of the image that holds the particle, as `{"y": (low, high), "x": (low, high)}` or a mask.
    """
    source, name = as_dataset(ds), "calibrate_stray_light"
    parameters = check_arguments(calibrate_stray_light, name, (at, thin), {"region": region})
    try:
        return record_call(_calibrate(source, **parameters), source, name, parameters)
    except HyperspecError as error:
        error.args = (f"{name}: {error}",)
        raise


def _calibrate(
    ds: xr.Dataset, at: Window, thin: tuple[float, float], region: Ranges | xr.DataArray | None
) -> xr.Dataset:
    require_frames(ds, "A calibration")
    dim, peak = spectral_dim(ds), window_indices(ds, at, "at")
    require(0 < min(thin) < max(thin), f"thin={thin} must be two different absorbances above 0.")
    require(ds.sizes[dim] >= 5, f"a calibration needs 5 energies or more, not {ds.sizes[dim]}.")
    chosen = valid_mask(ds)
    if region is not None:
        chosen = chosen & region_mask(ds, region, "region")
    ds = _as_measured_absorbance(ds)
    series = {str(d): size for d, size in ds["signal"].sizes.items() if d not in (dim, *FRAME_DIMS)}
    binned, aligned = _bin_stacks(ds, chosen, series), False
    misfit = _worst_misfit(binned, peak, min(thin))
    if misfit > _GOOD_MISFIT and "shift_y" not in ds:
        with contextlib.suppress(HyperspecError), warnings.catch_warnings():  # frames too small to align
            warnings.filterwarnings("ignore", "align:")  # the trial counts only if it fits better
            steady = _bin_stacks(align(ds), chosen, series)
            if aligned := _worst_misfit(steady, peak, min(thin)) < 0.9 * misfit:
                binned = steady
    fits = [_checked_fit(bins, peak, at, min(thin), max(thin)) for bins in binned]
    kappa, stderr = _mean_kappa(fits)
    per_stack = [
        _region_variables(bins, peak, thin, kappa, fit.support, dim)
        for bins, fit in zip(binned, fits, strict=True)
    ]
    result = xr.Dataset(
        {
            key: (
                (*series, *first.dims),
                np.reshape([one[key].values for one in per_stack], (*series.values(), *first.shape)),
                first.attrs,
            )
            for key, first in per_stack[0].items()
        },
        {
            "region": np.array(["thin", "thick"], object),
            **{d: ds[d].variable for d in ds["signal"].dims if d in ds.coords},
        },
    )
    return mark_model(result, "stray_light").assign(
        kappa=with_labels(xr.DataArray(kappa), "1", "Stray light as a share of the incident beam"),
        kappa_stderr=with_labels(xr.DataArray(stderr), "1", "Standard error of kappa"),
        aligned=with_labels(xr.DataArray(aligned), "1", "The calibration aligned the frames itself"),
    )


def _as_measured_absorbance(ds: xr.Dataset) -> xr.Dataset:
    """The dataset as measured absorbance."""
    attrs = signal_of(ds).attrs
    if attrs.get("quantity") != "absorbance" and ("flat" in ds or attrs.get("quantity") == "transmission"):
        ds = absorbance(ds)
    signal = ds["signal"]
    require(
        signal.dtype.kind == "f" and signal.attrs.get("units") != "counts",
        "the signal is counts, and there is no flat. Open it with flat=<path>, or run absorbance with i0.",
    )
    require(
        not signal.attrs.get("stray_light"),
        "the absorbance is corrected for stray light already. Run absorbance with stray_light=0.",
    )
    require(
        all(entry["use"] != "normalize_edge" for entry in history(ds)),
        "the spectra are normalised, which hides their thickness. Calibrate before normalize_edge.",
    )
    return ds.drop_vars(["flat", "dark"], errors="ignore")


def _bin_stacks(ds: xr.Dataset, chosen: xr.DataArray, series: dict[str, int]) -> list[ThicknessBins]:
    base = ds["signal"].attrs.get("base", 10)
    transmission = xr.ufuncs.exp(ds["signal"] * -(1.0 if base == "e" else math.log(base)))
    both = settle(xr.Dataset({"signal": transmission, "chosen": chosen}))
    stacks = [both.isel(dict(zip(series, index, strict=True))) for index in np.ndindex(*series.values())]
    return [thickness_bins(stack["signal"], stack["chosen"]) for stack in stacks]


def _worst_misfit(binned: list[ThicknessBins], peak: np.ndarray, low: float) -> float:
    """How far the stacks are from one material at rest, or 0 where there is nothing to fit."""
    samples = [(bins, _sample_bins(bins, peak, low)) for bins in binned]
    used = [(bins, _bins_to_fit(bins, sample)[0]) for bins, sample in samples if sample.any()]
    return max((_fit_bins(bins, chosen).misfit for bins, chosen in used if chosen.any()), default=0.0)


def _sample_bins(bins: ThicknessBins, peak: np.ndarray, low: float) -> np.ndarray:
    return (bins.absorbance_at(peak) >= low) & (bins.pixels >= _FEWEST_PIXELS)


def _checked_fit(bins: ThicknessBins, peak: np.ndarray, at: Window, low: float, high: float) -> StrayLight:
    level = bins.absorbance_at(peak)
    require(
        np.isfinite(level).any(), f"the frames of at={describe_window(at)} are blank. Choose another energy."
    )
    sample = _sample_bins(bins, peak, low)
    require(
        sample.any(),
        f"no sample absorbs more than thin[0]={low:g} at {describe_window(at)}. "
        "Give the strongest peak as at.",
    )
    peak_level, mean_level = (
        np.average(a[sample], weights=bins.pixels[sample]) for a in (level, bins.mean_absorbance)
    )
    require(
        peak_level >= 0.9 * mean_level,
        f"the sample absorbs less at {describe_window(at)} than on average, so that is no peak. "
        "Give the strongest peak as at. If the signal is transmission, set its attribute "
        "quantity='transmission'.",
    )
    used, on_slopes = _bins_to_fit(bins, sample)
    require(
        used.any(),
        f"the sample's thickness is too even to fix kappa: nearly all of it has an absorbance of about "
        f"{np.median(np.repeat(level[sample], bins.pixels[sample])):.2f} at {describe_window(at)}. {_ADVICE}",
    )
    least, most = level[sample].min(), level[sample].max()
    found = f"its absorbance at {describe_window(at)} runs from {least:.2f} to {most:.2f}"
    require(
        bins.pixels[(level >= low) & (level <= high)].sum() >= _FEWEST_PIXELS,
        f"no part of the sample is as thin as thin=({low:g}, {high:g}): {found}. Widen thin. {_ADVICE}",
    )
    require(level[used].max() > high, f"the whole sample is too thin to fix kappa: {found}. {_ADVICE}")
    fit = _fit_bins(bins, used)
    # What blur and interpolation do to the steep places, they do a little to the level ones.
    if (used != sample).any():
        mixing = _MIXING_SHARE * (_fit_bins(bins, sample).kappa - fit.kappa)
        fit = dataclasses.replace(fit, stderr=math.hypot(fit.stderr, mixing))
    require(
        fit.stderr <= _LARGEST_STDERR,
        f"the sample's range of thickness cannot fix kappa: the standard error is {fit.stderr:.2g}, and "
        f"{found}. Use a thicker particle of one material, or more counts.",
    )
    doubt = "The particle may hold several materials, or change in the beam. Choose a part with region=."
    require(
        -max(4 * fit.stderr, 0.002) <= fit.kappa < 1,
        f"the fit gives kappa = {fit.kappa:.3g}, which stray light cannot cause. {doubt}",
    )
    if fit.misfit > _GOOD_MISFIT and fit.residual > 2e-4:
        warn(
            "calibrate_stray_light: thin and thick spectra still differ after correction, by "
            f"{fit.misfit:.1f} times their noise, so kappa may be off by more than its error. {doubt}"
        )
    elif on_slopes:
        warn(
            "calibrate_stray_light: the particle is small or steep. Blur mixes its thicknesses, which can "
            "move kappa by more than its standard error. A wider taper is safer."
        )
    return fit


def _bins_to_fit(bins: ThicknessBins, sample: np.ndarray) -> tuple[np.ndarray, bool]:
    """The bins that span a range of thickness, if any do, and whether that took the steep ones too."""
    thickness = bins.mean_absorbance  # saturates less than the peak
    level = sample & bins.is_level
    if level.any() and thickness[level].max() >= _LEAST_RATIO * thickness[level].min():
        return level, False
    # The level part of a small round particle is a mere cap. That of a slab is flat, and its rim is blur.
    low, high = (
        np.quantile(np.repeat(thickness[level], bins.pixels[level]), [0.15, 0.85]) if level.any() else (1, 1)
    )
    is_round = high > 1.05 * low and bins.pixels[level].sum() < 0.65 * bins.pixels[sample].sum()
    return sample & is_round, True


def _fit_bins(bins: ThicknessBins, used: np.ndarray) -> StrayLight:
    spectra = bins.transmission[used]
    with np.errstate(all="ignore"), single_threaded_blas():  # its threads only slow such small products
        return fit_stray_light(
            spectra[:, np.isfinite(spectra).all(axis=0)], bins.pixels[used], bins.unevenness[used]
        )


def _mean_kappa(fits: list[StrayLight]) -> tuple[float, float]:
    """The weighted mean, not below zero, and its error, which grows if the stacks disagree."""
    values, weights = np.array([[fit.kappa, 1 / max(fit.stderr, 1e-12) ** 2] for fit in fits]).T
    mean = np.average(values, weights=weights)
    disagreement = weights @ (values - mean) ** 2 / max(len(fits) - 1, 1)
    return max(float(mean), 0.0), math.sqrt(max(disagreement, 1) / weights.sum())


def _region_variables(
    bins: ThicknessBins, peak: np.ndarray, thin: tuple[float, float], kappa: float, support: float, dim: str
) -> dict[str, xr.Variable]:
    """The thin and the thickest part. Each bin is corrected on its own, since a wide one would be biased."""
    level = bins.absorbance_at(peak)
    with np.errstate(all="ignore"):
        corrected = -np.log10((1 + kappa) * bins.transmission - kappa)
    lit = np.isfinite(corrected).sum(axis=1) == np.isfinite(corrected).sum(axis=1).max()
    sample = lit & (level >= min(thin))
    cut = np.quantile(np.repeat(level[sample], bins.pixels[sample]), 1 - _THICK_SHARE)
    members = np.array([sample & (level <= max(thin)), sample & (level >= cut) & (level > max(thin))])
    pixels = members @ bins.pixels
    shares = (members * bins.pixels / np.maximum(pixels, 1)[:, None])[:, lit]
    film = support / math.log(10)
    own = corrected[lit] - film
    thin_spectrum = shares[0] @ own
    thickness = np.nansum(own, axis=1) / np.nansum(thin_spectrum)
    predicted = (10 ** -(np.outer(thickness, thin_spectrum) + film) + kappa) / (1 + kappa)
    measured, fitted = (shares @ -np.log10(values) for values in (bins.transmission[lit], predicted))
    corrected, ratio = shares @ corrected[lit], shares[1] @ thickness
    label = np.r_[0, members[0] + 2 * members[1]].astype(np.uint8)[bins.labels]

    def variable(dims: tuple[str, ...], values: object, long_name: str) -> xr.Variable:
        return xr.Variable(dims, values, {"units": "1", "long_name": long_name})

    return {
        "measured": variable(("region", dim), measured, "Measured absorbance"),
        "corrected": variable(("region", dim), corrected, "Absorbance corrected for stray light"),
        "fitted": variable(("region", dim), fitted, "Measured absorbance as predicted from the thin region"),
        "thickness_ratio": variable((), ratio, "Thickness of the thick region over the thin"),
        "support": variable((), film, "Absorbance common to all thicknesses"),
        "region_pixels": variable(("region",), pixels, "Number of pixels"),
        "region_label": variable(FRAME_DIMS, label, "Region: 1 is thin and 2 is thick"),
    }
