"""HDF5 stacks of ALBA's MISTRAL beamline: raw, normalised or aligned."""

from pathlib import Path
from typing import Any

import xarray as xr

from hyperspec.errors import require
from hyperspec.io.assembly import cubes
from hyperspec.io.assembly.energies import Energies, energy_list
from hyperspec.io.assembly.flats import attach_references
from hyperspec.io.assembly.labels import is_tilted
from hyperspec.io.assembly.stack_files import stack_per_file
from hyperspec.io.containers import hdf

_RAW = "/NXtomo/instrument/sample/data"
# The most processed comes first.
_STACKS = (
    "/FastAligned/spec_aligned",
    "/SpecNormalized/spectroscopy_normalized_aligned",
    "/SpecNormalized/spectroscopy_normalized",
    _RAW,
)


def sniff(path: Path, head: bytes) -> bool:
    return hdf.holds(path, head, lambda file: hdf.find(file, *_STACKS) is not None)


@stack_per_file
def read(
    path: Path,
    *,
    dataset: str | None = None,
    energies: Energies | None = None,
    axis_units: str | None = None,
    skip_bad: bool = False,
) -> xr.Dataset:
    """Open a stack lazily: a raw one with its flats, and a normalised one as transmission.

    `dataset` picks one where the file holds several; the default is the most processed. `energies` replaces
    the stored ones, and `skip_bad` leaves out frames that were never written.
    """
    given = None if energies is None else energy_list(energies, axis_units)
    with hdf.open_file(path) as file:
        held = [name for name in _STACKS if hdf.find(file, name) is not None]
        name = held[0] if dataset is None else f"/{str(dataset).lstrip('/')}"
        require(name in held, f"its stacks are {', '.join(held)}. For {name}, add format='hdf5'.")
        raw, data, group = name == _RAW, file[name], file[name.rpartition("/")[0]]
        if given is None:
            given = cubes.energies_in(
                hdf.find(group, "/NXtomo/instrument/source/energy" if raw else "energy"), axis_units
            )
        rotation = hdf.find(group, "/NXtomo/sample/rotation_angle" if raw else "rotation_angle")
        tilts = cubes.is_one_energy(given) and rotation is not None and is_tilted(hdf.numbers(rotation))
        stored = ("angle", "y", "x") if tilts else cubes.FRAMES
        sizes = [hdf.pixel_size(hdf.find(group, f"{dim}_pixel_size")) for dim in "yx"]
        ds = cubes.label_cube(
            data, path, stored, given, quantity="counts" if raw else "transmission", pixel_sizes=sizes
        )
        if tilts:
            ds = cubes.with_angles(ds, hdf.numbers(rotation))
        if raw:  # a normalised file lists its currents too, but has been divided by them
            flat, dark = (_references(file, path, kind) for kind in ("bright_field", "dark_field"))
            ds = attach_references(_with_doses(ds, group), flat, dark)
        return cubes.keep_written_frames(ds, data, stored, skip_bad)


def _references(file: Any, path: Path, kind: str) -> xr.Dataset | None:
    images = cubes.label_references(hdf.find(file, f"/NXtomo/instrument/{kind}/data"), path)
    return None if images is None else _with_doses(images, file[f"/NXtomo/instrument/{kind}"])


def _with_doses(ds: xr.Dataset, group: Any) -> xr.Dataset:
    dim = str(ds["signal"].dims[0])
    exposure, current = (
        hdf.per_frame(hdf.find(group, name), ds.sizes[dim]) for name in ("ExpTimes", "current")
    )
    return cubes.with_doses(ds, dim, exposure, current)
