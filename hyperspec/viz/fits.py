"""The curves and numbers that describe a fit, for the explorer and the report alike."""

import numpy as np
import xarray as xr

from hyperspec.model import signal_of, spectral_dim
from hyperspec.provenance import history
from hyperspec.viz.tables import cell_text, value_table

_TERMS = ("background_offset", "background_slope", "background_rate")
_PARAMETERS = ("center", "height", "hwhm", "area", "eta", "asymmetry")
_SUBTRACTING = ("baseline", "learn_background", "apply_background")
_KEEPING_SIGNAL = ("fit_peaks", "peak_model", "find_peaks", "trim", "mask_valid", "ratio_map")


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


def spectrum_parts(ds: xr.Dataset) -> xr.Dataset:
    """`data` and, where there are any, `baseline`, `model`, `component` and `residual`, on one scale.

    A subtracted baseline is added back, since it can only be judged against what was measured. Each
    component stands on the baseline, which includes the fit's own background.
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
    result = xr.Dataset(parts, coords)
    result["data"].attrs = signal.attrs | ({} if under is None else {"long_name": "Signal"})
    return result


def _baseline_fits_signal(ds: xr.Dataset) -> bool:
    """After a step that rescales `signal`, its sum with `baseline` is a curve that was never measured."""
    if "baseline" not in ds or set(ds["baseline"].dims) != set(ds["signal"].dims):
        return False
    changes = [entry["use"] for entry in history(ds) if entry["use"] not in _KEEPING_SIGNAL]
    return not changes or changes[-1] in _SUBTRACTING


def worst_first(scores: np.ndarray, most: int) -> np.ndarray:
    """Flat indices of the lowest scores. A spectrum without one had no data, and has no fit to look at."""
    scores = scores.ravel()
    scored = np.flatnonzero(np.isfinite(scores))
    if scored.size > most:
        scored = np.sort(scored[np.argpartition(scores[scored], most)[:most]])
    return scored[np.argsort(scores[scored], kind="stable")]


def fit_summary(spectrum: xr.Dataset) -> str:
    """The quality of one spectrum's fit, in words."""
    words = [f"R² = {float(spectrum['r2']):.5g}"] if "r2" in spectrum else []
    return ", ".join(words + ([cell_text(spectrum, "fit_status")] if "fit_status" in spectrum else []))


def peak_table(spectrum: xr.Dataset) -> str:
    """One spectrum's fitted peaks, as HTML."""
    names = [name for name in (*_PARAMETERS, "peak_status") if name in spectrum]
    return value_table(spectrum, "peak", [name for name in names if spectrum[name].dims == ("peak",)])
