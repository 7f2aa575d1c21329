"""The incident beam: from flats, a measured spectrum, or empty pixels of the stack itself."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from hyperspec.engine import Output, checkpoint, map_frames
from hyperspec.errors import require, suggest
from hyperspec.model import (
    FRAME_DIMS,
    axis_values,
    describe_axis,
    find_spectral_dim,
    require_frames,
    signal_of,
    spectral_dim,
    units_of,
)

Region = Mapping[str, tuple[float, float]]

_MILLISECONDS = {"ms": 1.0, "s": 1000.0}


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
            gain = gain * _ratio(flat.mean(repeats, keep_attrs=True), sample)
    return gain


def measured_beam(ds: xr.Dataset, i0: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """An I0 spectrum on the data's axis, and the gain that its units, exposure and current call for."""
    dim, axis = spectral_dim(ds), axis_values(ds)
    require(i0.ndim == 1, f"i0 must be one spectrum or a boolean mask, but has the sizes {dict(i0.sizes)}.")
    own = i0.dims[0]
    labelled_axis = own in i0.coords
    require(
        labelled_axis or i0.size == axis.size,
        f"i0 has {i0.size} points and no axis, but {describe_axis(ds)}.",
    )
    theirs = i0[own].values.astype(float) if labelled_axis else axis
    order, slack = np.argsort(theirs), 1e-5 * np.abs(axis).max()
    require(
        theirs.min() - slack <= axis.min() and axis.max() <= theirs.max() + slack,
        f"i0 runs from {theirs.min():g} to {theirs.max():g}, but {describe_axis(ds)}. "
        "Give one that covers it.",
    )

    def resampled(array: xr.DataArray) -> xr.DataArray:
        values = np.broadcast_to(array.values, theirs.shape)[order]
        return xr.DataArray(np.interp(axis, theirs[order], values), dims=dim, attrs=array.attrs)

    gain = xr.DataArray(1.0)
    for name in ("exposure", "current"):
        if name in ds.variables and name in i0.coords:
            gain = gain * _ratio(resampled(i0[name]), ds[name])
    if units_of(i0) == "counts/ms":
        require(
            "exposure" in ds.variables and units_of(ds["exposure"]) in _MILLISECONDS,
            "i0 is in counts per ms, so the stack needs its dwell time as the coordinate 'exposure', "
            "with units 'ms' or 's'.",
        )
        gain = gain * _ratio(xr.DataArray(1.0, attrs={"units": "ms"}), ds["exposure"])
    return resampled(i0), gain


def region_mask(ds: xr.Dataset, region: Region | xr.DataArray, name: str) -> xr.DataArray:
    """The pixels in a mask, or in `{"y": (low, high), "x": (low, high)}` in coordinate units."""
    require_frames(ds, f"A region as {name}")
    mask = xr.DataArray(np.ones([ds.sizes[dim] for dim in FRAME_DIMS], bool), dims=FRAME_DIMS)
    if isinstance(region, xr.DataArray):
        require(
            region.dtype == bool and dict(region.sizes) == dict(mask.sizes),
            f"a mask as {name} must be boolean with the sizes {dict(mask.sizes)}.",
        )
        mask = mask & region.variable.compute()
    else:
        for dim, ends in region.items():
            require(
                dim in FRAME_DIMS, f"the {name} region has no dimension {dim!r}. {suggest(dim, FRAME_DIMS)}"
            )
            mask = mask & (ds[dim].variable >= min(ends)) & (ds[dim].variable <= max(ends))
    ranges = " and ".join(f"{d} from {ds[d].values.min():g} to {ds[d].values.max():g}" for d in FRAME_DIMS)
    require(mask.any(), f"the {name} region holds no pixel: the frames have {ranges}.")
    return mask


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


def _ratio(top: xr.DataArray, bottom: xr.DataArray) -> xr.DataArray:
    scale = 1.0
    if units_of(top) in _MILLISECONDS and units_of(bottom) in _MILLISECONDS:
        scale = _MILLISECONDS[units_of(top)] / _MILLISECONDS[units_of(bottom)]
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
