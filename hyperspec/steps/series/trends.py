"""Quantities derived from fitted peaks: ratios, covariance along a scan and lattice spacings."""

import functools
import math
from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_arrays
from hyperspec.errors import HyperspecError, require, suggest, warn
from hyperspec.kernels.peak_fit import AT_BOUND, OK
from hyperspec.model import units_of, with_labels
from hyperspec.steps.arguments import also_accepts
from hyperspec.steps.common.names import require_free_name
from hyperspec.steps.common.peak_table import product_units
from hyperspec.steps.registry import step
from hyperspec.units import conversion_factor


@step(per_spectrum=True, keeps_signal=True)
def peak_ratio(
    ds: xr.Dataset,
    numerator: str,
    denominator: str,
    *,
    quantity: Literal["height", "area"] = "height",
    name: str = "peak_ratio",
) -> xr.Dataset:
    """Divide the height or area of one fitted peak by another's, as for I_G / I_D.

    Adds `name` and `name_stderr`. The error includes the correlation of the two peaks, which is large where
    they overlap or are tied. Both are NaN where the denominator is missing or the fit failed.
    """
    require(numerator != denominator, f"numerator and denominator are both {numerator!r}. Name two peaks.")
    require_free_name(ds, name, f"{name}_stderr")
    top, bottom = (_of_peak(ds, quantity, peak) for peak in (numerator, denominator))
    top_error, bottom_error = (_of_peak(ds, f"{quantity}_stderr", peak) for peak in (numerator, denominator))
    status = _of_peak(ds, "peak_status", denominator)
    bottom = bottom.where(((status == OK) | (status == AT_BOUND)) & (bottom != 0))
    ratio, correlation = top / bottom, f"{quantity}_correlation"
    variance = top_error**2 + (ratio * bottom_error) ** 2
    if correlation in ds:
        shared = _of_peak(ds, correlation, numerator).sel(other_peak=denominator, drop=True)
        variance = variance - 2 * shared * top_error * ratio * bottom_error
    else:
        warn(f"There is no {correlation}, so the error of {name} takes the peaks to be independent.")
    error = variance.clip(min=0) ** 0.5 / abs(bottom)
    text = f"{quantity.capitalize()} of {numerator} over {denominator}"
    return ds.assign(
        {
            name: with_labels(ratio, "1", text),
            f"{name}_stderr": with_labels(error, "1", f"{text}, standard error"),
        }
    )


@step(keeps_signal=True)
def pointwise_covariance(
    ds: xr.Dataset,
    first: str,
    second: str,
    *,
    along: str | None = None,
    quantity: Literal["height", "area", "center", "hwhm"] | None = None,
    window: int = 1,
    name: str = "covariance",
) -> xr.Dataset:
    """Multiply the centred differences of two trends along a scan (Flores et al., PRISMA).

    It is high where both change together, as with topography, and near or below zero where they do not, as
    with chemistry. A difference is `(a[i + 1] - a[i - 1]) / 2`, and one-sided at the two ends.

    Parameters
    ----------
    first, second
        Each names a fitted peak or a variable.
    along
        The scan's dimension. It is needed only where there are several.
    quantity
        What to follow of a peak; by default its height.
    window
        An odd number of points for a centred rolling mean. Raising it calms noise and blurs edges.
    """
    require(window >= 1 and window % 2 == 1, f"window must be an odd number of points, not {window}.")
    require_free_name(ds, name)
    peaks = list(ds["peak"].values) if "peak" in ds.dims else []
    require(quantity is None or first in peaks or second in peaks, "quantity is for peaks. Leave it out.")
    trends = []
    for label in (first, second):
        known = [*peaks, *ds.variables]
        require(label in known, f"There is no peak or variable {label!r}. {suggest(label, known)}")
        trends.append(_of_peak(ds, quantity or "height", label) if label in peaks else ds[label])
        require(trends[-1].dtype.kind in "iuf", f"{label!r} does not hold numbers. Name another trend.")
    shared = [str(dim) for dim in trends[0].dims if dim in trends[1].dims]
    require(shared, f"{first!r} and {second!r} share no dimension. They must come from one scan or series.")
    require(along is not None or len(shared) == 1, f"Say which of {shared} the scan runs along, with along=.")
    along = along or shared[0]
    require(along in shared, f"The trends have no dimension {along!r}. {suggest(along, shared)}")
    least = max(window, 2)
    require(ds.sizes[along] >= least, f"{along} has {ds.sizes[along]} points and needs at least {least}.")
    units = product_units(*map(units_of, trends))
    output = Output((along,), np.float64, units, f"Point-wise covariance of {first} and {second}")
    product = functools.partial(_difference_product, window=window)
    return ds.assign(map_arrays(product, *xr.broadcast(*trends), core=(along,), outputs={name: output}))


