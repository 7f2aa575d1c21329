"""The `baseline` step."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_spectra, warn_if_above
from hyperspec.errors import require, warn
from hyperspec.kernels import baselines, rows, whittaker
from hyperspec.model import describe_axis, flag_attrs, signal_of, spectral_dim, window_indices
from hyperspec.steps.common.areas import OVER_SUBTRACTION_LIMIT
from hyperspec.steps.common.ordering import ascending_axis
from hyperspec.steps.registry import step

Method = Literal[
    "asls", "arpls", "airpls", "snip", "polynomial", "modpoly", "shirley", "linear", "rubberband", "tougaard"
]
Estimator = tuple[str, tuple[Any, ...]]
"""A kernel's name and arguments. Graphs hold the name, so that workers use their own compile cache."""

_CUTS_IN = (
    "The baseline cuts into {share} of the spectra: over 5% of their points lie well below it. "
    "See 'over_subtraction', and change the method or its parameters."
)
_STRAIGHT = (
    "background fits {share} of the spectra (empty ones included). In its place stands a straight line. "
    "See 'baseline_status', and trim the region to the feet of its line."
)
# Spectra are taken a few at a time, so that their float64 copies stay small and in the processor's cache.
_BATCH_VALUES = 2**17


@step(per_spectrum=True)
def baseline(
    ds: xr.Dataset,
    method: Method = "asls",
    *,
    lam: float = 1e6,
    p: float = 0.01,
    half_window: int | None = None,
    decreasing: bool = False,
    smooth_half_window: int = 0,
    lls: bool = False,
    degree: int = 2,
    windows: list[tuple[float, float]] | None = None,
    end_points: int = 5,
    end_levels: tuple[float, float] | None = None,
    c: float = 1643.0,
    max_iter: int | None = None,
    tol: float | None = None,
) -> xr.Dataset:
    """Estimate each spectrum's baseline and subtract it. NaN points have no weight.

    Adds `baseline`, `baseline_status` and `over_subtraction`, the share of points that end up more than three
    noise levels below zero. A share above 5 % gives a warning: at once for data in memory, and for lazy
    data when it is computed or saved. So does a straight line that stands in where no Shirley or Tougaard
    background fits. docs/baselines.md gives each method's paper.

    Parameters
    ----------
    method
        "asls", "arpls" and "airpls" are penalised least squares, for fluorescence. "snip" clips peaks, for
        diffraction. "shirley" and "tougaard" are for XPS. Also "polynomial", "modpoly",
        "linear", "rubberband".
    lam
        asls, arpls, airpls: higher is stiffer. Twice the points need 16 times `lam`.
    p
        asls: the weight of points above the baseline. Higher lifts it.
    half_window
        snip: the largest half-window, in points. About the half width of the widest peak at its foot.
        The default is a twentieth of the spectrum.
    decreasing, smooth_half_window, lls
        snip: start from the largest window; smooth over this half-window in each pass;
        clip on a log-log-root scale.
    degree, windows
        polynomial, modpoly: the degree, and the peak-free windows to fit in (by default all points).
    end_points
        linear, shirley, tougaard: how many points are averaged at each end.
    end_levels
        shirley: fixed levels at the low and at the high end of the axis.
    c
        tougaard: the constant of the universal cross-section, in eV squared.
    max_iter, tol
        Refits after the first, and the relative change at which they stop: 50 and 1e-3 for asls, arpls and
        airpls, 250 and 1e-3 for modpoly, 200 and 1e-8 for shirley.
    """
    given = {name: value for name, value in locals().items() if name not in ("ds", "method")}
    x, order = ascending_axis(ds, min_points=3)
    dim = spectral_dim(ds)
    if method == "tougaard":
        require(
            dim in ("binding_energy", "kinetic_energy"),
            f"tougaard needs a binding_energy or kinetic_energy axis, not {dim}. Rename it if it is one.",
        )
        if dim == "kinetic_energy":  # losses lie towards high binding energy
            x, order = -x[::-1], slice(None, None, -order.step)
    estimator = _ESTIMATORS[method](ds, x, order, **_own_parameters(method, given))
    signal = signal_of(ds)
    flags = flag_attrs("not_converged", "no_data")
    outputs = {
        "signal": Output((dim,), attrs={"long_name": "Signal less baseline", **signal.attrs}),
        "baseline": Output((dim,), long_name=f"Baseline ({method})"),
        "baseline_status": Output((), np.int8, "1", "Status of the baseline", flags),
        "over_subtraction": Output((), None, "1", "Share of points well below the baseline"),
    }
    subtract = functools.partial(_subtract_baseline, estimator=estimator, order=order)
    result = map_spectra(subtract, signal, outputs=outputs)
    result["over_subtraction"] = warn_if_above(result["over_subtraction"], OVER_SUBTRACTION_LIMIT, _CUTS_IN)
    if method in ("shirley", "tougaard"):
        message = f"No {method.capitalize()} {_STRAIGHT}"
        result["baseline_status"] = warn_if_above(result["baseline_status"], rows.OK, message)
    return ds.assign(result)


