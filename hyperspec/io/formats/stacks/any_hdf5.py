"""Any HDF5 file, given the paths of its datasets."""

import itertools
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require
from hyperspec.io.assembly import cubes
from hyperspec.io.assembly.energies import (
    Energies,
    check_axis_units,
    energy_list,
    guess_energy_units,
    in_standard_units,
)
from hyperspec.io.assembly.flats import attach_references
from hyperspec.io.assembly.stack_files import stack_per_file
from hyperspec.io.containers import hdf
from hyperspec.io.formats import netcdf
from hyperspec.model import SPECTRAL_AXES, axis_coordinate

_USUAL_DIMS = {1: ("energy",), 2: ("energy", "spectrum"), 3: cubes.FRAMES}
_MOST_VISITED = 10_000
_MOST_LISTED = 20


def sniff(path: Path, head: bytes) -> bool:
    return hdf.is_hdf5(path, head) and not netcdf.sniff(path, head)


@stack_per_file
def read(
    path: Path,
    *,
    dataset: str | None = None,
    energies: Energies | None = None,
    axis_units: str | None = None,
    axis_dataset: str | None = None,
    dims: str | Sequence[str] | None = None,
    flat_dataset: str | None = None,
    dark_dataset: str | None = None,
    pixel_size: float | None = None,
    quantity: str = "counts",
    skip_bad: bool = False,
) -> xr.Dataset:
    """Open the array at the path `dataset` lazily.

    `energies` is a path in the file, a text file or numbers. `axis_dataset` is the path of another kind of
    axis, which `axis` then names. `dims` are the array's axes in their stored order, such as "y,x,energy".
    `pixel_size` is in µm. `quantity` says that the values are "transmission", "absorbance" or
    "fluorescence".
    """
    require(energies is None or axis_dataset is None, "Give energies or axis_dataset, not both.")
    require(
        pixel_size is None or (isinstance(pixel_size, int | float) and 0 < pixel_size < math.inf),
        f"pixel_size must be a positive number of µm, not {pixel_size!r}.",
    )
    with hdf.open_file(path) as file:
        if dataset is None:
            raise HyperspecError(
                f"its layout is none that hyperspec knows. {_list_arrays(file)}\n"
                "Name the data with dataset=, and as needed energies= or axis_dataset=, dims=, "
                "flat_dataset=, dark_dataset=, pixel_size= and quantity=. "
                "On the command line: --set input.dataset=/path/in/file",
            )
        data, axis = _find_dataset(file, dataset), _find_dataset(file, axis_dataset)
        if isinstance(energies, str) and not (os.path.isfile(energies) and energies not in file):
            values = cubes.energies_in(_find_dataset(file, energies), axis_units)
        else:
            values = None if energies is None else energy_list(energies, axis_units)
        count = axis.size if axis is not None else None if values is None else values.size
        stored, spectral = _stored_dims(data, dims, count)
        require(pixel_size is None or {"y", "x"} <= set(stored), "pixel_size needs images. Leave it out.")
        require(
            axis is not None or spectral in (None, "energy") or (spectral == "channel" and values is None),
            f"give the values of the {spectral} axis with axis_dataset=.",
        )
        ds = cubes.label_cube(
            data, path, stored, values, quantity=quantity, pixel_sizes=(pixel_size, pixel_size)
        )
        flat, dark = (
            cubes.label_references(_find_dataset(file, n), path, stored) for n in (flat_dataset, dark_dataset)
        )
        ds = cubes.keep_written_frames(attach_references(ds, flat, dark), data, stored, skip_bad)
        if axis is None:
            return ds
        return _with_axis(ds, axis, data.shape[stored.index("energy")], spectral, axis_units)


def _find_dataset(file: Any, name: str | None) -> Any:
    found = None if name is None else hdf.find(file, str(name))
    if name is not None and found is None:
        raise HyperspecError(f"it has no dataset {name!r}. {_list_arrays(file)}")
    return found


def _list_arrays(file: Any) -> str:
    found, visits = [], itertools.count(1)

    def note(name: str, item: Any) -> bool | None:
        if getattr(item, "shape", None):
            found.append((math.prod(item.shape), f"\n  /{name}  {item.shape}  {item.dtype}"))
        return next(visits) >= _MOST_VISITED or None

    file.visititems(note)
    lines = [line for _, line in sorted(found, key=lambda entry: -entry[0])]
    more = f"\n  and {len(lines) - _MOST_LISTED} smaller ones" if len(lines) > _MOST_LISTED else ""
    return f"Its arrays are:{''.join(lines[:_MOST_LISTED])}{more}" if lines else "It holds no arrays."


def _stored_dims(
    data: Any, dims: str | Sequence[str] | None, count: int | None
) -> tuple[list[str], str | None]:
    """The array's axes with the spectral one called "energy", and the name that the user gave that one."""
    shape = hdf.shape_of(data)
    if dims is not None:
        names = dims.replace(",", " ").split() if isinstance(dims, str) else list(map(str, dims))
        spectral = [name for name in names if name in SPECTRAL_AXES]
        require(
            len(names) == len(set(names)) == len(shape) and len(spectral) == 1,
            f"dims must name each axis of the shape {shape}, and one of them as {', '.join(SPECTRAL_AXES)}.",
        )
        return ["energy" if name in spectral else name for name in names], spectral[0]
    usual = _USUAL_DIMS.get(len(shape), ())
    first, last = shape[0] == count, shape[-1] == count
    require(
        usual and (len(shape) == 1 or first != last or (count is None and len(shape) == 3)),
        f"nothing tells which axis of {data.name} is the spectral one: its shape is {shape}"
        + (f", and the axis has {count} points" if count else "")
        + ". Name them in their stored order, as in dims='energy,y,x'.",
    )
    return [*usual[1:], "energy"] if last else list(usual), None


def _with_axis(ds: xr.Dataset, axis: Any, count: int, name: str | None, axis_units: str | None) -> xr.Dataset:
    values = hdf.numbers(axis)
    require(values.size == count and np.isfinite(values).all(), f"{axis.name} is not {count} finite numbers.")
    name = name or "channel"
    units = hdf.units(axis)
    if name == "energy" and units:
        check_axis_units(axis_units, units)
    elif name == "energy":
        units = axis_units or guess_energy_units(values, "spectrum")
    coordinate = axis_coordinate(name, *in_standard_units(values[ds["channel"].values], units))
    return ds.drop_vars("channel").rename({"channel": name}).assign_coords({name: coordinate})
