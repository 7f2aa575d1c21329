"""Fit a sum of peaks to every spectrum, and rebuild the fitted curves."""

import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from hyperspec.engine.blocks import Output, map_spectra
from hyperspec.engine.step import step
from hyperspec.errors import require, suggest
from hyperspec.kernels.peak_fit import AT_BOUND, NO_DATA, NOT_CONVERGED, OK, Search, fit_spectra
from hyperspec.kernels.peak_normal import Problem
from hyperspec.kernels.peak_shapes import CENTER, HEIGHT, SLOTS, components
from hyperspec.kernels.peak_solver import workspace
from hyperspec.model import axis_units, axis_values, flag_attrs, signal_of, spectral_dim, units_of
from hyperspec.steps.peaks.seeding import seed_peaks
from hyperspec.steps.peaks.shapes import PARAMETERS, SHAPES, area_with_stderr, shape_code
from hyperspec.steps.peaks.specification import build_problem, peak_labels
from hyperspec.steps.peaks.table import product_units, without_peaks
from hyperspec.steps.spectra.ordering import kernel_input

_MISSING = NO_DATA + 1
_FLAGS = ("at_bound", "not_converged", "no_data")
_BACKGROUND_TERMS = {
    "none": (),
    "constant": ("background_offset",),
    "linear": ("background_offset", "background_slope"),
    "exponential": ("background_offset", "background_rate"),
}
_CURVES = ("model", "residual", "fit_background")
_BATCH = 512  # spectra converted to float64 at a time


@step
def fit_peaks(
    ds: xr.Dataset,
    peaks: Sequence[Mapping[str, Any]] | Literal["found"],
    background: Literal["none", "constant", "linear", "exponential"] = "constant",
    *,
    shape: str | None = None,
    offset: float | tuple[float, float] | None = None,
    background_origin: float | None = None,
    weights: Literal["poisson"] | None = None,
    sigma: str | None = None,
    restarts: int = 12,
    thorough: bool = False,
    detection: float = 3.0,
    max_iter: int = 200,
    tolerance: float = 1e-10,
) -> xr.Dataset:
    """Fit peaks and a background to each spectrum by bounded least squares.

    Adds `height`, `center`, `hwhm` and `area` (and `eta` and `asymmetry` where a shape has them), each with
    its `_stderr`, and `peak_status` on the dimension `peak`; and `rss`, `r2`, `fit_status` and background
    terms for each spectrum. `peak_model` rebuilds the curves.

    Parameters
    ----------
    peaks
        One table for each, such as `{"name": "G", "shape": "lorentzian", "center": (1560, 1600)}`. For
        `center`, `height`, `hwhm`, `eta` and `asymmetry`, a pair gives bounds and a number fixes the value.
        `{"tie": "G", "offset": 40}` ties a centre to another peak's, and `{"tie": "G", "ratio": 0.5}` another
        parameter or the `area`. Shapes: lorentzian, gaussian, pseudo_voigt, split_pseudo_voigt, voigt and
        doniach_sunjic. "found" takes the list that `seed_peaks` makes of an earlier `find_peaks`, and
        computes that search when called.
    shape
        The shape of every peak that names none; by default lorentzian.
    background
        Linear is `offset + slope * (x - origin)` and exponential is `offset * exp(-rate * (x - origin))`.
    offset
        Bounds or a fixed value for the background's offset.
    background_origin
        By default the middle of the axis, or its low end for an exponential.
    weights
        "poisson" takes the variance of a point to be its counts, and at least 1. A `baseline` that was
        subtracted counts too.
    sigma
        The name of a variable that holds each point's standard deviation.
    restarts
        The most further starts for a fit that ends at a bound, does not converge, has a weak peak or leaves
        structure in its residual. They stop sooner once they keep failing to find anything better.
    thorough
        Run all `restarts` on every spectrum. It takes about ten times as long, and shows whether a model has
        better minima than the usual search finds.
    detection
        A peak whose height is within this many standard errors of zero is flagged as missing, and its centre
        and width are NaN.
    max_iter, tolerance
        Each start ends after this many steps, or when the residual sum changes by less than this fraction.
    """
    require(restarts >= 0 and detection >= 0, "restarts and detection cannot be negative.")
    require(
        max_iter >= 1 and 0 < tolerance < 1, "max_iter must be at least 1, and tolerance between 0 and 1."
    )
    require(weights is None or sigma is None, "Give weights or sigma, not both.")
    peaks = seed_peaks(ds) if isinstance(peaks, str) else peaks
    if shape is not None:
        require(
            any("shape" not in peak for peak in peaks), "Every peak names its own shape. Leave shape out."
        )
        peaks = [{"shape": shape, **peak} for peak in peaks]
    problem, labels = build_problem(ds, peaks, background, offset, background_origin), peak_labels(peaks)
    signal, extras = signal_of(ds), []
    if sigma is not None:
        require(sigma in ds, f"sigma names no variable: {sigma!r}. {suggest(sigma, ds.data_vars)}")
        require(
            spectral_dim(ds) in ds[sigma].dims and set(ds[sigma].dims) <= set(signal.dims),
            f"sigma needs the spectral dimension and none that signal lacks, not on {ds[sigma].dims}.",
        )
        extras.append(ds[sigma])
    elif weights and "baseline" in ds and set(ds["baseline"].dims) == set(signal.dims):
        extras.append(ds["baseline"])  # its counts are gone from the signal, but their noise is not
    outputs = _outputs(ds, labels, background, problem, weighted=bool(weights or sigma))
    fit = functools.partial(
        _fit_block,
        problem=problem,
        axis=axis_values(ds),
        poisson=weights == "poisson",
        search=Search(_draws(restarts, len(labels)), max_iter, tolerance, thorough),
        detection=detection,
        terms=_BACKGROUND_TERMS[background],
        names=tuple(outputs),
    )
    sizes = {"peak": len(labels), "peak_parameter": SLOTS}
    results = map_spectra(fit, signal, *extras, outputs=outputs, sizes=sizes)
    terms = [term + end for group in _BACKGROUND_TERMS.values() for term in group for end in ("", "_stderr")]
    stale = [*terms, *_CURVES] if "fit_parameters" in ds else []
    return (
        without_peaks(ds, "peak")
        .drop_vars(stale, errors="ignore")
        .assign(results)
        .assign_coords(peak=np.array(list(labels), object), peak_parameter=np.array(PARAMETERS, object))
    )


