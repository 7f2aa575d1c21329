"""The mask of valid pixels and the arctan ratio map."""

import contextlib
import functools
import math
import sys

import numpy as np
import xarray as xr

from hyperspec.engine.blocks import Output, map_frames
from hyperspec.engine.step import step
from hyperspec.errors import HyperspecWarning, require, warn
from hyperspec.model import (
    FRAME_DIMS,
    Window,
    axis_values,
    float_dtype,
    labelled,
    signal_of,
    spectral_dim,
    window_indices,
)
from hyperspec.steps.windows import window_mean


@step
def mask_valid(ds: xr.Dataset, at: Window, limits: tuple[float, float]) -> xr.Dataset:
    """Add `valid`: true where the absorbance is high enough to be sample and low enough to be trusted.

    Parameters
    ----------
    at
        The energy, or window of energies, at which the absorbance is judged: usually the strongest peak.
    limits
        The lowest and highest valid absorbance, ends included. Nothing is masked: `signal` stays as it is.
    """
    level = window_image(ds, at, "at").astype(float_dtype(signal_of(ds).dtype))
    valid = (level >= min(limits)) & (level <= max(limits))
    valid = warn_if_empty(
        valid,
        f"mask_valid: the mask is empty{{}}: no pixel has an absorbance of {min(limits):g} to "
        f"{max(limits):g} at {shown(at)}. Change at or limits, and mask before normalising.",
    )
    return ds.assign(valid=labelled(valid, "1", "Valid pixel"))


@step
def ratio_map(
    ds: xr.Dataset,
    numerator: Window,
    denominator: Window,
    pre_edge: Window | None = None,
    name: str = "ratio",
) -> xr.Dataset:
    """Add `arctan2(N - P, D - P)` in radians, from the mean absorbance in three windows.

    It does not depend on thickness and, unlike the plain ratio, has symmetric noise. The map is not masked.

    Parameters
    ----------
    numerator, denominator
        The energies or windows of N and D.
    pre_edge
        The window of P. Without it, P is zero.
    name
        The name of the new variable.
    """
    require_free_name(ds, name)
    warn_if_raw(ds, "ratio_map")
    top, bottom = window_image(ds, numerator, "numerator"), window_image(ds, denominator, "denominator")
    if pre_edge is not None:
        level = window_image(ds, pre_edge, "pre_edge")
        top, bottom = top - level, bottom - level
    angle = xr.ufuncs.arctan2(top, bottom).where((top != 0) | (bottom != 0), np.nan)  # 0 / 0 has no angle
    angle = angle.astype(float_dtype(signal_of(ds).dtype))
    return ds.assign(
        {name: labelled(angle, "rad", f"Arctan ratio of {shown(numerator)} to {shown(denominator)}")}
    )


def require_free_name(ds: xr.Dataset, name: str) -> None:
    """Refuse a name that a new map cannot have."""
    require(
        name and "/" not in name and name not in ("signal", "valid", *ds.coords, *ds.dims),
        f"name={name!r} is empty, holds a slash or is taken. Give the map another name.",
    )


def warn_if_raw(ds: xr.Dataset, name: str) -> None:
    """Counts also give a smooth map, which shows thickness and the beam and passes for chemistry."""
    if "flat" in ds and signal_of(ds).attrs.get("quantity") != "absorbance":
        warn(f"{name}: the data still has its flat, so the signal seems to be counts. Run absorbance first.")


def window_image(ds: xr.Dataset, window: Window, name: str) -> xr.DataArray:
    """`window_mean`, with a warning that names the frames if they are blank."""
    indices, dim = window_indices(ds, window, name), spectral_dim(ds)
    points = axis_values(ds)[indices]
    frames = (
        f"frame {indices[0]} ({dim} {points[0]:g}) is"
        if indices.size == 1
        else f"most of the frames {indices[0]} to {indices[-1]} ({dim} {shown((points[0], points[-1]))}) are"
    )
    return warn_if_empty(
        window_mean(ds, window, name),
        f"{name}={shown(window)} gives no value{{}}: {frames} blank (all NaN). Move or widen the window.",
    )


def warn_if_empty(images: xr.DataArray, message: str) -> xr.DataArray:
    """The same images. Computing one that is all NaN, or all false, warns, with its place at `{}`."""
    if not set(FRAME_DIMS) <= set(images.dims):
        return images
    sizes = {str(dim): size for dim, size in images.sizes.items() if dim not in FRAME_DIMS}
    place = xr.DataArray(
        np.arange(math.prod(sizes.values())).reshape(tuple(sizes.values())), dims=list(sizes)
    )
    check = functools.partial(_warn_if_empty, message=message, sizes=sizes, mask=images.dtype == bool)
    return map_frames(check, images, place, outputs={"image": Output(FRAME_DIMS, images.dtype)})["image"]


def _warn_if_empty(
    images: np.ndarray, places: np.ndarray, message: str, sizes: dict[str, int], mask: bool
) -> np.ndarray:
    for image, place in zip(images, places, strict=True):
        if not (image.any() if mask else np.isfinite(image).any()):
            index = np.unravel_index(place, tuple(sizes.values()))
            where = "".join(f" at {dim} index {i}" for dim, i in zip(sizes, index, strict=True))
            _warn_from_task(message.replace("{}", where))
    return images


def _warn_from_task(message: str) -> None:
    """A worker's own warnings end in its log, so on a cluster it sends them to the user's process."""
    if (distributed := sys.modules.get("distributed")) is not None:
        with contextlib.suppress(ValueError):  # this is no worker
            distributed.get_worker()
            return distributed.warn(message, HyperspecWarning)
    warn(message)


def shown(window: Window) -> str:
    """A window as messages and labels give it."""
    return "-".join(f"{end:g}" for end in np.sort(np.atleast_1d(window)))