@step(per_spectrum=True, keeps_signal=True)
@also_accepts(source="wavelength")
def d_spacing(ds: xr.Dataset, wavelength: float | None = None) -> xr.Dataset:
    """Turn fitted centres into lattice spacings in angstrom: `wavelength / (2 sin(theta))`, or `2 pi / q`.

    Adds `d_spacing` and `d_spacing_stderr` on `peak`. `wavelength`, in angstrom, is for a `two_theta` axis
    alone, and by default the one that the file gave. The error is the fit's: it knows of no misalignment.
    """
    center, error = _fitted_table(ds, "center"), _fitted_table(ds, "center_stderr")
    units, center = units_of(center), center.where(center > 0)
    to_q, to_radians = conversion_factor(units, "1/angstrom"), conversion_factor(units, "rad")
    if to_q is not None:
        require(wavelength is None, "A q axis needs no wavelength. Leave it out.")
        spacing = 2 * math.pi / (center * to_q)
        error = spacing * error / center
    else:
        if to_radians is None:
            raise HyperspecError(
                f"The centres are in {units!r}, and must be angles (degree, rad) or q (1/angstrom, 1/nm). "
                "Open the files with axis='two_theta' or axis='q', and axis_units if need be."
            )
        wavelength = ds.attrs.get("xray_wavelength") if wavelength is None else wavelength
        require(wavelength is not None, "Give the wavelength in angstrom, such as 1.5406 for Cu K-alpha 1.")
        require(0 < float(wavelength or 0) < math.inf, f"wavelength must be above zero, not {wavelength}.")
        theta = center * to_radians / 2
        spacing = wavelength / (2 * xr.ufuncs.sin(theta))
        error = abs(spacing / xr.ufuncs.tan(theta)) * error * to_radians / 2
    return ds.assign(
        d_spacing=with_labels(spacing, "angstrom", "Lattice spacing"),
        d_spacing_stderr=with_labels(error, "angstrom", "Lattice spacing, standard error"),
    )


def _fitted_table(ds: xr.Dataset, variable: str) -> xr.DataArray:
    require(variable in ds, f"There is no fitted {variable!r}. Run fit_peaks first, and keep that variable.")
    return ds[variable]


def _of_peak(ds: xr.Dataset, variable: str, peak: str) -> xr.DataArray:
    table = _fitted_table(ds, variable)
    names = list(ds["peak"].values) if "peak" in table.dims else []
    require(peak in names, f"There is no fitted peak {peak!r}. {suggest(peak, names)}")
    return table.sel(peak=peak, drop=True)


def _difference_product(first: np.ndarray, second: np.ndarray, window: int) -> np.ndarray:
    product = np.gradient(first.astype(float), axis=-1) * np.gradient(second.astype(float), axis=-1)
    padded = np.pad(product, [(0, 0)] * (product.ndim - 1) + [(window // 2,) * 2], constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, window, axis=-1)
    known = np.isfinite(windows)
    return np.where(np.isfinite(product), windows.sum(axis=-1, where=known) / known.sum(axis=-1), np.nan)
