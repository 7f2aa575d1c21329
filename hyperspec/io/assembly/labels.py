"""Positions, angles and the meaning of the values, as all stack readers label them."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from hyperspec.errors import require, suggest

_QUANTITIES = ("counts", "transmission", "absorbance", "fluorescence")
_FLUORESCENCE = re.compile(r"fluo|(?<![a-z])(xrf|sdd|[tp]fy|xspress|vortex)(?![a-z])", re.IGNORECASE)
_SMALLEST_TILT_RANGE = 0.5  # degrees; less is the jitter of a stage that stands still


def signal_attrs(quantity: str) -> dict[str, str]:
    """`absorbance` goes by the attribute `quantity`, and so corrects nothing twice."""
    require(quantity in _QUANTITIES, f"There is no quantity {quantity!r}. {suggest(quantity, _QUANTITIES)}")
    if quantity == "counts":
        return {"units": "counts", "long_name": "Intensity"}
    units = "counts" if quantity == "fluorescence" else "1"
    return {"units": units, "long_name": quantity.capitalize(), "quantity": quantity}


def stated_quantity(*descriptions: str) -> str:
    """What a file's own words for its detector or data say that it holds."""
    return "fluorescence" if any(map(_FLUORESCENCE.search, descriptions)) else "counts"


def pixel_coords(shape: Sequence[int], sizes: Sequence[float | None]) -> dict[str, xr.Variable]:
    """`y` and `x` from the pixel sizes in µm, or in pixels where those are unknown."""
    return {
        dim: xr.Variable(
            dim, np.arange(count) * (size or 1), {"units": "µm" if size else "pixel", "long_name": dim}
        )
        for dim, count, size in zip(("y", "x"), shape, sizes, strict=True)
    }


def is_tilted(angles: np.ndarray) -> bool:
    return bool(np.ptp(angles) > _SMALLEST_TILT_RANGE)


def angle_coordinate(angles: np.ndarray) -> xr.Variable:
    return xr.Variable("angle", angles, {"units": "degree", "long_name": "Sample rotation"})
