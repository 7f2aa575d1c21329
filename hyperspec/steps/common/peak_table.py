"""The table that describes a peak to fit, and what the tables of found and fitted peaks share."""

from typing import Annotated, Required, TypedDict

import xarray as xr

from hyperspec.errors import require
from hyperspec.model import signal_of
from hyperspec.steps.common.named_tables import Name


class Tie(TypedDict, total=False):
    """A parameter that follows that of the peak `tie`: a centre by `offset`, and any other by `ratio`."""

    tie: Required[Name]
    offset: float
    ratio: float


PeakParameter = Annotated[float | tuple[float, float] | Tie, "a number, a pair of bounds or a tie"]


class Peak(TypedDict, total=False):
    """One peak of a model. `eta` and `asymmetry` are for the shapes that have them."""

    name: Name
    shape: str
    center: PeakParameter
    height: PeakParameter
    area: Annotated[Tie, "a tie, like {'tie': 'A', 'ratio': 0.5}"]
    hwhm: PeakParameter
    eta: PeakParameter
    asymmetry: PeakParameter


def without_peaks(ds: xr.Dataset, dim: str) -> xr.Dataset:
    """Drop an earlier table, whose rows would otherwise pass for those of the new one."""
    require(
        dim not in signal_of(ds).dims, f"signal has a dimension {dim!r}, which the result needs. Rename it."
    )
    return ds.drop_dims(dim, errors="ignore").drop_vars(dim, errors="ignore")


def product_units(first: str, second: str) -> str:
    return " ".join(units for units in (first, second) if units != "1") or "1"
