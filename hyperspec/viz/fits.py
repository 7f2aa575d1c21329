"""The curves and numbers that describe a fit, for the explorer and the report alike."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from hyperspec.model import signal_of, spectral_dim
from hyperspec.provenance import history
from hyperspec.viz.style import shortened
from hyperspec.viz.tables import cell_text, value_table

_TERMS = ("background_offset", "background_slope", "background_rate")
_PARAMETERS = ("center", "height", "hwhm", "area", "eta", "asymmetry")
_SUBTRACTING = ("baseline", "learn_background", "apply_background")
_UNMIXING = ("unmix", "quantify_mixture")
_KEEPING_SIGNAL = (
    *("fit_peaks", "peak_model", "find_peaks", "sweep_peaks", "peak_ratio", "pointwise_covariance"),
    *("d_spacing", "join_log", "trim", "integrate_band", "quantify_phases", "quantify_survey"),
    *("mask_valid", "mask_edge_jump", "ratio_map", "band_image", "color_composite", "map_distribution"),
    *("edge_energy", "white_line", "phase_map", "select_zones", "region_means", "find_particles"),
    *("depth_profile", "particle_table", "kmeans", "pca", "nmf", "unmix_model", *_UNMIXING),
)
_AMOUNTS = ("weight", "share", "fraction", "detected")
_VERDICTS = ("unmix_status", "missing_compound")
UNMIXING_VARIABLES = (
    *(name + end for name in _AMOUNTS for end in ("", "_stderr")),
    *("reference", "nuisance_spectrum", *_VERDICTS),
)


def fit_variables(ds: xr.Dataset) -> list[str]:
    """The names of what `fit_peaks` added."""
    quantities = [name + end for name in (*_PARAMETERS, *_TERMS) for end in ("", "_stderr")]
    names = (*quantities, "rss", "r2", "fit_status", "peak_status", "fit_parameters")
    return [str(name) for name, array in ds.data_vars.items() if name in names or "other_peak" in array.dims]


def has_model(ds: xr.Dataset) -> bool:
    """Whether the fitted curves can be rebuilt: a recipe's `keep` may have dropped what that takes."""
    if "signal" not in ds or "fit_parameters" not in ds or "peak" not in ds.dims:
        return False
    kind = ds["fit_parameters"].attrs.get("background")
    needed = {"none": (), "constant": _TERMS[:1], "linear": _TERMS[:2], "exponential": _TERMS[::2]}
    return kind in needed and all(name in ds for name in needed[kind])


def has_compounds(ds: xr.Dataset) -> bool:
    """Whether the curves of `unmix` can be rebuilt, and still belong to `signal`."""
    if not {"signal", "weight", "reference"} <= set(ds.data_vars):
        return False
    attrs = ds["reference"].attrs
    changes = [use for use in _uses(ds) if use in _UNMIXING or use not in _KEEPING_SIGNAL]
    return (
        list(attrs.get("fitted_shape", ())) == [ds.sizes.get("compound"), ds.sizes[spectral_dim(ds)]]
        and (not attrs.get("nuisance_count") or "nuisance_spectrum" in ds)
        and (not changes or changes[-1] in _UNMIXING)
    )


