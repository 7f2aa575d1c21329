"""XANES scans of NSLS-II's FXI beamline."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.io.assembly import cubes
from hyperspec.io.assembly.energies import Energies, energy_list
from hyperspec.io.assembly.stack_files import STARTED, stack_per_file
from hyperspec.io.containers import hdf

_MOST_TRANSMISSION = 5  # of most pixels of a frame, however noisy


def sniff(path: Path, head: bytes) -> bool:
    return hdf.holds(path, head, lambda file: hdf.find(file, "img_xanes") is not None)


@stack_per_file
def read(
    path: Path,
    *,
    energies: Energies | None = None,
    axis_units: str | None = None,
    quantity: str | None = None,
    skip_bad: bool = False,
) -> xr.Dataset:
    """Open a scan lazily. `img_bkg` and `img_dark` have been applied already, so they are left out.

    It holds transmission, or counts if it was taken without flats. `quantity` overrules that.
    """
    given = None if energies is None else energy_list(energies, axis_units)
    with hdf.open_file(path) as file:
        data = file["img_xanes"]
        if given is None:
            given = cubes.energies_in(hdf.find(file, "X_eng"), axis_units, "kev_format")
        stored = ("repeat", *cubes.FRAMES)[-max(data.ndim, 2) :]
        size = _pixel_size(hdf.find(file, "Pixel Size"))
        quantity = quantity or ("counts" if _lacks_flats(file, path) else "transmission")
        ds = cubes.label_cube(data, path, stored, given, quantity=quantity, pixel_sizes=(size, size))
        ds = cubes.keep_written_frames(ds, data, stored, skip_bad)
        started = hdf.find(file, "scan_time")
        if started is not None and started.dtype.kind in "iuf" and started.size == 1:
            ds.encoding[STARTED] = float(hdf.numbers(started)[0])
        return ds


def _lacks_flats(file: Any, path: Path) -> bool:
    """An "img_only" scan has ones for its flat. So may a processed file, but its values are small."""
    flat = hdf.find(file, "img_bkg")
    if flat is None or not flat.size or not (_first_image(flat) == 1).all():
        return False
    return "img_only" in path.name or bool(np.median(_first_image(file["img_xanes"])) > _MOST_TRANSMISSION)


def _first_image(dataset: Any) -> np.ndarray:
    return np.asarray(dataset[(0,) * (dataset.ndim - 2)])


def _pixel_size(dataset: Any) -> float | None:
    match = re.fullmatch(r"(\d+\.?\d*) *nm", hdf.text(dataset))
    return float(match[1]) / 1000 if match else None
