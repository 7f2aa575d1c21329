"""Fit a sum of peaks to every spectrum, and rebuild the fitted curves."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from hyperspec.curves.peaks import with_fitted_curves
from hyperspec.curves.shapes import BACKGROUND_TERMS, PARAMETERS
from hyperspec.engine import map_spectra
from hyperspec.errors import require, warn
from hyperspec.kernels.peak_fit import Search, fit_spectra
from hyperspec.kernels.peak_normal import Problem
from hyperspec.kernels.peak_shapes import SLOTS
from hyperspec.kernels.peak_solver import workspace
from hyperspec.model import axis_values, signal_of
from hyperspec.steps.arguments import also_accepts
from hyperspec.steps.common.ordering import kernel_input
from hyperspec.steps.common.peak_table import Peak, without_peaks
from hyperspec.steps.common.sigma import stated_deviations
from hyperspec.steps.peaks.counts import fit_counts
from hyperspec.steps.peaks.results import fit_outputs, tabulate
from hyperspec.steps.peaks.seeding import seed_peaks
from hyperspec.steps.peaks.specification import build_problem, peak_labels
from hyperspec.steps.registry import drop_results, step

_CURVES = ("model", "residual", "fit_residual", "fit_background")
_UNMIXING = ("unmix", "unmix_model", "quantify_mixture")  # their results share names with those curves
_BATCH = 2**19  # numbers in the spectra and covariances that are held at a time


def _seeds_from_data(arguments: Mapping[str, Any]) -> bool:
    return isinstance(arguments.get("peaks"), str)


@step(
    per_spectrum=lambda arguments: not _seeds_from_data(arguments),
    keeps_signal=True,
    learns=_seeds_from_data,
    updates=("quantify_states",),
)
@also_accepts(tol="tolerance")
def fit_peaks(
    ds: xr.Dataset,
    peaks: Sequence[Peak] | Literal["found"],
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
    terms for each spectrum. `height_correlation` and `area_correlation`, on `peak` and `other_peak`, relate
    the errors of different peaks. `peak_model` rebuilds the curves.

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
        "poisson" takes the variance of a point to be its counts, or the model's where a spectrum has points
        under 100. A `baseline` that was subtracted counts too. Without weights, the errors of peaks that
        stand well above their background in counted data are too small.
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
        and width are NaN. The threshold rises for a peak that is much narrower than its window.
    max_iter, tolerance
        Each start ends after this many steps, or when the residual sum changes by less than this fraction.
    """
    require(restarts >= 0 and detection >= 0, "restarts and detection cannot be negative.")
    require(
        max_iter >= 1 and 0 < tolerance < 1, "max_iter must be at least 1, and tolerance between 0 and 1."
    )
    if background_origin is not None and background in ("none", "constant"):
        warn(f"fit_peaks: background={background!r} ignores background_origin. Leave it out.")
    deviations = stated_deviations(ds, sigma, weights)
    peaks = seed_peaks(ds) if isinstance(peaks, str) else peaks
    if shape is not None:
        require(
            any("shape" not in peak for peak in peaks), "Every peak names its own shape. Leave shape out."
        )
        peaks = [{"shape": shape, **peak} for peak in peaks]
    problem, labels = build_problem(ds, peaks, background, offset, background_origin), peak_labels(peaks)
    signal, extras = signal_of(ds), []
    if deviations is not None:
        extras.append(deviations)
    elif weights and "baseline" in ds and set(ds["baseline"].dims) == set(signal.dims):
        extras.append(ds["baseline"])  # its counts are gone from the signal, but their noise is not
    outputs = fit_outputs(ds, labels, background, problem, weighted=bool(weights or sigma))
    fit = functools.partial(
        _fit_block,
        problem=problem,
        axis=axis_values(ds),
        poisson=weights == "poisson",
        search=Search(_draws(restarts, len(labels)), max_iter, tolerance, thorough),
        detection=detection,
        terms=BACKGROUND_TERMS[background],
        names=tuple(outputs),
    )
    sizes = {"peak": len(labels), "other_peak": len(labels), "peak_parameter": SLOTS}
    results = map_spectra(fit, signal, *extras, outputs=outputs, sizes=sizes)
    terms = [term + end for group in BACKGROUND_TERMS.values() for term in group for end in ("", "_stderr")]
    names = np.array(list(labels), object)
    if "fit_parameters" in ds:
        ds = drop_results(ds.drop_vars(terms, errors="ignore"), _CURVES, unless_from=_UNMIXING)
    return (
        without_peaks(without_peaks(ds, "peak"), "other_peak")
        .assign(results)
        .assign_coords(peak=names, other_peak=names, peak_parameter=np.array(PARAMETERS, object))
    )


@step(per_spectrum=True, keeps_signal=True)
def peak_model(ds: xr.Dataset) -> xr.Dataset:
    """Rebuild the curves of `fit_peaks`.

    Adds `component` on `peak`, `fit_background`, their sum `model`, and `fit_residual`, the signal minus the
    model. `residual` is the same array under a second name.
    """
    curves = with_fitted_curves(ds)
    return curves.assign(fit_residual=curves["residual"])


def _draws(restarts: int, count: int) -> np.ndarray:
    """Where in its bounds each start puts each centre and width. NaN leaves the choice to the data."""
    draws = np.random.default_rng(0).uniform(0.02, 0.98, (restarts + 1, count, 2))
    draws[0] = np.nan
    draws[1:2] = 0.5, 0.75  # central and broad, which rarely ends in a poor minimum
    return draws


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
    batch = max(_BATCH // (x.size + work.root.size), 1)
    for start in range(0, len(spectra), batch):
        y = kernel_input(spectra[start : start + batch], order)
        other = None if extra is None else kernel_input(extra[start : start + batch], order)
        if poisson:
            fitted = fit_counts(problem, work, search, x, y, np.zeros_like(y) if other is None else other)
        else:
            weights = np.ones((1, x.size)) if other is None else 1 / other
            fitted = fit_spectra(problem, work, search, x, y, weights)
        batches.append(tabulate(problem, *fitted, span=(x[0], x[-1]), detection=detection, terms=terms))
    return {name: np.concatenate([table[name] for table in batches]) for name in names}
