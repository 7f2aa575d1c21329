"""Several stacks: those of one field of view join along `time`, and the fields are regions."""

import collections
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import warn
from hyperspec.io.assembly.axes import sort_axis_ascending
from hyperspec.io.assembly.joining import shared_attrs
from hyperspec.io.assembly.names import unique_labels
from hyperspec.io.assembly.stack_names import field_in_name, shared_name
from hyperspec.model import FRAME_DIMS

Regions = dict[str, Callable[[], xr.Dataset]]
"""What opens each region, by its name. So a fault in one region does not close the others."""

_SAME_FIELD = 0.25  # of the field's width; the tiles of a mosaic lie at least half a width apart
_STAGE_JITTER = 0.25  # µm
_USUAL_FIELD = 20.0  # µm, where the pixel size is unknown
_SAME_ENERGY = 0.05  # eV
_SAME_ENERGY_SHARE = 2e-5  # of the energy, where that is more
_SAME_STEP = 0.25  # of the smallest step of an axis
_SAME_PIXEL_SIZE = 0.01  # relative


@dataclass(frozen=True)
class Stack:
    """One stack of several. None means unknown."""

    name: str
    ds: xr.Dataset
    started: float | None = None
    """In seconds from any fixed moment."""
    position: Sequence[float] | None = None
    """Its y and x on the stage, in µm."""
    with_flats: Callable[[xr.Dataset], xr.Dataset] | None = None
    """Called when its region is opened."""
    entry: str = ""
    """Its region within a file that has several."""


def arrange(stacks: Sequence[Stack]) -> Regions:
    """A region for each field of view, and within a field for each set of energies and pixels."""
    fields = collections.defaultdict(list)
    for stack, place in zip(stacks, _places(stacks), strict=True):
        fields[place, field_in_name(stack.name), stack.entry].append(stack)
    groups = [series for field in fields.values() for series in _by_layout(field)]
    if len(groups) == 1:
        return {"data": functools.partial(_join, groups[0])}
    names = [shared_name([stack.name for stack in series]) or series[0].name or "field" for series in groups]
    return {
        name: functools.partial(_join, series)
        for name, series in zip(unique_labels(names), groups, strict=True)
    }


def group_by_place(positions: np.ndarray, field_width: float | None) -> np.ndarray:
    """A label for each (y, x) in µm. A chain of small moves, as in following drift, is one place."""
    reach = max(_SAME_FIELD * (field_width or _USUAL_FIELD), _STAGE_JITTER)
    points, point_of = np.unique(positions, axis=0, return_inverse=True)
    labels = np.arange(len(points))
    if np.ptp(points, axis=0).max() <= reach:
        return np.zeros(len(positions), int)
    for index, point in enumerate(points):
        near = np.abs(points - point).max(axis=1) <= reach
        labels[np.isin(labels, labels[near])] = labels[index]
    return labels[point_of.ravel()]


def _places(stacks: Sequence[Stack]) -> list[int]:
    """The place of each stack, and -1 for those that do not say."""
    known = [stack for stack in stacks if stack.position is not None]
    if not known:
        return [-1] * len(stacks)
    widths = [min(_width(stack.ds, dim) for dim in FRAME_DIMS) for stack in known]
    labels = iter(group_by_place(np.array([stack.position for stack in known]), min(widths)).tolist())
    return [-1 if stack.position is None else next(labels) for stack in stacks]


def _width(ds: xr.Dataset, dim: str) -> float:
    """The field's extent, and 0 where the pixel size is unknown."""
    return 0.0 if ds[dim].attrs.get("units") == "pixel" else float(np.ptp(ds[dim].values))


def _by_layout(stacks: Sequence[Stack]) -> list[list[Stack]]:
    groups: list[list[Stack]] = []
    for stack in stacks:
        group = next((group for group in groups if _fit_together(group[0].ds, stack.ds)), None)
        if group is None:
            groups.append([stack])
        else:
            group.append(stack)
    return groups


def _fit_together(first: xr.Dataset, other: xr.Dataset) -> bool:
    a, b = first["signal"], other["signal"]
    return (
        "time" not in first.variables
        and "time" not in a.dims
        and (a.dims, a.shape, a.attrs, set(first)) == (b.dims, b.shape, b.attrs, set(other))
        and all(_same_axis(first, other, str(dim)) for dim in a.dims)
    )


def _same_axis(first: xr.Dataset, other: xr.Dataset, dim: str) -> bool:
    if dim in FRAME_DIMS:
        return bool(np.isclose(_width(first, dim), _width(other, dim), rtol=_SAME_PIXEL_SIZE))
    a, b = np.sort(first[dim].values), np.sort(other[dim].values)
    slack = _SAME_STEP * np.diff(np.unique(a)).min(initial=np.inf)
    slack = min(slack, max(_SAME_ENERGY, _SAME_ENERGY_SHARE * np.abs(a).max()))
    return bool(np.abs(a - b).max() <= slack)


def _join(stacks: Sequence[Stack]) -> xr.Dataset:
    """The stacks in order of time, on the axes of the first."""
    starts = [stack.started for stack in stacks if stack.started is not None]
    # Some beamlines stamp every stack of a run with the start of the run.
    timed = len(set(starts)) == len(stacks)
    if timed:
        stacks = sorted(stacks, key=lambda stack: stack.started or 0)
    members = [stack.with_flats(stack.ds) if stack.with_flats else stack.ds for stack in stacks]
    if len(members) == 1:
        return members[0]
    files = [file for ds in members for file in ds.encoding.get("files", ())]
    members = [sort_axis_ascending(ds) for ds in members]
    first = members[0]
    variables = {}
    for name in dict.fromkeys(name for ds in members for name in ds.variables):
        if not all(name in ds.variables for ds in members):
            warn(f"Only some of the stacks have {name}, so the series has none. To use it, open them apart.")
        elif name in first.dims:
            variables[name] = first[name].variable
        else:
            variables[name] = _along_time([ds[name].variable for ds in members], name == "signal")
    if timed:
        time = xr.Variable("time", np.sort(starts) - min(starts), {"units": "s", "long_name": "Time"})
    else:
        time = xr.Variable("time", np.arange(len(stacks)), {"units": "1", "long_name": "Number of the stack"})
    labels = np.array(unique_labels([stack.name or "stack" for stack in stacks]), object)
    coords: dict[Any, xr.Variable] = {name: variables.pop(name) for name in first.coords if name in variables}
    coords["time"] = time
    coords["stack_name"] = xr.Variable("time", labels, {"units": "1", "long_name": "Stack"})
    ds = xr.Dataset(variables, coords, shared_attrs([ds.attrs for ds in members]))
    ds.encoding["files"] = files
    return ds


def _along_time(variables: Sequence[xr.Variable], always: bool) -> xr.Variable:
    """One variable for the series. What all stacks share, such as one set of flats, is held once."""
    first = variables[0]
    if not always and all(_are_one(first, other) for other in variables[1:]):
        return first
    widest = max(variables, key=lambda variable: variable.ndim)
    return xr.Variable.concat([variable.set_dims(dict(widest.sizes)) for variable in variables], "time")


def _are_one(a: xr.Variable, b: xr.Variable) -> bool:
    if a.chunks or b.chunks:
        return bool(a.chunks and b.chunks and a.data.name == b.data.name)
    return bool(a.equals(b))