def method_parameters(method: str) -> list[str]:
    """The parameters of `baseline` that this method takes."""
    return list(inspect.signature(_ESTIMATORS[method]).parameters)[3:]


def _own_parameters(method: str, given: dict[str, Any]) -> dict[str, Any]:
    """The parameters that this method takes. Setting one that it would ignore is a mistake."""
    own = method_parameters(method)
    declared = inspect.signature(baseline).parameters
    foreign = [name for name, value in given.items() if name not in own and value != declared[name].default]
    require(
        not foreign,
        f"method {method!r} does not use {', '.join(foreign)}. It takes {', '.join(own) or 'no parameters'}.",
    )
    for name in ("lam", "c", "tol", "end_points", "half_window"):
        value = given[name]
        require(value is None or 0 < value < math.inf, f"{name} must be above 0 and finite, not {value}.")
    for name in ("max_iter", "degree", "smooth_half_window"):
        value = given[name]
        require(value is None or 0 <= value <= 100_000, f"{name} must be from 0 to 100000, not {value}.")
    return {name: given[name] for name in own if given[name] is not None}


def _asls(
    ds: xr.Dataset, x: np.ndarray, order: slice, lam: float, p: float, max_iter: int = 50, tol: float = 1e-3
) -> Estimator:
    require(0 < p < 1, f"p must lie between 0 and 1, not {p:g}. Try 0.01.")
    return "whittaker", (whittaker.ASLS, lam, p, max_iter, tol)


def _reweighted(
    kind: int, ds: xr.Dataset, x: np.ndarray, order: slice, lam: float, max_iter: int = 50, tol: float = 1e-3
) -> Estimator:
    return "whittaker", (kind, lam, 0.0, max_iter, tol)


