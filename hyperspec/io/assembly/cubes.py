"""From an HDF5 array and its energies to a labelled stack."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import require, warn
from hyperspec.io.assembly.energies import Origin, check_axis_units, guess_energy_units, to_electronvolts
from hyperspec.io.assembly.flats import DOSE_LABELS, STORED_ENERGIES
from hyperspec.io.assembly.labels import angle_coordinate, pixel_coords, signal_attrs
from hyperspec.io.containers import hdf
from hyperspec.model import FRAME_DIMS, axis_coordinate
from hyperspec.units import standard_name

FRAMES = ("energy", *FRAME_DIMS)

_STANDING_STILL = 1e-4  # relative spread of the energy in a tilt series


def energies_in(dataset: Any, axis_units: str | None, origin: Origin = "stack") -> np.ndarray | None:
    """Photon energies in eV. `axis_units` is the user's word on those that the file gives no units for."""
    if dataset is None:
        return None
    values, units = hdf.numbers(dataset), hdf.units(dataset)
    require(
        (np.isfinite(values) & (values > 0)).all(),
        f"{dataset.name} holds energies that are not positive numbers. Give the right ones with energies=.",
    )
    if not units:
        return to_electronvolts(values, axis_units or guess_energy_units(values, origin))
    require(
        standard_name(units) in ("eV", "keV"),
        f"{dataset.name} is in {units!r}, not eV or keV. Give the photon energies with energies=.",
    )
    check_axis_units(axis_units, units)
    return to_electronvolts(values, units)


def label_cube(
    dataset: Any,
    path: Path,
    stored: Sequence[str],
    energies: np.ndarray | None,
    *,
    quantity: str = "counts",
    pixel_sizes: Sequence[float | None] = (None, None),
) -> xr.Dataset:
    """`signal(..., energy, y, x)` from an array whose axes are `stored`.

    Where they lack "energy", the array is at one energy. Without energies the dimension is `channel`.
    """
    shape = hdf.shape_of(dataset)
    require(
        len(shape) == len(stored) == len(set(stored)),
        f"{dataset.name} has the shape {shape}, which does not fit the axes {', '.join(stored)}. "
        "Open it with format='hdf5', dataset= and dims=.",
    )
    framed = set(FRAME_DIMS) <= set(stored)
    last = FRAMES if framed else ("energy",)
    dims = [*(dim for dim in stored if dim not in last), *(dim for dim in last if dim in stored)]
    signal = xr.DataArray(hdf.lazy_array(dataset, path, stored, dims))
    if "energy" not in dims:
        signal = signal.expand_dims("energy", axis=len(dims) - 2 * framed)
    ds = xr.Dataset({"signal": signal.assign_attrs(signal_attrs(quantity))})
    count = ds.sizes["energy"]
    if framed:
        ds = ds.assign_coords(pixel_coords(signal.shape[-2:], pixel_sizes))
    if energies is None:
        return ds.rename_dims(energy="channel").assign_coords(
            channel=axis_coordinate("channel", np.arange(count))
        )
    if count == 1 and is_one_energy(energies):
        energies = np.median(energies, keepdims=True)
    require(
        energies.size == count,
        f"there are {energies.size} energies for the {count} frames of {dataset.name}, whose shape is "
        f"{shape}. Give one for each frame with energies=.",
    )
    ds = ds.assign_coords(energy=axis_coordinate("energy", energies))
    return ds.assign_attrs({STORED_ENERGIES: energies.tolist()}) if (np.diff(energies) < 0).any() else ds


def is_one_energy(energies: np.ndarray | None) -> bool:
    return energies is None or bool(np.ptp(energies) <= _STANDING_STILL * energies.max())


def with_angles(ds: xr.Dataset, angles: np.ndarray) -> xr.Dataset:
    require(
        angles.size == ds.sizes["angle"], f"there are {angles.size} angles for {ds.sizes['angle']} frames."
    )
    return ds.assign_coords(angle=angle_coordinate(angles))


def with_doses(
    ds: xr.Dataset, dim: str, exposure: np.ndarray | None, current: np.ndarray | None
) -> xr.Dataset:
    for (name, (units, long_name)), values in zip(DOSE_LABELS.items(), (exposure, current), strict=True):
        if values is not None:
            ds = ds.assign_coords({name: (dim, values, {"units": units, "long_name": long_name})})
    return ds


def label_references(dataset: Any, path: Path, stored: Sequence[str] = FRAMES) -> xr.Dataset | None:
    """Flats or darks: one image, or several along `channel`. `stored` are the axes of the sample."""
    if dataset is None or not dataset.size:
        return None
    dims = [dim if dim in FRAME_DIMS else "energy" for dim in stored if dim in FRAME_DIMS or len(stored) == 3]
    if len(hdf.shape_of(dataset)) == 2:
        dims = [dim for dim in dims if dim in FRAME_DIMS]
    elif len(dims) == 2:
        dims = [dim for dim in stored if dim in FRAMES] if "energy" in stored else ["energy", *dims]
    ds = label_cube(dataset, path, dims, None)
    require(
        not hdf.unwritten(dataset, 0).any(), f"parts of {dataset.name} were never written. Check the scan."
    )
    return ds


def keep_written_frames(ds: xr.Dataset, dataset: Any, stored: Sequence[str], skip_bad: bool) -> xr.Dataset:
    """The stack without the frames that an aborted scan left unwritten, if the user lets them go."""
    along = next((dim for dim in stored if dim not in FRAME_DIMS), stored[0])
    lacking = hdf.unwritten(dataset, stored.index(along))
    if not lacking.any():
        return ds
    require(
        not lacking.all(), f"no frame of {dataset.name} was written whole. Check that the scan was saved."
    )
    fault = (
        f"{lacking.sum()} of {lacking.size} frames of {dataset.name}, the first at index {lacking.argmax()}"
    )
    require(skip_bad, f"{fault}, were never written. Leave them out with skip_bad=True.")
    warn(f"Left out {fault}: they were never written.")
    kept = ds.isel({along if along in ds.dims else "channel": np.flatnonzero(~lacking)})
    return kept.assign_attrs(skipped_frames=np.flatnonzero(lacking).tolist())
