"""`clean_frames`: mends bad pixels, and flags bad frames."""

import functools
import math

import numpy as np
import xarray as xr

from hyperspec.engine import Output, checkpoint, join_blocks, map_arrays, map_frames, warn_from_task
from hyperspec.errors import require, warn
from hyperspec.model import (
    FRAME_DIMS,
    find_spectral_dim,
    flag_attrs,
    float_dtype,
    require_frames,
    signal_of,
)
from hyperspec.steps.registry import step
from hyperspec.steps.txm import incident
from hyperspec.steps.txm.frame_faults import FAULTS, FEWEST_FRAMES, OK, judge_frames
from hyperspec.steps.txm.frame_measures import MEASURE_COUNT, MEASURES, measure_frames
from hyperspec.steps.txm.pixel_mending import mend_pixels

_NAMED_FRAMES = 20  # at most, for each kind of fault


@step
def clean_frames(
    ds: xr.Dataset, *, mend: bool = True, threshold: float = 8.0, keep_flagged: bool = False
) -> xr.Dataset:
    """Mend zingers and dead pixels, and turn dim, bright, blank, smeared and half-recorded frames into NaN.

    Takes counts (and then mends `flat` and `dark` too), absorbance or fluorescence, and works best as the
    first step. Adds `frame_status` and `mended_pixels` for each frame. One warning names the flagged frames.

    Parameters
    ----------
    mend
        Replace bad pixels by the median of their neighbours. All other pixels keep their values exactly.
        A lone pixel that stands out at the same place in several frames is structure, and is kept, unless
        it is dead or stands out in the flats or darks too.
    threshold
        A bad pixel lies so many standard deviations of the local noise from its neighbours. Raising it
        mends fewer.
    keep_flagged
        Leave the values of flagged frames as they are, so that later steps use them.
    """
    require_frames(ds, "Cleaning")
    require(threshold > 0, f"threshold must be above zero, not {threshold:g}.")
    signal = signal_of(ds)
    others = [str(dim) for dim in signal.dims if dim not in FRAME_DIMS]
    require(others, "there is one image only, and no other frame to compare it with.")
    dim = find_spectral_dim(signal) or others[-1]
    if signal.sizes[dim] < FEWEST_FRAMES:
        warn(
            f"clean_frames needs {FEWEST_FRAMES} frames along {dim} to be sure to find dim and smeared ones, "
            f"and has {signal.sizes[dim]}. Look at the frames, and drop bad ones with select."
        )
    status = _frame_status(ds, dim, keep_flagged)
    if mend:
        ds = ds.assign(mend_pixels(ds, dim, threshold))
    if not keep_flagged:
        ds = ds.assign(
            map_arrays(_blank_out, ds["signal"], status, outputs={"signal": Output(attrs=signal.attrs)})
        )
    return ds.assign(frame_status=status)


def _frame_status(ds: xr.Dataset, dim: str, keep_flagged: bool) -> xr.DataArray:
    measures = _measures(ds)
    # All stacks of a series are judged in one task, which can then give one warning.
    dims = (*(str(other) for other in measures.dims if other not in (dim, "measure")), dim)
    measures = checkpoint(join_blocks(measures, measures.dims), "measuring frames")
    every_frame = xr.DataArray(np.zeros([ds.sizes[name] for name in dims]), dims=dims)
    shifts = [abs(ds[f"shift_{d}"].variable) / ds.sizes[d] if f"shift_{d}" in ds else 0 for d in FRAME_DIMS]
    earlier = ds["frame_status"].variable if "frame_status" in ds else OK
    extras = [join_blocks((every_frame + extra).transpose(*dims), dims) for extra in (*shifts, earlier)]
    judge = functools.partial(
        _judge,
        dims=dims,
        axis=ds[dim].values,
        is_transmission="flat" in ds or ds["signal"].attrs.get("quantity") in ("absorbance", "transmission"),
        keep_flagged=keep_flagged,
    )
    outputs = {"status": Output(dims, np.uint8, "1", "Frame status", flag_attrs(*FAULTS))}
    status = map_arrays(judge, measures, *extras, core=(*dims, "measure"), outputs=outputs)["status"]
    return checkpoint(status, "judging frames")


