"""Files of one spectrum each, joined into a series along `spectrum`."""

import collections
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require
from hyperspec.io.assembly.names import label_coordinates, without_suffix
from hyperspec.io.assembly.spectrum import Labelled, Spectrum

_SAME_AXIS = 1e-3  # of the smallest step: the same axis, written with fewer digits


def join(spectra: dict[Path, Spectrum], labels: Sequence[str], resample: bool) -> xr.Dataset:
    """One series. What differs between the files' metadata becomes a coordinate."""
    members = list(spectra.values())
    first = members[0]
    _check_kinds(spectra)
    for member in members:
        _sort(member)
    axis = _shared_range(spectra) if resample else _shared_axis(spectra)

    def stacked(items: list[Labelled], keep_constant: bool) -> xr.Variable:
        attrs = shared_attrs([item[1] for item in items])
        arrays = [item[0] for item in items]
        if resample and arrays[0].ndim:
            arrays = [_interpolate_onto_axis(m.axis, a, axis) for m, a in zip(members, arrays, strict=True)]
        values = np.array(arrays)
        values = values.astype(object) if values.dtype.kind == "U" else values
        variable = xr.Variable(("spectrum", first.dim)[: values.ndim], values, attrs)
        return variable[0] if keep_constant and (values == values[0]).all() else variable

    variables = {
        name: stacked([member.variables[name] for member in members], False)
        for name in first.variables
        if all(name in member.variables for member in members)
    }
    coords = {
        name: stacked([member.coords[name] for member in members], True)
        for name in first.coords
        if all(name in member.coords for member in members)
    }
    attrs = shared_attrs([member.attrs for member in members])
    from_names = label_coordinates(labels, [without_suffix(label) for label in labels])
    coords = _varying_numbers(members, [*attrs, *variables]) | from_names | coords
    coords[first.dim] = xr.Variable(first.dim, axis, shared_attrs([m.axis_attrs for m in members]))
    return xr.Dataset(variables, coords, attrs)


def cut_short(spectra: dict[Path, Spectrum]) -> dict[Path, HyperspecError]:
    """The files whose axis breaks off from the one that most of the others have."""
    points, count = collections.Counter(member.axis.size for member in spectra.values()).most_common(1)[0]
    whole = next(member.axis for member in spectra.values() if member.axis.size == points)
    return {
        path: HyperspecError(
            f"{path} has {member.axis.size} of the other files' {points} points, and may be cut off. "
            "If it is whole, pass resample=True to keep the range that all share."
        )
        for path, member in spectra.items()
        if 2 * count > len(spectra) and member.axis.size < points and np.isin(member.axis, whole).all()
    }


def file_labels(paths: Sequence[Path]) -> list[str]:
    """File names, with as much of their folders as tells them apart."""
    names = [path.name for path in paths]
    if len(set(names)) == len(names):
        return names
    common = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(common).as_posix() for path in paths]


def _check_kinds(spectra: dict[Path, Spectrum]) -> None:
    kinds: dict[tuple[str, Any, Any], Path] = {}
    for path, member in spectra.items():
        signal_attrs = member.variables["signal"][1]
        kinds.setdefault((member.dim, member.axis_attrs.get("units"), signal_attrs.get("units")), path)
    described = [f"{path} holds a signal in {y} over {dim} in {x}" for (dim, x, y), path in kinds.items()]
    require(len(kinds) == 1, f"{', but '.join(described[:2])}. Open each kind as a series of its own.")


def _sort(member: Spectrum) -> None:
    if (member.axis[1:] < member.axis[:-1]).any():
        order = np.argsort(member.axis, kind="stable")
        member.axis = member.axis[order]
        for items in (member.variables, member.coords):
            items.update({name: (v[order], attrs) for name, (v, attrs) in items.items() if v.ndim})


def _shared_axis(spectra: dict[Path, Spectrum]) -> np.ndarray:
    first_path, first = next(iter(spectra.items()))
    axis = first.axis
    slack = _SAME_AXIS * np.diff(axis).min() if axis.size > 1 else 0
    for path, member in spectra.items():
        if member.axis.shape != axis.shape or np.abs(member.axis - axis).max() > slack:
            count = min(axis.size, member.axis.size)
            apart = np.append(np.abs(member.axis[:count] - axis[:count]) > slack, True).argmax()
            raise HyperspecError(
                f"The axis of {path} ({_describe(member.axis)}) differs from that of {first_path.name} "
                f"({_describe(axis)}), first at point {apart + 1}. "
                "Open the series with resample=True to interpolate all onto the "
                "first file's axis, or leave the file out."
            )
    return axis


def _shared_range(spectra: dict[Path, Spectrum]) -> np.ndarray:
    """The first file's points in the range that all cover."""
    latest = max(spectra, key=lambda path: spectra[path].axis[0])
    earliest = min(spectra, key=lambda path: spectra[path].axis[-1])
    axis = next(iter(spectra.values())).axis
    axis = axis[(axis >= spectra[latest].axis[0]) & (axis <= spectra[earliest].axis[-1])]
    require(
        axis.size > 1,
        f"{latest} ({_describe(spectra[latest].axis)}) and {earliest} ({_describe(spectra[earliest].axis)}) "
        "share no range to resample onto. Open them apart.",
    )
    return axis


def _interpolate_onto_axis(axis: np.ndarray, values: np.ndarray, onto: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "iuf":
        return values[np.searchsorted(axis, onto)]
    return np.interp(onto, axis, values).astype(np.result_type(values.dtype, np.float32))


def _describe(axis: np.ndarray) -> str:
    return f"{axis.size} points from {axis[0]:.8g} to {axis[-1]:.8g}"


def shared_attrs(all_attrs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    def same(a: Any, b: Any) -> bool:
        return a == b if isinstance(a, str) and isinstance(b, str) else np.array_equal(a, b)

    first = all_attrs[0]
    return {key: value for key, value in first.items() if all(same(value, a.get(key)) for a in all_attrs)}


def _varying_numbers(members: Sequence[Spectrum], taken: Sequence[str]) -> dict[str, xr.Variable]:
    """Attributes such as an exposure time, which would be lost where files differ in them."""
    return {
        key: xr.Variable("spectrum", [m.attrs[key] for m in members], {"units": "unknown", "long_name": key})
        for key in members[0].attrs
        if key.isidentifier()
        and key not in taken
        and all(isinstance(m.attrs.get(key), int | float | np.number) for m in members)
    }