@step
def peak_model(ds: xr.Dataset) -> xr.Dataset:
    """Rebuild the curves of `fit_peaks`: `model`, `residual`, `fit_background`, and `component` on `peak`."""
    require("fit_parameters" in ds and "peak" in ds.dims, "There is no fit to rebuild. Run fit_peaks first.")
    dim, table = spectral_dim(ds), ds["fit_parameters"]
    shapes, kind = json.loads(table.attrs["shapes"]), table.attrs["background"]
    rebuild = functools.partial(
        _rebuild_block,
        axis=axis_values(ds),
        shapes=np.array([shape_code(shapes[name], dim) for name in ds["peak"].values], np.int64),
        background=int(kind == "exponential"),
        origin=float(table.attrs["background_origin"]),
    )
    outputs = {
        "model": Output((dim,), long_name="Fitted model"),
        "residual": Output((dim,), long_name="Signal minus fitted model"),
        "fit_background": Output((dim,), long_name="Fitted background"),
        "component": Output(("peak", dim), long_name="Fitted peak"),
    }
    extras = [table.transpose(..., "peak", "peak_parameter"), *(ds[name] for name in _BACKGROUND_TERMS[kind])]
    return ds.assign(
        map_spectra(rebuild, signal_of(ds), *extras, outputs=outputs, sizes={"peak": ds.sizes["peak"]})
    )


def _draws(restarts: int, count: int) -> np.ndarray:
    """Where in its bounds each start puts each centre and width. NaN leaves the choice to the data."""
    draws = np.random.default_rng(0).uniform(0.02, 0.98, (restarts + 1, count, 2))
    draws[0] = np.nan
    draws[1:2] = 0.5
    return draws


def _outputs(
    ds: xr.Dataset, labels: dict[str, str], background: str, problem: Problem, weighted: bool
) -> dict[str, Output]:
    y, x = units_of(signal_of(ds)), axis_units(ds)
    described = {
        "height": (y, "Peak height"),
        "center": (x, "Peak centre"),
        "hwhm": (x, "Half width at half maximum"),
        "area": (product_units(y, x), "Peak area"),
        "eta": ("1", "Lorentzian share"),
        "asymmetry": ("1", "Peak asymmetry"),
        "background_offset": (y, f"Background at {problem.origin:g}"),
        "background_slope": (f"({y})/({x})", "Background slope"),
        "background_rate": (f"1/({x})", "Background decay rate"),
    }
    extras = sorted({key for shape in labels.values() for key in SHAPES[shape][1]})
    outputs = {}
    for name in ("height", "center", "hwhm", "area", *extras, *_BACKGROUND_TERMS[background]):
        dims, (units, text) = () if name.startswith("background") else ("peak",), described[name]
        outputs[name] = Output(dims, np.float64, units, text)
        outputs[f"{name}_stderr"] = Output(dims, np.float64, units, f"{text}, standard error")
    model = {"shapes": json.dumps(labels), "background": background, "background_origin": problem.origin}
    return outputs | {
        "rss": Output((), np.float64, "1" if weighted else product_units(y, y), "Residual sum of squares"),
        "r2": Output((), np.float64, "1", "Coefficient of determination"),
        "fit_status": Output((), np.uint8, "1", "Fit status", flag_attrs(*_FLAGS)),
        "peak_status": Output(("peak",), np.uint8, "1", "Peak status", flag_attrs(*_FLAGS, "missing")),
        "fit_parameters": Output(("peak", "peak_parameter"), np.float64, "1", "Unmasked parameters", model),
    }


