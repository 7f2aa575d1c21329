"""Scientific Data Exchange files, as APS beamlines and MANTiS write them."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import require, warn
from hyperspec.io.assembly import cubes
from hyperspec.io.assembly.energies import Energies, energy_list
from hyperspec.io.assembly.flats import attach_references
from hyperspec.io.assembly.labels import is_tilted
from hyperspec.io.containers import hdf
from hyperspec.io.registry import only_file
from hyperspec.model import FRAME_DIMS
from hyperspec.units import standard_name

_AXES = {
    "theta": "angle",
    "theta_white": "energy",
    "theta_dark": "energy",
    "e": "energy",
    "energies": "energy",
}


def sniff(path: Path, head: bytes) -> bool:
    return hdf.holds(path, head, lambda file: hdf.find(file, "exchange/data") is not None)


def read(
    paths: list[Path],
    *,
    energies: Energies | None = None,
    axis_units: str | None = None,
    quantity: str = "counts",
    skip_bad: bool = False,
) -> xr.Dataset:
    """Open a stack lazily, with its white and dark fields.

    `energies` replaces the stored ones. `quantity` says that the values are "transmission" or "absorbance"
    already. `skip_bad` leaves out frames that were never written.
    """
    path = only_file(paths, "Data Exchange")
    given = None if energies is None else energy_list(energies, axis_units)
    with hdf.open_file(path) as file:
        group, data = file["exchange"], file["exchange/data"]
        if given is None:
            given = cubes.energies_in(hdf.find(group, "energy"), axis_units, "kev_format")
        theta = hdf.find(group, "theta")
        stored = _axes(data, _unstated_axes(data, given, theta))
        if "angle" in stored and "energy" not in stored and not cubes.is_one_energy(given):
            require(
                theta is None or not is_tilted(hdf.numbers(theta)), "both angle and energy change by frame."
            )
            stored[stored.index("angle")] = "energy"  # the tomography software's label on an energy scan
        ds = cubes.label_cube(data, path, stored, given, quantity=quantity)
        if "angle" in stored and theta is not None:
            angles = hdf.numbers(theta)
            ds = cubes.with_angles(
                ds, np.degrees(angles) if standard_name(hdf.units(theta)) == "rad" else angles
            )
        for dim in FRAME_DIMS:
            if dim in stored and (found := hdf.find(group, dim)) is not None:
                ds = ds.assign_coords({dim: hdf.positions(found, dim, ds.sizes[dim])})
        if quantity == "counts":
            flat, dark = (_references(hdf.find(group, n), path, stored) for n in ("data_white", "data_dark"))
            ds = attach_references(ds, _for_each_frame(flat, ds, path), dark)
        return cubes.keep_written_frames(ds, data, stored, skip_bad)


def _unstated_axes(data: Any, energies: np.ndarray | None, theta: Any) -> list[str]:
    """The standard's order, which holds where there is no `axes` attribute."""
    rotates = theta is not None and cubes.is_one_energy(energies) and is_tilted(hdf.numbers(theta))
    if data.ndim == 3 and rotates:
        return ["angle", *FRAME_DIMS]
    return ["energy"] if data.ndim == 1 else list(cubes.FRAMES[-data.ndim :])


def _axes(data: Any, default: list[str]) -> list[str]:
    names = re.findall(r"\w+", " ".join(hdf.texts(data.attrs.get("axes"))).lower())
    axes = [_AXES.get(name, name) for name in names]
    if len(axes) == data.ndim - 1 and axes and "energy" not in axes:
        axes.append("energy")  # MANTiS may name only "x:y"
    return axes or default


def _references(dataset: Any, path: Path, stored: list[str]) -> xr.Dataset | None:
    return None if dataset is None else cubes.label_references(dataset, path, _axes(dataset, stored))


def _for_each_frame(flat: xr.Dataset | None, ds: xr.Dataset, path: Path) -> xr.Dataset | None:
    """White fields go with the frames one by one. In any other number they are repeats of one image."""
    count = ds.sizes.get("energy", ds.sizes.get("channel"))
    if flat is None or count == 1 or flat.sizes["channel"] in (1, count):
        return flat
    warn(f"{path.name} has {flat.sizes['channel']} white fields for {count} frames. Their mean serves all.")
    return flat.mean("channel", dtype=np.float64, skipna=False, keep_attrs=True).astype(np.float32)