def spectrum_parts(ds: xr.Dataset) -> xr.Dataset:
    """`data` and, where there are any, `baseline`, `model`, `component` and `residual`, on one scale.

    A subtracted baseline is added back, since it can only be judged against what was measured. Each
    component stands on the baseline, which includes the fit's own background. The components are the
    fitted peaks, or if there are none, the compounds.
    """
    signal = signal_of(ds)
    under = ds["baseline"].variable if _baseline_fits_signal(ds) else None
    lift = 0 if under is None else under
    parts = {"data": signal.variable + lift} | ({} if under is None else {"baseline": under})
    coords = {spectral_dim(ds): ds[spectral_dim(ds)].variable}
    if has_model(ds):
        from hyperspec.steps.peaks import peak_model

        curves = peak_model(ds).variables
        parts["baseline"] = curves["fit_background"] + lift
        parts["component"] = curves["component"] + parts["baseline"]
        parts |= {"model": curves["model"] + lift, "residual": curves["residual"]}
        coords["peak"] = ds["peak"].variable
    elif has_compounds(ds):
        from hyperspec.steps.mixtures import unmix_model

        curves = unmix_model(ds).variables
        parts["baseline"] = curves["fit_background"] + lift
        parts["component"] = curves["component"] + parts["baseline"]
        parts |= {"model": curves["model"] + lift, "residual": curves["fit_residual"]}
        coords["compound"] = ds["compound"].variable
    result = xr.Dataset(parts, coords)
    result["data"].attrs = signal.attrs | {
        "long_name": signal.attrs.get("long_name", "Signal") if under is None else "Signal"
    }
    return result


def components(parts: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
    """Each component of `spectrum_parts`, with its entry in a legend."""
    dim, prefix = ("peak", "peak ") if "peak" in parts.dims else ("compound", "")
    for one in parts["component"].transpose(dim, ...):
        yield prefix + shortened(one[dim].item(), 20), one


def _uses(ds: xr.Dataset) -> list[str]:
    # quantify_states runs these two steps, and the history has its own name alone.
    return [
        {"shirley": "baseline", "none": "fit_peaks"}[entry["background"]]
        if entry["use"] == "quantify_states"
        else entry["use"]
        for entry in history(ds)
    ]


def _baseline_fits_signal(ds: xr.Dataset) -> bool:
    """After a step that rescales `signal`, its sum with `baseline` is a curve that was never measured."""
    if "baseline" not in ds or set(ds["baseline"].dims) != set(ds["signal"].dims):
        return False
    changes = [use for use in _uses(ds) if use not in _KEEPING_SIGNAL]
    return not changes or changes[-1] in _SUBTRACTING


def fit_rankings(ds: xr.Dataset) -> dict[str, str]:
    """The variables by which several fits can be put in order, under their entries in a menu."""
    if has_model(ds):
        known = {"lowest R²": "r2", "largest residual": "rss"}
    else:
        known = {"largest misfit": "misfit", "largest residual": "residual"} if has_compounds(ds) else {}
    return {text: name for text, name in known.items() if name in ds and ds[name].size > 1}


def worst_first(scores: np.ndarray, most: int) -> np.ndarray:
    """Flat indices of the lowest scores. A spectrum without one had no data, and has no fit to look at."""
    scores = scores.ravel()
    scored = np.flatnonzero(np.isfinite(scores))
    if scored.size > most:
        scored = np.sort(scored[np.argpartition(scores[scored], most)[:most]])
    return scored[np.argsort(scores[scored], kind="stable")]


def fit_summary(spectrum: xr.Dataset) -> str:
    """The quality of one spectrum's fit, in words."""
    if not has_model(spectrum) and has_compounds(spectrum):
        words = [cell_text(spectrum, "unmix_status")] if "unmix_status" in spectrum else []
        return ", ".join(words + ["a compound may be missing"] * bool(spectrum.get("missing_compound")))
    words = [f"R² = {float(spectrum['r2']):.5g}"] if "r2" in spectrum else []
    return ", ".join(words + ([cell_text(spectrum, "fit_status")] if "fit_status" in spectrum else []))


def peak_table(spectrum: xr.Dataset) -> str:
    """One spectrum's fitted peaks, or if there are none its compounds, as HTML."""
    if not has_model(spectrum) and has_compounds(spectrum):
        return value_table(spectrum, "compound", [name for name in _AMOUNTS if name in spectrum])
    names = [name for name in (*_PARAMETERS, "peak_status") if name in spectrum]
    return value_table(spectrum, "peak", [name for name in names if spectrum[name].dims == ("peak",)])
