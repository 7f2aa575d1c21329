"""Smoothing and the removal of cosmic rays. Widths count points, and NaN points stay NaN."""

import functools
import inspect
from typing import Any, Literal

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_spectra
from hyperspec.errors import require, warn
from hyperspec.kernels.spikes import remove_spikes
from hyperspec.kernels.whittaker import SMOOTH, whittaker
from hyperspec.model import signal_of, spectral_dim, window_indices
from hyperspec.steps.common.ordering import ascending_axis, kernel_input
from hyperspec.steps.registry import step

_SMOOTHING_PARAMETERS = {
    "savgol": ("points", "degree"),
    "gaussian": ("sigma",),
    "median": ("points",),
    "whittaker": ("lam",),
}


@step(per_spectrum=True)
def smooth(
    ds: xr.Dataset,
    method: Literal["savgol", "gaussian", "median", "whittaker"] = "savgol",
    *,
    points: int = 7,
    degree: int = 2,
    sigma: float = 1.0,
    lam: float = 10.0,
) -> xr.Dataset:
    """Smooth each spectrum. Widths count points, so resample a very uneven axis first. NaN stays NaN.

    Parameters
    ----------
    method
        "savgol" (Savitzky and Golay, Anal. Chem. 36, 1627, 1964) keeps peak heights best. Also "gaussian",
        "median" and "whittaker" (Eilers, Anal. Chem. 75, 3631, 2003).
    points
        savgol, median: the odd width of the window. Higher smooths more, and flattens narrower peaks.
    degree
        savgol: of the local polynomial. Higher smooths less.
    sigma
        gaussian: the standard deviation, in points. Higher smooths more.
    lam
        whittaker: the penalty on curvature. Higher smooths more.
    """
    given = {"points": points, "degree": degree, "sigma": sigma, "lam": lam}
    size, own = ascending_axis(ds, 3)[0].size, _SMOOTHING_PARAMETERS[method]
    if "points" in own:
        require(points % 2 and 3 <= points <= size, f"points must be odd, from 3 to {size}, not {points}.")
    if "degree" in own:
        require(0 <= degree < points, f"degree must be from 0 to {points - 1} (below points), not {degree}.")
    require(0 < sigma <= size, f"sigma counts points: it must be above 0 and at most {size}, not {sigma:g}.")
    require(0 < lam < np.inf, f"lam must be above 0 and finite, not {lam:g}.")
    declared = inspect.signature(smooth).parameters
    if foreign := [name for name in given if name not in own and given[name] != declared[name].default]:
        warn(f"smooth: method {method!r} ignores {' and '.join(foreign)}. It takes {' and '.join(own)}.")
    signal = signal_of(ds)
    func = functools.partial(_smooth, method=method, points=points, degree=degree, sigma=sigma, lam=lam)
    outputs = {"signal": Output((spectral_dim(ds),), attrs=signal.attrs)}
    return ds.assign(map_spectra(func, signal, outputs=outputs))


@step(per_spectrum=True)
def despike(
    ds: xr.Dataset,
    *,
    threshold: float = 8.0,
    max_points: int = 3,
    peak_points: float = 2.0,
    spare: list[tuple[float, float]] | None = None,
) -> xr.Dataset:
    """Replace cosmic rays by a straight line between their neighbours. Adds `n_despiked`, in points.

    A real peak has flanks and a spike has none, so peaks at least `peak_points` wide at half height are left
    alone, however tall. One spectrum cannot tell a narrower line from a spike: list those in `spare`.
    Two points at each end are never changed.

    Parameters
    ----------
    threshold
        How many local noise levels a spike stands above both neighbours. Higher removes fewer.
    max_points
        The widest spike. Higher also finds long tracks.
    peak_points
        The full width at half height of the narrowest real peak, in points. Higher also removes rays that
        have tails, and clips real peaks that are narrower.
    spare
        Windows that are never changed.
    """
    x, order = ascending_axis(ds, 5)
    require(threshold > 0, f"threshold counts noise levels and must be above 0, not {threshold:g}.")
    require(1 <= max_points <= x.size, f"max_points must be from 1 to {x.size}, not {max_points}.")
    require(1 <= peak_points <= x.size, f"peak_points must be from 1 to {x.size}, not {peak_points:g}.")
    spared = np.zeros(x.size, bool)
    for window in spare or ():
        spared[window_indices(ds, window, "spare")] = True
    signal = signal_of(ds)
    limits = (spared[order].copy(), threshold, max_points, peak_points)
    func = functools.partial(_despike, order=order, limits=limits)
    outputs = {
        "signal": Output((spectral_dim(ds),), attrs=signal.attrs),
        "n_despiked": Output((), np.int32, "1", "Points replaced as cosmic rays"),
    }
    return ds.assign(map_spectra(func, signal, outputs=outputs))


def _bridged(spectra: np.ndarray) -> np.ndarray:
    """A float64 copy with straight lines across the gaps. Empty spectra become 0."""
    values, finite = spectra.astype(np.float64), np.isfinite(spectra)
    for row in np.flatnonzero(~finite.all(axis=1)):
        known = np.flatnonzero(finite[row])
        values[row] = np.interp(np.arange(finite.shape[1]), known, values[row, known]) if known.size else 0
    return values


def _smooth(
    spectra: np.ndarray, method: str, points: int, degree: int, sigma: float, lam: float
) -> np.ndarray:
    from scipy import ndimage, signal

    if method == "whittaker":
        result, status = np.empty(spectra.shape), np.empty(len(spectra), np.int8)
        whittaker(kernel_input(spectra, slice(None)), SMOOTH, lam, 0.0, 0, 1.0, result, status)
    elif method == "savgol":
        result = signal.savgol_filter(_bridged(spectra), points, degree)
    elif method == "gaussian":
        result = ndimage.gaussian_filter1d(_bridged(spectra), sigma)
    else:
        result = ndimage.median_filter(_bridged(spectra), (1, points))
    return np.where(np.isfinite(spectra), result, np.nan)


def _despike(spectra: np.ndarray, order: slice, limits: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
    values, replaced = spectra[:, order].astype(np.float64, order="C"), np.empty(len(spectra), np.int32)
    spared, threshold, max_points, peak_points = limits
    remove_spikes(values, spared, threshold, max_points, peak_points, replaced)
    return values[:, order], replaced
