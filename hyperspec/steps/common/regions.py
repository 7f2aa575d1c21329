"""Parts of an image: as ranges and polygons in the units of its coordinates, or as a mask."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from hyperspec.errors import require, suggest
from hyperspec.model import FRAME_DIMS, require_frames
from hyperspec.steps.common.selections import Selection

Ranges = Mapping[str, tuple[float, float]]


def region_mask(ds: xr.Dataset, region: Ranges | xr.DataArray, name: str) -> xr.DataArray:
    """The pixels in a mask, or in `{"y": (low, high), "x": (low, high)}`. `name` is the parameter."""
    require_frames(ds, f"A region as {name}")
    if not isinstance(region, xr.DataArray):
        for dim in region:
            require(
                dim in FRAME_DIMS, f"the {name} region has no dimension {dim!r}. {suggest(dim, FRAME_DIMS)}"
            )
        ranges = {dim: (min(ends), max(ends)) for dim, ends in region.items()}
        return selected_pixels(ds, Selection(name, None, ranges), f"the {name} region")
    sizes = {dim: ds.sizes[dim] for dim in FRAME_DIMS}
    require(
        region.dtype == bool and dict(region.sizes) == sizes,
        f"a mask as {name} must be boolean with the sizes {sizes}.",
    )
    return _as_mask(ds, region.transpose(*FRAME_DIMS).values, f"the {name} region")


def selected_pixels(ds: xr.Dataset, selection: Selection, subject: str) -> xr.DataArray:
    """The pixels whose coordinates `selection` holds. The error for none begins with `subject`."""
    y, x = np.meshgrid(ds["y"].values, ds["x"].values, indexing="ij", copy=False)
    return _as_mask(ds, selection.holds(x, y), subject)


def _as_mask(ds: xr.Dataset, inside: np.ndarray, subject: str) -> xr.DataArray:
    ranges = " and ".join(f"{d} from {ds[d].values.min():g} to {ds[d].values.max():g}" for d in FRAME_DIMS)
    require(inside.any(), f"{subject} holds no pixel: the frames have {ranges}.")
    return xr.DataArray(inside, dims=FRAME_DIMS)
