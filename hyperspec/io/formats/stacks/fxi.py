"""XANES scans of NSLS-II's FXI beamline."""

import re
from pathlib import Path
from typing import Any

import xarray as xr

from hyperspec.io.assembly import cubes
from hyperspec.io.assembly.energies import Energies, energy_list
from hyperspec.io.containers import hdf
from hyperspec.io.registry import only_file


def sniff(path: Path, head: bytes) -> bool:
    return hdf.holds(path, head, lambda file: hdf.find(file, "img_xanes") is not None)


def read(
    paths: list[Path],
    *,
    energies: Energies | None = None,
    axis_units: str | None = None,
    skip_bad: bool = False,
) -> xr.Dataset:
    """Open a scan lazily, as transmission: `img_bkg` and `img_dark` have been applied, and are not read."""
    path = only_file(paths, "FXI")
    given = None if energies is None else energy_list(energies, axis_units)
    with hdf.open_file(path) as file:
        data = file["img_xanes"]
        if given is None:
            given = cubes.energies_in(hdf.find(file, "X_eng"), axis_units, "kev_format")
        stored = ("repeat", *cubes.FRAMES)[-max(data.ndim, 2) :]
        size = _pixel_size(hdf.find(file, "Pixel Size"))
        ds = cubes.label_cube(data, path, stored, given, quantity="transmission", pixel_sizes=(size, size))
        return cubes.keep_written_frames(ds, data, stored, skip_bad)


def _pixel_size(dataset: Any) -> float | None:
    match = re.fullmatch(r"(\d+\.?\d*) *nm", hdf.text(dataset))
    return float(match[1]) / 1000 if match else None