def _measures(ds: xr.Dataset) -> xr.DataArray:
    """Frames are measured as the transmission that `absorbance` would make of them."""
    signal, gain = ds["signal"], xr.DataArray(1.0)
    quantity, base, beams = signal.attrs.get("quantity"), None, []
    if quantity == "absorbance":
        base = signal.attrs.get("base", 10)
        base = math.e if base == "e" else float(base)
    elif "flat" in ds and quantity != "transmission":
        gain = incident.flat_gain(ds)
        beams = [incident.on_signal(ds, name) for name in ("flat", "dark") if name in ds]
    elif quantity != "transmission" and "exposure" in ds.variables:
        exposure = xr.DataArray(ds["exposure"].variable)
        gain = 1 / exposure.where(exposure > 0, 1)
    beams = [beam.transpose(..., *FRAME_DIMS, missing_dims="ignore") for beam in beams]
    measure = functools.partial(measure_frames, base=base)
    outputs = {"measures": Output(("measure",), np.float64)}
    sizes = {"measure": MEASURE_COUNT}
    return map_frames(measure, signal, gain, *beams, outputs=outputs, sizes=sizes)["measures"]


def _judge(
    measures: np.ndarray,
    margin_y: np.ndarray,
    margin_x: np.ndarray,
    earlier: np.ndarray,
    *,
    dims: tuple[str, ...],
    axis: np.ndarray,
    is_transmission: bool,
    keep_flagged: bool,
) -> np.ndarray:
    records = np.ascontiguousarray(measures).view(MEASURES)[..., 0]
    margins = np.nan_to_num(np.stack([margin_y, margin_x], axis=-1))
    order = np.argsort(axis, kind="stable") if axis.dtype.kind in "iuf" else np.arange(axis.size)
    status = np.empty(records.shape, np.uint8)
    for stack in np.ndindex(status.shape[:-1]):
        status[stack][order] = judge_frames(records[stack][order], margins[stack][order], is_transmission)
    status = np.where(earlier > OK, earlier, status).astype(np.uint8)  # a second run would find them blank
    if (status > OK).any():
        warn_from_task(_describe_faults(status, dims, axis, keep_flagged))
    return status


def _describe_faults(status: np.ndarray, dims: tuple[str, ...], axis: np.ndarray, keep_flagged: bool) -> str:
    def name(index: np.ndarray) -> str:
        position = f"{axis[index[-1]]:g}" if axis.dtype.kind in "iuf" else axis[index[-1]]
        stack = "".join(f", {dim} index {i}" for dim, i in zip(dims[:-1], index[:-1], strict=True))
        return f"{index[-1]} ({dims[-1]} {position}{stack})"

    kinds = []
    for flag, fault in enumerate(FAULTS, OK + 1):
        if len(places := np.argwhere(status == flag)):
            more = f" and {len(places) - _NAMED_FRAMES} more" if len(places) > _NAMED_FRAMES else ""
            kinds.append(f"{fault.replace('_', '-')}: {', '.join(map(name, places[:_NAMED_FRAMES]))}{more}")
    advice = (
        "They are kept, and will spoil later results. Leave keep_flagged out to remove them."
        if keep_flagged
        else "They are now NaN, so later steps leave them out. If they are sound, pass keep_flagged=True."
    )
    count = np.count_nonzero(status > OK)
    return f"clean_frames flagged {count} of {status.size} frames ({'; '.join(kinds)}). {advice}"


def _blank_out(frames: np.ndarray, status: np.ndarray) -> np.ndarray:
    frames = frames.astype(float_dtype(frames.dtype), copy=False)
    return frames if (status == OK).all() else np.where(status == OK, frames, np.nan)
