"""`select`: crops, and keeps or drops frames and spectra."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require, suggest
from hyperspec.model import SPECTRAL_AXES, find_spectral_dim, signal_of
from hyperspec.steps.registry import step

Label = float | str

_CHOICES = ("ranges", "values", "indices", "index_ranges")
_SHOWN_LABELS = 8


def _along_the_axis_only(arguments: Mapping[str, Any]) -> bool:
    return all(name in SPECTRAL_AXES for choice in _CHOICES for name in arguments.get(choice) or ())


@step(per_spectrum=_along_the_axis_only, keeps_signal=_along_the_axis_only)
def select(
    ds: xr.Dataset,
    *,
    ranges: Mapping[str, tuple[Label, Label]] | None = None,
    values: Mapping[str, Label | Sequence[Label]] | None = None,
    indices: Mapping[str, int | Sequence[int]] | None = None,
    index_ranges: Mapping[str, tuple[int, int]] | None = None,
    drop: bool = False,
) -> xr.Dataset:
    """Keep a part of the data, in every variable. Dimensions stay, and points keep their order.

    Each choice is a table whose keys are dimensions, or coordinates along one. Several choices along one
    dimension add up. Flats and darks on an axis of their own follow their frames.

    Parameters
    ----------
    ranges
        Closed pairs in the units of the coordinate, in either order, as `{"x": (2.5, 8), "y": (0, 4)}`.
    values
        Labels, or positions that each mean the nearest point, as `{"energy": [529.1, 530.3]}`.
    indices
        Places that count from 0, or back from -1 for the last, as `{"time": [0, -1]}`.
    index_ranges
        Pairs of a first and a last index, both included, as `{"x": (100, 355)}`.
    drop
        Drop what is chosen, and keep the rest.
    """
    finders: dict[str, tuple[Mapping[str, Any] | None, Callable[..., np.ndarray]]] = {
        "ranges": (ranges, _in_range),
        "values": (values, _at_values),
        "indices": (indices, _at_indices),
        "index_ranges": (index_ranges, _in_index_range),
    }
    chosen: dict[str, np.ndarray] = {}
    for parameter, (table, find) in finders.items():
        for name, wanted in (table or {}).items():
            coordinate = _coordinate(ds, name, parameter)
            mask = chosen.setdefault(str(coordinate.dims[0]), np.zeros(coordinate.size, bool))
            mask[find(coordinate.values, wanted, f"{parameter}: {name}")] = True
    require(chosen, f"nothing is chosen. Give one of {', '.join(_CHOICES)}.")
    kept = {dim: ~mask if drop else mask for dim, mask in chosen.items()}
    for dim, mask in kept.items():
        require(mask.any(), f"nothing would be left along {dim}. Choose other points, or change drop.")
    return ds.isel({dim: _indexer(mask) for dim, mask in (_following(ds, kept) | kept).items()})


def _coordinate(ds: xr.Dataset, name: str, parameter: str) -> xr.DataArray:
    names = {*map(str, ds.dims), *(str(key) for key, coord in ds.coords.items() if coord.ndim == 1)}
    require(
        name in names, f"{parameter}: there is no dimension or coordinate {name!r}. {suggest(name, names)}"
    )
    return ds[name]


def _in_range(points: np.ndarray, ends: tuple[Label, Label], subject: str) -> np.ndarray:
    require(points.dtype.kind in "iufMm", f"{subject} holds labels, which have no range. Use values.")
    low, high = sorted(_as_point(points, end, subject) for end in ends)
    if points.dtype.kind == "f":
        # A coordinate that was once float32 must still hit the round number that the user types.
        rounding = np.finfo(np.float32).eps * np.nanmax(np.abs(points))
        slack = min(float(rounding), 0.01 * np.nanmin(np.diff(np.unique(points)), initial=np.inf))
        low, high = low - slack, high + slack
    inside = (points >= low) & (points <= high)
    require(inside.any(), f"{subject} has no point from {ends[0]} to {ends[1]}: {_describe(points)}.")
    return inside


def _at_values(points: np.ndarray, wanted: Label | Sequence[Label], subject: str) -> np.ndarray:
    chosen = np.zeros(points.size, bool)
    for value in [wanted] if isinstance(wanted, str | float | int) else wanted:
        if points.dtype.kind in "fMm":
            match = points == _nearest(points, _as_point(points, value, subject))
        elif points.dtype.kind in "iub":
            match = points == _as_point(points, value, subject)
        else:
            match = points.astype(str) == (value if isinstance(value, str) else f"{value:g}")
        require(match.any(), f"{subject} has no point at {value!r}: {_describe(points)}.")
        chosen |= match
    return chosen


def _nearest(points: np.ndarray, value: Any) -> Any:
    """The nearest point, or the value itself if it lies more than half a step beyond the ends."""
    ordered = np.unique(points[~np.isnan(points)])
    steps = np.diff(ordered)
    if not steps.size or not ordered[0] - steps[0] / 2 <= value <= ordered[-1] + steps[-1] / 2:
        return value
    return ordered[np.abs(ordered - value).argmin()]


def _as_point(points: np.ndarray, value: Label, subject: str) -> Any:
    if points.dtype.kind == "M" and isinstance(value, str):
        try:
            return np.datetime64(value)
        except ValueError:
            raise HyperspecError(
                f"{subject} needs a date such as '2024-05-17T13:30', not {value!r}."
            ) from None
    is_number = points.dtype.kind not in "Mm" and not isinstance(value, str)
    require(is_number, f"{subject} cannot be compared with {value!r}: {_describe(points)}.")
    return value


def _at_indices(points: np.ndarray, wanted: int | Sequence[int], subject: str) -> np.ndarray:
    places = np.array(wanted, int, ndmin=1)
    for place in places:
        require(
            -points.size <= place < points.size, f"{subject} has {points.size} points, so no index {place}."
        )
    return places % points.size


def _in_index_range(points: np.ndarray, ends: tuple[int, int], subject: str) -> np.ndarray:
    first, last = sorted(_at_indices(points, ends, subject))
    return np.arange(first, last + 1)


def _describe(points: np.ndarray) -> str:
    if points.dtype.kind in "iuf":
        return f"it runs from {np.nanmin(points):g} to {np.nanmax(points):g}"
    more = ", ..." if points.size > _SHOWN_LABELS else ""
    return f"it holds {', '.join(map(str, points[:_SHOWN_LABELS]))}{more}"


def _following(ds: xr.Dataset, kept: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The flats and darks of the frames that stay. Any other would later be paired with a wrong frame."""
    dim = find_spectral_dim(signal_of(ds))
    if dim is None or dim not in kept:
        return {}
    axis = ds[dim].values
    tolerance = np.diff(np.unique(axis)).min(initial=1.0) / 2  # as `absorbance` pairs them
    return {
        own: (np.abs(ds[own].values[:, None] - axis[kept[dim]]) < tolerance).any(axis=1)
        for own in (f"flat_{dim}", f"dark_{dim}")
        if own in ds.dims
    }


def _indexer(mask: np.ndarray) -> slice | np.ndarray:
    """A slice where possible, since that keeps the blocks as they are."""
    places = np.flatnonzero(mask)
    unbroken = places.size and places[-1] - places[0] + 1 == places.size
    return slice(int(places[0]), int(places[-1]) + 1) if unbroken else places
