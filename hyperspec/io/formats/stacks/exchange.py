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
from hyperspec.io.assembly.labels import is_tilted, stated_quantity
from hyperspec.io.assembly.stack_files import stack_per_file
from hyperspec.io.containers import hdf
from hyperspec.model import FRAME_DIMS
from hyperspec.units import standard_name

_AXES = {
    "theta": "angle",
    "theta_white": "energy",
    "theta_dark": "energy",
    "e": "energy",
    "energies": "energy",
}
_FLATS = ("data_white", "data_flat")
_I0 = "spectromicroscopy/normalization/white_spectrum"
_ROUNDING = 1e-5  # relative, of energies that were written twice


def sniff(path: Path, head: bytes) -> bool:
    return hdf.holds(path, head, lambda file: hdf.find(file, "exchange/data") is not None)


@stack_per_file
def read(
    path: Path,
    *,
    energies: Energies | None = None,
    axis_units: str | None = None,
    quantity: str | None = None,
    skip_bad: bool = False,
) -> xr.Dataset:
    """Open a stack lazily, with its white and dark fields.

    `energies` replaces the stored ones. `quantity` says that the values are "transmission", "absorbance"
    or "fluorescence". `skip_bad` leaves out frames that were never written.
    """
    given = None if energies is None else energy_list(energies, axis_units)
    with hdf.open_file(path) as file:
        group, data = file["exchange"], file["exchange/data"]
        if given is None:
            given = cubes.energies_in(hdf.find(group, "energy"), axis_units, "kev_format")
        descriptions = (hdf.find(group, "title"), data.attrs.get("description"))
        quantity = quantity or stated_quantity(*map(hdf.text, descriptions))
        theta = hdf.find(group, "theta")
        stored = _axes(data, _unstated_axes(group, given, theta))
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
            if dim in stored and (found := hdf.find(group, dim)) is not None and not _is_map(found):
                ds = ds.assign_coords({dim: hdf.positions(found, dim, ds.sizes[dim])})
        if quantity == "counts":
            flat = _references(hdf.find(group, *_FLATS), path, stored)
            dark = _references(hdf.find(group, "data_dark"), path, stored)
            ds = attach_references(ds, _for_each_frame(flat, ds, path), dark)
            if flat is None:
                ds = _with_stored_i0(ds, file, axis_units)
        return cubes.keep_written_frames(ds, data, stored, skip_bad)


def _is_map(positions: Any) -> bool:
    """Whether there is a measured position for each pixel, which makes no axis."""
    return sum(size > 1 for size in positions.shape or ()) > 1


def _with_stored_i0(ds: xr.Dataset, file: Any, axis_units: str | None) -> xr.Dataset:
    """The I0 that MANTiS keeps, as a `flat` along the stack's energies."""
    stored, axis = hdf.find(file, _I0), hdf.find(file, f"{_I0}_energy")
    if stored is None or not stored.ndim or not stored.size or "energy" not in ds.dims:
        return ds
    counts, energies = hdf.numbers(stored), ds["energy"].values
    if not (counts > 0).any():  # a placeholder
        return ds
    own = cubes.energies_in(axis, None if axis is None or hdf.units(axis) else axis_units)
    own = energies if own is None else own
    if own.size != counts.size:
        warn(f"The stored I0 has {counts.size} values for {own.size} energies. Give absorbance another i0.")
        return ds
    order = np.argsort(own)
    covered = (energies >= own.min() * (1 - _ROUNDING)) & (energies <= own.max() * (1 + _ROUNDING))
    if not covered.all():
        warn(
            f"The stored I0 runs from {own.min():g} to {own.max():g} eV, so {(~covered).sum()} frames beyond "
            "it get NaN for their absorbance. Give absorbance an i0 that covers them."
        )
    beam = np.where(covered, np.interp(energies, own[order], counts[order]), np.nan)
    return ds.assign(flat=("energy", beam, {"units": "counts", "long_name": "Incident beam"}))


def _unstated_axes(group: Any, energies: np.ndarray | None, theta: Any) -> list[str]:
    """The standard's order, which holds where there is no `axes` attribute and the sizes allow it."""
    data = group["data"]
    rotates = theta is not None and cubes.is_one_energy(energies) and is_tilted(hdf.numbers(theta))
    if data.ndim == 3 and rotates:
        return ["angle", *FRAME_DIMS]
    if data.ndim == 3 and energies is not None and data.shape[0] != energies.size == data.shape[2]:
        x = hdf.find(group, "x")
        x_is_first = x is not None and x.size == data.shape[0]  # as MANTiS stores it
        return ["x", "y", "energy"] if x_is_first else ["y", "x", "energy"]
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
