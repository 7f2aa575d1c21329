"""Scaling, integrating and averaging intensities."""

from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.errors import require, suggest, warn
from hyperspec.model import Window, axis_units, float_dtype, signal_of, spectral_dim, units_of, with_labels
from hyperspec.steps.common.names import require_free_name
from hyperspec.steps.common.ordering import ascending_axis
from hyperspec.steps.common.windows import warn_if_cut
from hyperspec.steps.registry import step
from hyperspec.steps.spectra.sampling import within


@step(per_spectrum=True)
def normalize(
    ds: xr.Dataset,
    method: Literal["max", "area", "vector", "snv"] = "max",
    *,
    window: Window | None = None,
) -> xr.Dataset:
    """Divide by the maximum, area or length, or ("snv") subtract the mean and divide by the deviation.

    With `window`, these are taken in that reference band, which for "max" may be one position. The divisor is
    kept as `norm`. A spectrum becomes NaN where that is not positive, or where an area has a NaN point.
    """
    dim, signal = spectral_dim(ds), _signal_as_floats(ds)
    band = ds if window is None else within(ds, window, 1 if method == "max" else 2)
    if window is not None and method != "max":
        warn_if_cut(ds, window, "normalize: window")
    part = _signal_as_floats(band).astype(np.float64)
    part = part.where(np.isfinite(part))
    if method == "area":
        norm = _area(part)
    elif method == "max":
        norm = part.fillna(-np.inf).max(dim)
    else:
        if method == "snv":
            mean = part.sum(dim) / part.count(dim).clip(min=1)
            part, signal = part - mean, signal - mean.astype(signal.dtype)
        norm = ((part**2).sum(dim) / ((part.count(dim) - 1).clip(min=1) if method == "snv" else 1)) ** 0.5
    norm = norm.where(norm > 0).astype(signal.dtype)
    return ds.assign(
        signal=with_labels(signal / norm, "1", f"Normalised signal ({method})"),
        norm=with_labels(norm, _area_units(ds) if method == "area" else units_of(ds.signal), "Divisor"),
    )


@step(per_spectrum=True, keeps_signal=True)
def integrate_band(
    ds: xr.Dataset,
    window: tuple[float, float],
    *,
    name: str = "band_area",
    background: Literal["none", "linear"] = "none",
) -> xr.Dataset:
    """Add, as `name`, the trapezoid area of the points in `window`. A NaN point among them gives NaN.

    The sign does not depend on the axis direction. With `background="linear"` it is the area above the line
    through the first and the last of those points.
    """
    require_free_name(ds, name)
    area = _area(_signal_as_floats(within(ds, window, 2)), background == "linear")
    warn_if_cut(ds, window, "integrate_band: window")
    return ds.assign({name: with_labels(area, _area_units(ds), "Band area")})


@step(per_spectrum=True)
def transmittance_to_absorbance(ds: xr.Dataset, *, percent: bool | None = None) -> xr.Dataset:
    """`-log10(T)`, NaN where T is not positive.

    `percent` says whether T runs to 100 rather than to 1. It is needed only where the file did not say.
    """
    signal, labels = _signal_as_floats(ds), ds.signal.attrs
    kinds = {str(labels.get(key)).lower() for key in ("quantity", "long_name")}
    if "absorbance" in kinds:  # a file's label can be wrong, so a given percent overrules it
        overruled = percent is not None and labels.get("quantity") != "absorbance"
        require(overruled, "signal is absorbance already. Omit this step.")
        warn("The file labels signal as absorbance. It is taken for transmittance, as percent is given.")
    in_percent = units_of(signal) in ("%", "percent")
    if percent is None:
        is_ratio = labels.get("units") == "1" and not labels.get("units_assumed")
        require(
            in_percent or (is_ratio and kinds & {"transmittance", "transmission"}),
            "The data does not say how it is scaled. Set percent: true if it runs to 100, false if to 1.",
        )
        percent = in_percent
    require(percent or not in_percent, "signal is in %, but percent is false. Leave percent out.")
    absorbance = -xr.ufuncs.log10(signal.where(signal > 0) / (100 if percent else 1))
    return ds.assign(signal=with_labels(absorbance, "1", "Absorbance", quantity="absorbance"))


@step
def average_repeats(ds: xr.Dataset, dim: str) -> xr.Dataset:
    """The mean over `dim`, with `signal_std`, `signal_stderr` and `n_repeats`. Drops all else on `dim`.

    NaN points are left out. The deviation divides by n - 1, so it is NaN where there is a single repeat.
    """
    signal = _signal_as_floats(ds)
    others = [other for other in signal.dims if other != spectral_dim(ds)]
    require(others, "signal is a single spectrum. Open the repeats together, as a folder or a list of files.")
    require(dim in others, f"signal has no dimension {dim!r} of repeats. {suggest(dim, others)}")
    count, units = signal.count(dim), units_of(ds.signal)
    mean = signal.astype(np.float64).sum(dim) / count.where(count > 0)
    std = (((signal - mean) ** 2).sum(dim) / (count - 1).where(count > 1)) ** 0.5
    return ds.drop_dims(dim).assign(
        signal=mean.astype(signal.dtype).assign_attrs(ds.signal.attrs),
        signal_std=with_labels(std.astype(signal.dtype), units, "Standard deviation"),
        signal_stderr=with_labels((std / count**0.5).astype(signal.dtype), units, "Standard error"),
        n_repeats=with_labels(count, "1", "Repeats"),
    )


def _signal_as_floats(ds: xr.Dataset) -> xr.DataArray:
    signal = signal_of(ds)
    return signal.astype(float_dtype(signal.dtype), copy=False).assign_attrs(spectral_dim=spectral_dim(ds))


def _area(part: xr.DataArray, above_chord: bool = False) -> xr.DataArray:
    dim, (x, order) = spectral_dim(part), ascending_axis(part.to_dataset(name="signal"))
    weights = np.convolve(np.diff(x), [0.5, 0.5])
    if above_chord:
        weights[[0, -1]] -= (x[-1] - x[0]) / 2
    return (part * xr.DataArray(weights[order], dims=dim)).sum(dim, skipna=False)


def _area_units(ds: xr.Dataset) -> str:
    return " ".join(units for units in (units_of(ds.signal), axis_units(ds)) if units != "1") or "1"
