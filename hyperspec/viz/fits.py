"""The curves and numbers that describe a fit, for every picture of one.

`spectrum_parts` computes the curves, and `fit_lines` gives them their names, colours and order. `drawing`
(Matplotlib), `plots.curves` (HoloViews) and `app.plots` (Bokeh) only put those lines on their axes.
"""

import dataclasses
from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.model import signal_of, spectral_dim
from hyperspec.viz import effects, style
from hyperspec.viz.tables import cell_text, value_table

Role = Literal["data", "component", "fit", "baseline", "residual"]

_TERMS = ("background_offset", "background_slope", "background_rate")
_PARAMETERS = ("center", "height", "hwhm", "area", "eta", "asymmetry")
_AMOUNTS = ("weight", "share", "fraction", "detected")
_VERDICTS = ("unmix_status", "missing_compound")
UNMIXING_VARIABLES = (
    *(name + end for name in _AMOUNTS for end in ("", "_stderr")),
    *("reference", "nuisance_spectrum", *_VERDICTS),
)


@dataclasses.dataclass(frozen=True)
class Stroke:
    """How a curve looks. `width` is in screen pixels."""

    colour: str
    width: float
    dash: Literal["solid", "dashed"] = "solid"
    opacity: float = 1.0


STROKES: dict[Role, Stroke] = {
    "data": Stroke(style.DATA, 1),
    "component": Stroke(style.PEAKS[0], 1.5),  # each takes its own `component_colour`
    "fit": Stroke(style.MODEL, 2, opacity=0.8),  # the data shows through
    "baseline": Stroke(style.BASELINE, 1.5, "dashed"),
    "residual": Stroke(style.DATA, 1),
}


@dataclasses.dataclass(frozen=True)
class Line:
    """One curve of a picture. `label` may hold a user's text, which each drawing must keep as text."""

    role: Role
    label: str
    values: xr.DataArray
    stroke: Stroke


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
    return (
        list(attrs.get("fitted_shape", ())) == [ds.sizes.get("compound"), ds.sizes[spectral_dim(ds)]]
        and (not attrs.get("nuisance_count") or "nuisance_spectrum" in ds)
        and effects.signal_kept_since(ds, effects.fits_compounds)
    )


def spectrum_parts(ds: xr.Dataset) -> xr.Dataset:
    """`data` and, where there are any, `baseline`, `model`, `component` and `residual`, on one scale.

    A subtracted baseline is added back, since it can only be judged against what was measured. Each
    component stands on the baseline, which includes the fit's own background. The components are the
    fitted peaks, or if there are none, the compounds.
    """
    signal, dim = signal_of(ds), spectral_dim(ds)
    parts = {"data": signal.variable}
    coords = {dim: ds[dim].variable}
    name = signal.attrs.get("long_name", "Signal")
    subtracted: xr.Variable | int = 0
    if _baseline_fits_signal(ds):
        subtracted = parts["baseline"] = ds["baseline"].variable
        parts["data"] = signal.variable + subtracted
        name = "Signal"  # that of `signal` may say that a baseline was taken off
    if (curves := _rebuild_curves(ds)) is not None:
        parts["baseline"] = curves["fit_background"].variable + subtracted
        parts["component"] = curves["component"].variable + parts["baseline"]
        parts["model"] = curves["model"].variable + subtracted
        parts["residual"] = signal.variable - curves["model"].variable
        along = "peak" if has_model(ds) else "compound"
        coords[along] = ds[along].variable
    result = xr.Dataset(parts, coords)
    result["data"].attrs = signal.attrs | {"long_name": name}
    return result


def _rebuild_curves(ds: xr.Dataset) -> xr.Dataset | None:
    """Stored curves are never used: `peak_model` and `unmix_model` give theirs the same names."""
    # These imports load kernels, for which a picture without a fit must not wait.
    if has_model(ds):
        from hyperspec.curves.peaks import with_fitted_curves

        return with_fitted_curves(ds)
    if has_compounds(ds):
        from hyperspec.steps.mixtures.unmixing import unmix_model

        # Given nothing else, the step has no other step's result to replace.
        needed = [name for name in ("signal", "weight", "reference", "nuisance_spectrum") if name in ds]
        return unmix_model(ds[needed])
    return None


def _baseline_fits_signal(ds: xr.Dataset) -> bool:
    """After a step that rescales `signal`, its sum with `baseline` is a curve that was never measured."""
    if "baseline" not in ds or set(ds["baseline"].dims) != set(ds["signal"].dims):
        return False
    return effects.signal_kept_since(ds, effects.subtracts_baseline)


def fit_lines(parts: xr.Dataset) -> list[Line]:
    """The curves of one spectrum's `spectrum_parts` but the residual, in the order of drawing and legend."""
    lines = [Line("data", "data", parts["data"], STROKES["data"])]
    if "model" in parts:
        lines += _component_lines(parts)
        lines.append(Line("fit", "fit", parts["model"], STROKES["fit"]))
    if "baseline" in parts:
        lines.append(Line("baseline", "baseline", parts["baseline"], STROKES["baseline"]))
    return lines


def residual_line(parts: xr.Dataset) -> Line:
    """The curve below a fit. Its axis has no room for units, which are those of the data above."""
    values = parts["residual"].assign_attrs(long_name="Residual", units="1")
    return Line("residual", "residual", values, STROKES["residual"])


def component_colour(number: int) -> str:
    return style.PEAKS[number % len(style.PEAKS)]


def _component_lines(parts: xr.Dataset) -> list[Line]:
    dim, prefix = ("peak", "peak ") if "peak" in parts.dims else ("compound", "")
    lines = []
    for number, values in enumerate(parts["component"].transpose(dim, ...)):
        label = prefix + style.shortened(values[dim].item(), 20)
        stroke = dataclasses.replace(STROKES["component"], colour=component_colour(number))
        lines.append(Line("component", label, values, stroke))
    return lines


def fit_rankings(ds: xr.Dataset) -> dict[str, str]:
    """The variables by which several fits can be put in order, under their entries in a menu."""
    if has_model(ds):
        known = {"lowest R²": "r2", "largest residual": "rss"}
    elif has_compounds(ds):
        # Older stores have only `residual`, which `peak_model` may have replaced by a curve.
        residual = "unmix_residual" if "unmix_residual" in ds else "residual"
        known = {"largest misfit": "misfit", "largest residual": residual}
    else:
        return {}
    return {
        text: name
        for text, name in known.items()
        if name in ds and ds[name].size > 1 and spectral_dim(ds) not in ds[name].dims
    }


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
