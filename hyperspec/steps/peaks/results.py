"""The variables that a peak fit gives, and how they follow from the solver's arrays."""

import json

import numpy as np
import xarray as xr

from hyperspec.curves.shapes import BACKGROUND_TERMS, PARAMETERS, SHAPES, area_with_gradient
from hyperspec.engine import Output
from hyperspec.kernels.peak_fit import AT_BOUND, NO_DATA, NOT_CONVERGED, OK
from hyperspec.kernels.peak_normal import Problem
from hyperspec.kernels.peak_shapes import CENTER, HEIGHT, HWHM, SLOTS
from hyperspec.model import axis_units, flag_attrs, signal_of, units_of
from hyperspec.steps.common.peak_table import product_units
from hyperspec.steps.peaks.detection import missing_peaks

_MISSING = NO_DATA + 1
_FLAGS = ("at_bound", "not_converged", "no_data")


def fit_outputs(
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
    for name in ("height", "center", "hwhm", "area", *extras, *BACKGROUND_TERMS[background]):
        dims, (units, text) = () if name.startswith("background") else ("peak",), described[name]
        outputs[name] = Output(dims, np.float64, units, text)
        outputs[f"{name}_stderr"] = Output(dims, np.float64, units, f"{text}, standard error")
    for name in ("height", "area"):
        text = f"Correlation of the errors of two {name}s"
        outputs[f"{name}_correlation"] = Output(("peak", "other_peak"), np.float32, "1", text)
    model = {"shapes": json.dumps(labels), "background": background, "background_origin": problem.origin}
    return outputs | {
        "rss": Output((), np.float64, "1" if weighted else product_units(y, y), "Residual sum of squares"),
        "r2": Output((), np.float64, "1", "Coefficient of determination"),
        "fit_status": Output((), np.uint8, "1", "Fit status", flag_attrs(*_FLAGS)),
        "peak_status": Output(("peak",), np.uint8, "1", "Peak status", flag_attrs(*_FLAGS, "missing")),
        "fit_parameters": Output(("peak", "peak_parameter"), np.float64, "1", "Unmasked parameters", model),
    }


def tabulate(
    problem: Problem,
    values: np.ndarray,
    roots: np.ndarray,
    summary: np.ndarray,
    *,
    span: tuple[float, float],
    detection: float,
    terms: tuple[str, ...],
) -> dict[str, np.ndarray]:
    """Name the solver's results, scale the errors and mask what is no measurement."""
    rss, spread, used, status = summary.T
    values[status == NO_DATA] = roots[status == NO_DATA] = np.nan
    roots = roots.reshape(*values.shape, problem.free.size)
    # Without noise, rounding alone must not make a peak significant.
    noise = np.sqrt(np.maximum(rss, 1e-24 * spread) / (used - problem.free.size))[:, None]
    errors = _lengths(roots) * noise
    shape = (len(values), problem.shapes.size, SLOTS)
    peaks, peak_errors = values[:, :-2].reshape(shape), errors[:, :-2].reshape(shape)
    peak_roots = roots[:, :-2].reshape(*shape, problem.free.size)
    with_heights = _correlations(peak_roots[:, :, HEIGHT])
    with_width = np.einsum("nki,nki->nk", peak_roots[:, :, HEIGHT], peak_roots[:, :, HWHM]) * (
        noise / peak_errors[..., HEIGHT] * noise / peak_errors[..., HWHM]
    )
    scores = peaks[..., HEIGHT] / peak_errors[..., HEIGHT]
    missing = missing_peaks(problem, scores, peaks[..., HWHM], with_heights, with_width, detection)
    table = {"rss": rss, "r2": 1 - rss / spread, "fit_status": status, "fit_parameters": peaks}
    for slot, name in enumerate(PARAMETERS):
        absent = [slot > 2 and not _has_extra(code, name) for code in problem.shapes]
        hidden = (missing & (slot >= CENTER)) | absent
        table[name] = np.where(hidden, np.nan, peaks[..., slot])
        table[f"{name}_stderr"] = np.where(hidden, np.nan, peak_errors[..., slot])
    table["area"], area_roots = np.empty(shape[:2]), np.empty_like(peak_roots[:, :, HEIGHT])
    for code in np.unique(problem.shapes):
        alike = np.flatnonzero(problem.shapes == code)
        table["area"][:, alike], gradient = area_with_gradient(code, peaks.take(alike, axis=1), span)
        area_roots[:, alike] = sum(
            by[..., None] * peak_roots[:, alike, slot] for slot, by in gradient.items()
        )
    table["area_stderr"] = _lengths(area_roots) * noise
    table["area_correlation"] = _correlations(area_roots)
    table["height_correlation"] = with_heights
    for slot, name in enumerate(terms):
        table[name], table[f"{name}_stderr"] = values[:, slot - 2], errors[:, slot - 2]
    pinned = ((values == problem.lower) | (values == problem.upper)) & (problem.lower < problem.upper)
    for slot in problem.tied:
        pinned[:, slot] = pinned[:, problem.source[slot]]
    table["peak_status"] = np.select(
        [status[:, None] >= NOT_CONVERGED, missing, pinned[:, :-2].reshape(shape).any(axis=2)],
        [status[:, None], _MISSING, AT_BOUND],
        OK,
    )
    return table


def _lengths(roots: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("nij,nij->ni", roots, roots))


def _correlations(roots: np.ndarray) -> np.ndarray:
    """Zero for a fixed value, which has no error to correlate."""
    lengths = _lengths(roots)
    directions = roots / np.where(lengths == 0, 1, lengths)[..., None]
    return directions @ directions.transpose(0, 2, 1).copy()


def _has_extra(code: int, name: str) -> bool:
    return name in list(SHAPES.values())[min(code, len(SHAPES) - 1)][1]
