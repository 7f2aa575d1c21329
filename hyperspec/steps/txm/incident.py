"""The incident beam: from flats, a measured spectrum, or empty pixels of the stack itself."""

import numpy as np
import xarray as xr

from hyperspec.engine import Output, checkpoint, map_frames
from hyperspec.errors import require
from hyperspec.model import (
    FRAME_DIMS,
    axis_values,
    describe_axis,
    find_spectral_dim,
    signal_of,
    spectral_dim,
    units_of,
)
from hyperspec.steps.common.second_spectrum import positions_in_data_units
from hyperspec.units import conversion_factor


def on_signal(ds: xr.Dataset, name: str) -> xr.DataArray:
    """`flat` or `dark` on the dimensions of the signal: paired by energy, with repeats averaged."""
    array, signal, dim = ds[name], signal_of(ds), find_spectral_dim(ds["signal"])
    own_axis = f"{name}_{dim}"
    if own_axis in array.dims:
        axis, theirs = axis_values(ds), array[own_axis].values
        tolerance = np.diff(np.unique(axis)).min(initial=1.0) / 2
        groups = [np.flatnonzero(np.abs(theirs - point) < tolerance) for point in axis]
        lacking = [f"{point:g}" for point, group in zip(axis, groups, strict=True) if not group.size]
        require(not lacking, f"there is no {name} within {tolerance:g} of {dim} {', '.join(lacking[:5])}.")
        array = xr.concat([array.isel({own_axis: group}).mean(own_axis) for group in groups], str(dim))
    repeats = [other for other in array.dims if other not in signal.dims]
    require(
        not repeats or all(other in array.dims for other in FRAME_DIMS if other in signal.dims),
        f"{name} has the sizes {dict(array.sizes)}, and signal has {dict(signal.sizes)}. "
        f"Give a {name} of the same size as the frames, on the same dimensions.",
    )
    return array.astype(np.float32).mean(repeats) if repeats else array


def flat_gain(ds: xr.Dataset) -> xr.DataArray:
    """What the ratio of counts is multiplied by for unequal exposure and ring current."""
    gain, dims = xr.DataArray(1.0), signal_of(ds).dims
    for name in ("exposure", "current"):
        if name in ds.variables and f"flat_{name}" in ds.variables:
            sample, flat = ds[name], ds[f"flat_{name}"]
            repeats = [dim for dim in flat.dims if dim not in dims]
            require(
                f"flat_{find_spectral_dim(signal_of(ds))}" not in repeats or np.ptp(flat.values) == 0,
                f"flat_{name} varies along the flats' own axis. Pair them with flat=.",
            )
            gain = gain * _ratio_in_same_units(flat.mean(repeats, keep_attrs=True), sample)
    return gain


def measured_beam(ds: xr.Dataset, i0: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """An I0 spectrum on the data's axis, and the gain that its units, exposure and current call for."""
    dim, axis = spectral_dim(ds), axis_values(ds)
    require(i0.ndim == 1, f"i0 must be one spectrum or a boolean mask, but has the sizes {dict(i0.sizes)}.")
    theirs = positions_in_data_units(ds, i0, str(i0.dims[0]), "i0", any_name=True)
    order, slack = np.argsort(theirs), 1e-5 * np.abs(axis).max()
    require(
        theirs.min() - slack <= axis.min() and axis.max() <= theirs.max() + slack,
        f"i0 runs from {theirs.min():g} to {theirs.max():g}, but {describe_axis(ds)}. "
        "Give one that covers it.",
    )

    def on_data_axis(array: xr.DataArray) -> xr.DataArray:
        values = np.broadcast_to(array.values, theirs.shape)[order]
        return xr.DataArray(np.interp(axis, theirs[order], values), dims=dim, attrs=array.attrs)

    gain = xr.DataArray(1.0)
    for name in ("exposure", "current"):
        if name in ds.variables and name in i0.coords:
            gain = gain * _ratio_in_same_units(on_data_axis(i0[name]), ds[name])
    if units_of(i0) == "counts/ms":
        require(
            "exposure" in ds.variables and conversion_factor(units_of(ds["exposure"]), "ms"),
            "i0 is in counts per ms, so the stack needs its dwell time as the coordinate 'exposure', "
            "with units 'ms' or 's'.",
        )
        gain = gain * _ratio_in_same_units(xr.DataArray(1.0, attrs={"units": "ms"}), ds["exposure"])
    return on_data_axis(i0), gain


def brightest_pixels(signal: xr.DataArray, dim: str) -> xr.DataArray:
    """A mask of the pixels that are empty in every frame, judged by their mean over the axis."""
    mean = signal.astype(np.float32).mean(dim)
    mask = map_frames(_empty_pixels, mean, outputs={"mask": Output(FRAME_DIMS, bool)})["mask"]
    return checkpoint(mask, "finding empty pixels")


def region_mean(signal: xr.DataArray, mask: xr.DataArray) -> xr.DataArray:
    """The mean of the finite values in a region, for each frame."""
    return map_frames(_masked_means, signal, mask.transpose(..., *FRAME_DIMS), outputs={"mean": Output()})[
        "mean"
    ]


def _ratio_in_same_units(top: xr.DataArray, bottom: xr.DataArray) -> xr.DataArray:
    scale = conversion_factor(units_of(top), units_of(bottom)) or 1.0
    return xr.DataArray(scale * top.variable.astype(float) / bottom.variable.astype(float))


def _empty_pixels(images: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    masks = np.zeros(images.shape, bool)
    for image, mask in zip(np.nan_to_num(images), masks, strict=True):
        # Judging a pixel by its surroundings keeps its own noise, and hot pixels, out of the choice.
        smooth = ndimage.median_filter(image, 5)
        level = np.quantile(smooth, 0.95)
        noise = 1.5 * np.median(np.abs(image - smooth)[smooth >= level]) + 1e-3 * level
        mask[:] = (smooth >= level - 2 * noise) & (np.abs(image - smooth) <= 5 * noise)
        inner = mask & (ndimage.minimum_filter(smooth, 7) >= level - 2 * noise)
        if inner.sum() >= 20:  # clear of the faint rim that a drifting particle leaves
            mask[:] = inner
    return masks


def _masked_means(frames: np.ndarray, masks: np.ndarray) -> np.ndarray:
    used = masks & np.isfinite(frames)
    return np.sum(frames, axis=(1, 2), where=used, dtype=np.float64) / used.sum(axis=(1, 2))