def _snip(
    ds: xr.Dataset,
    x: np.ndarray,
    order: slice,
    decreasing: bool,
    smooth_half_window: int,
    lls: bool,
    half_window: int | None = None,
) -> Estimator:
    limit = (x.size - 1) // 2
    half_window = half_window or max(x.size // 20, 1)
    require(
        max(half_window, smooth_half_window) <= limit,
        f"half_window and smooth_half_window count points and can be at most {limit}: {describe_axis(ds)}.",
    )
    return "snip_compressed" if lls else "snip", (half_window, decreasing, smooth_half_window)


def _snip_compressed(
    spectra: np.ndarray, half: int, decreasing: bool, smooth: int, out: np.ndarray, status: np.ndarray
) -> None:
    floor = spectra.min(axis=1, keepdims=True, initial=0.0, where=np.isfinite(spectra))
    baselines.snip(np.log1p(np.log1p(np.sqrt(spectra - floor + 1))), half, decreasing, smooth, out, status)
    out[:] = np.expm1(np.expm1(out)) ** 2 - 1 + floor


def _modpoly(
    ds: xr.Dataset,
    x: np.ndarray,
    order: slice,
    degree: int,
    windows: list[tuple[float, float]] | None = None,
    max_iter: int = 250,
    tol: float = 1e-3,
) -> Estimator:
    chosen = np.full(x.size, windows is None)
    for window in windows or ():
        chosen[window_indices(ds, window, "windows")] = True
    require(
        chosen.sum() > degree,
        f"degree={degree} needs {degree + 1} points, but there are {chosen.sum()} to fit. "
        "Lower the degree or widen the windows.",
    )
    scaled = 2 * (x - x[0]) / (x[-1] - x[0]) - 1
    return "polynomial", (scaled, chosen[order].copy(), degree, max_iter, tol)


def _polynomial(
    ds: xr.Dataset, x: np.ndarray, order: slice, degree: int, windows: list[tuple[float, float]] | None = None
) -> Estimator:
    return _modpoly(ds, x, order, degree, windows, max_iter=0)


def _shirley(
    ds: xr.Dataset,
    x: np.ndarray,
    order: slice,
    end_points: int,
    end_levels: tuple[float, float] | None = None,
    max_iter: int = 200,
    tol: float = 1e-8,
) -> Estimator:
    require(end_levels is None or np.isfinite(end_levels).all(), "end_levels must be two finite numbers.")
    if end_levels is not None and end_points != inspect.signature(baseline).parameters["end_points"].default:
        warn("end_points has no effect, since end_levels fixes the levels. Leave it out.")
    levels = end_levels or (math.nan, math.nan)
    return "shirley", (x, min(end_points, x.size), levels, max_iter, tol)


def _linear(ds: xr.Dataset, x: np.ndarray, order: slice, end_points: int) -> Estimator:
    return "linear", (x, min(end_points, x.size))


def _rubberband(ds: xr.Dataset, x: np.ndarray, order: slice) -> Estimator:
    return "rubberband", (x,)


def _tougaard(ds: xr.Dataset, x: np.ndarray, order: slice, end_points: int, c: float) -> Estimator:
    return "tougaard", (x, min(end_points, x.size), c)


_ESTIMATORS: dict[str, Callable[..., Estimator]] = {
    "asls": _asls,
    "arpls": functools.partial(_reweighted, whittaker.ARPLS),
    "airpls": functools.partial(_reweighted, whittaker.AIRPLS),
    "snip": _snip,
    "polynomial": _polynomial,
    "modpoly": _modpoly,
    "shirley": _shirley,
    "linear": _linear,
    "rubberband": _rubberband,
    "tougaard": _tougaard,
}
_KERNELS: dict[str, Callable[..., None]] = {
    "whittaker": whittaker.whittaker,
    "snip_compressed": _snip_compressed,
    "snip": baselines.snip,
    "polynomial": baselines.polynomial,
    "shirley": baselines.shirley,
    "linear": baselines.linear,
    "rubberband": baselines.rubberband,
    "tougaard": baselines.tougaard,
}


def _subtract_baseline(spectra: np.ndarray, estimator: Estimator, order: slice) -> tuple[np.ndarray, ...]:
    name, arguments = estimator
    net, background = np.empty_like(spectra), np.empty_like(spectra)
    status, share = np.full(len(spectra), rows.NO_DATA, np.int8), np.empty(len(spectra))
    size = max(_BATCH_VALUES // spectra.shape[1], 4 * whittaker.LANES)
    # Fresh memory costs as much as the fit. So kernels work in the results, or in buffers that are reused.
    direct = spectra.dtype == np.float64 and order.step == 1 and spectra.flags.writeable
    buffers = np.empty((3, 0 if direct else min(size, len(spectra)), spectra.shape[1]))
    for start in range(0, len(spectra), size):
        batch = slice(start, start + size)
        values, fit, rest = spectra[batch], background[batch], net[batch]
        if not direct:
            values, fit, rest = buffers[:, : len(values)]
            values[:] = spectra[batch, order]
        _KERNELS[name](values, *arguments, fit, status[batch])
        fit[status[batch] == rows.NO_DATA] = np.nan
        rows.subtract(values, fit, rest, share[batch])
        if not direct:
            background[batch, order], net[batch, order] = fit, rest
    return net, background, status, share