def _fit_block(
    spectra: np.ndarray,
    extra: np.ndarray | None = None,
    *,
    problem: Problem,
    axis: np.ndarray,
    poisson: bool,
    search: Search,
    detection: float,
    terms: tuple[str, ...],
    names: tuple[str, ...],
) -> dict[str, np.ndarray]:
    """`extra` is the subtracted baseline for Poisson weights, and otherwise sigma."""
    order: Any = slice(None) if (np.diff(axis) >= 0).all() else np.argsort(axis, kind="stable")
    x, batches = axis[order], []
    work = workspace(problem, x)
    for start in range(0, len(spectra), _BATCH):
        y = kernel_input(spectra[start : start + _BATCH], order)
        other = None if extra is None else kernel_input(extra[start : start + _BATCH], order)
        if poisson:
            weights = np.maximum(y if other is None else y + other, 1) ** -0.5
        else:
            weights = np.ones((1, x.size)) if other is None else 1 / other
        fitted = fit_spectra(problem, work, search, x, y, weights)
        batches.append(_tabulate(problem, *fitted, span=(x[0], x[-1]), detection=detection, terms=terms))
    return {name: np.concatenate([batch[name] for batch in batches]) for name in names}


def _tabulate(
    problem: Problem,
    values: np.ndarray,
    covariance: np.ndarray,
    summary: np.ndarray,
    *,
    span: tuple[float, float],
    detection: float,
    terms: tuple[str, ...],
) -> dict[str, np.ndarray]:
    """Name the solver's results, scale the errors and mask what is no measurement."""
    rss, spread, used, status = summary.T
    values[status == NO_DATA] = np.nan
    # Without noise, rounding alone must not make a peak significant.
    covariance *= (np.maximum(rss, 1e-24 * spread) / (used - problem.free.size))[:, None, None, None]
    errors = np.sqrt(np.diagonal(covariance, 0, 2, 3))
    shape = (len(values), problem.shapes.size, SLOTS)
    peaks = values[:, :-2].reshape(shape)
    missing = ~(np.abs(peaks[..., HEIGHT]) > detection * errors[:, :-1, HEIGHT])
    table = {"rss": rss, "r2": 1 - rss / spread, "fit_status": status, "fit_parameters": peaks}
    for slot, name in enumerate(PARAMETERS):
        absent = [slot > 2 and not _has_extra(code, name) for code in problem.shapes]
        hidden = (missing & (slot >= CENTER)) | absent
        table[name] = np.where(hidden, np.nan, peaks[..., slot])
        table[f"{name}_stderr"] = np.where(hidden, np.nan, errors[:, :-1, slot])
    table["area"], table["area_stderr"] = np.empty((2, *shape[:2]))
    for code in np.unique(problem.shapes):
        alike = np.flatnonzero(problem.shapes == code)
        table["area"][:, alike], table["area_stderr"][:, alike] = area_with_stderr(
            code, peaks.take(alike, axis=1), covariance.take(alike, axis=1), span
        )
    for slot, name in enumerate(terms):
        table[name], table[f"{name}_stderr"] = values[:, slot - 2], errors[:, -1, slot]
    pinned = ((values == problem.lower) | (values == problem.upper)) & (problem.lower < problem.upper)
    for slot in problem.tied:
        pinned[:, slot] = pinned[:, problem.source[slot]]
    table["peak_status"] = np.select(
        [status[:, None] >= NOT_CONVERGED, missing, pinned[:, :-2].reshape(shape).any(axis=2)],
        [status[:, None], _MISSING, AT_BOUND],
        OK,
    )
    return table


def _has_extra(code: int, name: str) -> bool:
    return name in list(SHAPES.values())[min(code, len(SHAPES) - 1)][1]


def _rebuild_block(
    spectra: np.ndarray,
    table: np.ndarray,
    *terms: np.ndarray,
    axis: np.ndarray,
    shapes: np.ndarray,
    background: int,
    origin: float,
) -> tuple[np.ndarray, ...]:
    values = np.zeros((len(spectra), shapes.size * SLOTS + 2))
    values[:, :-2] = table.reshape(len(spectra), -1)
    for slot, term in enumerate(terms):
        values[:, slot - 2] = term
    parts = components(axis, values, shapes, background, origin)
    model = parts.sum(axis=1)
    return model, spectra - model, parts[:, -1], parts[:, :-1]
