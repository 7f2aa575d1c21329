"""`align`: move every frame back to where the reference frame has the sample."""

from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_frames
from hyperspec.errors import require, warn
from hyperspec.kernels.alignment.resampling import covered_range, move_back
from hyperspec.model import (
    FRAME_DIMS,
    MAKER_ATTR,
    find_spectral_dim,
    flag_attrs,
    require_frames,
    signal_of,
    with_labels,
)
from hyperspec.provenance import history
from hyperspec.steps.common.regions import Ranges, region_mask
from hyperspec.steps.registry import step
from hyperspec.steps.txm import drift
from hyperspec.store import settle

_LABELS = {
    "shift_y": ("pixel", "Drift along y"),
    "shift_x": ("pixel", "Drift along x"),
    "magnification": ("1", "Magnification over the reference's"),
    "shift_y_stderr": ("pixel", "Drift along y, standard error"),
    "shift_x_stderr": ("pixel", "Drift along x, standard error"),
    "align_score": ("1", "Correlation with the model of the stack"),
    "align_status": ("1", "Alignment status"),
}
_UNLESS_SAVED = {
    "magnification": 1.0,
    "shift_y_stderr": np.nan,
    "shift_x_stderr": np.nan,
    "align_score": np.nan,
    "align_status": drift.OK,
}
_SAME_FRAME = 0.25  # of the smallest step along an axis, within which two stacks have the same frame


@step(
    learns=lambda arguments: arguments.get("crop", False) or arguments.get("shifts") is not None,
    updates=("magnification",),
)
def align(
    ds: xr.Dataset,
    reference: int = 0,
    *,
    crop: bool = False,
    binning: int | None = None,
    across: str = "time",
    scale: Literal["auto"] | bool = "auto",
    region: Ranges | xr.DataArray | None = None,
    shifts: xr.Dataset | None = None,
) -> xr.Dataset:
    """Measure the drift and magnification of each frame, and undo both. What comes from outside is NaN.

    Adds `shift_y` and `shift_x` (the drift from the reference frame in pixels, positive toward higher index),
    their `_stderr`, `magnification` (above 1 where the image is larger than in the reference frame),
    `align_score` (0 to 1: the correlation with a model of the stack) and `align_status`. A frame that cannot
    be matched, such as a blank one, takes its shift from its neighbours. It is flagged, with a warning, and
    so is one whose standard error is over 0.4 pixel.

    Parameters
    ----------
    reference
        The index of the frame that stays in place.
    crop
        Keep only the area that all frames cover. The size of the result then depends on the drift, so the
        drift is computed at once.
    binning
        The drift is measured on frames binned by this factor, by default to about 192 pixels or fewer. Lower
        it for samples that have fine detail only.
    across
        Stacks along this dimension, if it exists, are aligned to the first of them. Stacks along any
        other dimension are aligned each on its own.
    scale
        Whether to fit a magnification that is linear in the energy. "auto" keeps one that is clearly there.
    region
        Measure only here: `{"y": (low, high), "x": (low, high)}` in coordinate units, or a boolean mask. It
        stays with the detector, so it must be wide enough for the drift.
    shifts
        An aligned dataset, or its path, whose shifts and magnification are applied in place of measuring:
        that of a clearer channel, for one. Its pixels must be of the same size.
    """
    require_frames(ds, "Alignment")
    signal = signal_of(ds)
    require(
        "flat" not in ds,
        "the flat would stay behind while the frames move. Run absorbance first, or drop 'flat'.",
    )
    if shifts is None:
        mask = None if region is None else region_mask(ds, region, "drift")
        layout = _layout_of(signal, reference, across)
        packed = drift.measure_drift(signal, layout, binning, scale, mask, _flagged_by_cleaning(ds))
        path = (settle(packed)["signal"].compute() if crop else packed).to_dataset("part")
    else:
        require(
            (reference, binning, across, scale) == (0, None, "time", "auto") and region is None,
            "with shifts, nothing is measured. Leave out reference, binning, across, scale and region.",
        )
        path = _saved_path(ds, shifts)

    motion = [path[name] for name in ("shift_y", "shift_x", "magnification")]
    moved = map_frames(
        _move_back, signal, *motion, outputs={"signal": Output(FRAME_DIMS, attrs=signal.attrs)}
    )
    results = {name: with_labels(path[name], *labels) for name, labels in _LABELS.items()}
    results["align_status"] = (
        results["align_status"].astype(np.uint8).assign_attrs(flag_attrs(*drift.STATUS_MEANINGS))
    )
    results["magnification"] = with_labels(
        path["magnification"] * _known_magnification(ds), *_LABELS["magnification"]
    )
    ds = ds.assign(moved | results)
    return ds.isel({dim: _common_area(ds, path, dim) for dim in FRAME_DIMS}) if crop else ds


