"""Warnings about values that may not be computed yet. Each comes when its values do, saved or computed."""

import contextlib
import functools
import math
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.engine.blocks import Output, map_frames
from hyperspec.engine.graph import watch
from hyperspec.errors import HyperspecWarning, warn
from hyperspec.model import FRAME_DIMS

LIMIT_ATTR, MESSAGE_ATTR = "warn_above", "warning"


def warn_if_above(values: xr.DataArray, limit: float, message: str) -> xr.DataArray:
    """The same values, with a warning if any exceeds `limit`. `{share}` in the message says how many do.

    The rule goes into the attributes, from which `save` counts over all blocks, those of an earlier attempt
    included. Under Dask's own `compute`, a task sees one block and cannot count, so it says "some".
    """
    values = values.assign_attrs({LIMIT_ATTR: limit, MESSAGE_ATTR: message})
    if values.chunks is not None:
        check = functools.partial(_warn_of_block, limit=limit, message=message.replace("{share}", "some"))
        return values.copy(data=watch(values.data, check))
    if count := np.count_nonzero(values.values > limit):
        # A few spectra in memory are clearer by their number than by their share.
        warn(message.replace("{share} of the", f"{count} of {values.size}"))
    return values


def warn_of_stored(blocks: Iterable[np.ndarray], size: int, attrs: Mapping[str, Any]) -> None:
    """Apply the rule that `warn_if_above` left in `attrs` to all the blocks of a variable."""
    if count := sum(np.count_nonzero(block > attrs[LIMIT_ATTR]) for block in blocks):
        warn(str(attrs.get(MESSAGE_ATTR)).replace("{share}", f"{100 * count / size:.3g}%"))


def warn_if_empty(images: xr.DataArray, message: str) -> xr.DataArray:
    """The same images, with a warning for each that is all NaN, or all false. Its place goes at `{}`."""
    if not set(FRAME_DIMS) <= set(images.dims):
        return images
    sizes = {str(dim): size for dim, size in images.sizes.items() if dim not in FRAME_DIMS}
    numbers = np.arange(math.prod(sizes.values())).reshape(tuple(sizes.values()))
    check = functools.partial(_warn_of_empty_images, message=message, sizes=sizes, mask=images.dtype == bool)
    outputs = {"image": Output(FRAME_DIMS, images.dtype)}
    return map_frames(check, images, xr.DataArray(numbers, dims=list(sizes)), outputs=outputs)["image"]


def warn_from_task(message: str) -> None:
    """A worker's own warnings end in its log, so on a cluster it sends them to the user's process."""
    if (distributed := sys.modules.get("distributed")) is not None:
        with contextlib.suppress(ValueError):  # this is no worker
            distributed.get_worker()
            return distributed.warn(message, HyperspecWarning)
    warn(message)


def _warn_of_block(block: np.ndarray, limit: float, message: str) -> np.ndarray:
    if (block > limit).any():
        warn_from_task(message)
    return block


def _warn_of_empty_images(
    images: np.ndarray, numbers: np.ndarray, message: str, sizes: dict[str, int], mask: bool
) -> np.ndarray:
    for image, number in zip(images, numbers, strict=True):
        if not (image.any() if mask else np.isfinite(image).any()):
            index = np.unravel_index(number, tuple(sizes.values()))
            where = "".join(f" at {dim} index {i}" for dim, i in zip(sizes, index, strict=True))
            warn_from_task(message.replace("{}", where))
    return images