def _layout_of(signal: xr.DataArray, reference: int, across: str) -> drift.Layout:
    others = [str(dim) for dim in signal.dims if dim not in FRAME_DIMS]
    require(others, "there is one image only, and nothing to align it to.")
    dim = find_spectral_dim(signal) or others[-1]
    frames = signal.sizes[dim]
    require(-frames <= reference < frames, f"reference={reference} is no index of the {frames} frames.")
    if across != "time" and across not in others:
        warn(f"align: there is no dimension across={across!r}, so each stack is aligned on its own.")
    return drift.Layout(dim, reference, across if across in others and across != dim else None)


def _flagged_by_cleaning(ds: xr.Dataset) -> xr.DataArray:
    sizes = {dim: size for dim, size in signal_of(ds).sizes.items() if dim not in FRAME_DIMS}
    if "frame_status" in ds and dict(ds["frame_status"].sizes) == sizes:
        return ds["frame_status"] > 1
    return xr.DataArray(np.zeros(tuple(sizes.values()), bool), dims=tuple(sizes))


def _known_magnification(ds: xr.Dataset) -> xr.DataArray | float:
    """What `correct_magnification` has undone already. It counts in `magnification` too."""
    is_corrected = "magnification" in ds and ds["magnification"].attrs.get(MAKER_ATTR) != "align"
    return ds["magnification"] if is_corrected else 1.0


def _saved_path(ds: xr.Dataset, saved: xr.Dataset) -> xr.Dataset:
    """The results of an earlier `align`, for the frames of `ds`."""
    signal = signal_of(ds)
    require(
        "shift_y" in saved and "shift_x" in saved,
        "shifts must hold 'shift_y' and 'shift_x', as a result of align does.",
    )
    corrected = [
        any(entry["use"] == "correct_magnification" for entry in history(one)) for one in (ds, saved)
    ]
    require(
        corrected[1] <= corrected[0],
        "the shifts were measured after correct_magnification. Run that on this data too.",
    )
    path = settle(saved[[name for name in _LABELS if name in saved]].reset_coords(drop=True)).compute()
    path = path.assign(
        {
            name: xr.full_like(path["shift_y"], value, float)
            for name, value in _UNLESS_SAVED.items()
            if name not in path
        }
    )
    for dim in map(str, path.dims):
        require(
            dim in signal.dims and dim not in FRAME_DIMS,
            f"the shifts run along {dim!r}, and the frames do not.",
        )
        path = path.isel({dim: _matching_frames(signal, path, dim)}).drop_vars(dim, errors="ignore")
    require(
        np.isfinite(path[["shift_y", "shift_x"]].to_dataarray()).all(), "some of the shifts are not finite."
    )
    if doubtful := int((path["align_status"] != drift.OK).sum()):
        warn(
            f"align: {doubtful} of the saved shifts were flagged when they were measured. See 'align_status'."
        )
    return path.assign(
        magnification=path["magnification"] / (_known_magnification(ds) if corrected[1] else 1)
    )


def _matching_frames(signal: xr.DataArray, path: xr.Dataset, dim: str) -> np.ndarray:
    """The saved frame for each of the signal's: by its coordinate where both have numbers, else in order."""
    ours, theirs = signal[dim].values, path[dim].values
    are_numbers = all(dim in one.coords and one[dim].dtype.kind in "iuf" for one in (signal, path))
    if not are_numbers or np.array_equal(ours, theirs):
        require(
            ours.size == theirs.size, f"there are {theirs.size} shifts along {dim}, for {ours.size} frames."
        )
        return np.arange(ours.size)
    distance = np.abs(ours[:, None].astype(float) - theirs)
    lacking = ours[distance.min(axis=1) > _SAME_FRAME * np.diff(np.unique(theirs)).min(initial=1.0)]
    require(
        not lacking.size,
        f"the shifts have no frame at {dim} {', '.join(f'{value:g}' for value in lacking[:5])}. "
        f"To take them in order, drop their coordinate: shifts.drop_vars({dim!r}).",
    )
    return distance.argmin(axis=1)


def _move_back(
    frames: np.ndarray, shift_y: np.ndarray, shift_x: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    return move_back(frames, np.column_stack([shift_y, shift_x]), scales)


def _common_area(ds: xr.Dataset, path: xr.Dataset, dim: str) -> slice:
    shifts, scales = xr.broadcast(path[f"shift_{dim}"], path["magnification"])
    start, stop = covered_range(ds.sizes[dim], shifts.values, scales.values)
    require(start < stop, f"the frames have no area in common along {dim}. Use crop=False.")
    return slice(start, stop)
