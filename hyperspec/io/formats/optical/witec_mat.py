"""WITec's MATLAB export, in which each measurement is an Eigenvector "dataset object"."""

import contextlib
import datetime
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.io.assembly import datasets
from hyperspec.io.containers.matlab import HEADER_BYTES, read_variables
from hyperspec.io.containers.parsing import check, reads

AXES = {
    "rel. 1/cm": datasets.RAMAN_SHIFT,
    "1/cm": datasets.WAVENUMBER,
    "nm": datasets.WAVELENGTH,
    "eV": datasets.ENERGY,
    "meV": datasets.ENERGY._replace(scale=1e-3),
}


def sniff(path: Path, head: bytes) -> bool:
    if not head.startswith(b"MATLAB 5"):
        return False
    with contextlib.suppress(zlib.error):
        head = zlib.decompressobj().decompress(head[HEADER_BYTES + 8 :], len(head) + 4096)
    return b"axisscale" in head


@reads("a WITec MATLAB export")
def read_regions(path: Path) -> dict[str, xr.Dataset]:
    return datasets.name_regions(
        (fields["name"] if isinstance(fields.get("name"), str) else name, _measurement(fields))
        for name, fields in read_variables(path.read_bytes()).items()
        if isinstance(fields, dict) and {"data", "axisscale"} <= fields.keys()
    )


def _scales(cells: list[Any]) -> list[tuple[np.ndarray, str]]:
    """Values and units for each of two dimensions."""
    units = [cell if isinstance(cell, str) else "" for cell in [*cells[2:4], "", ""]]
    return [
        (np.ravel(values).astype(np.float64), unit) for values, unit in zip(cells[:2], units, strict=False)
    ]


def _measurement(fields: dict[str, Any]) -> xr.Dataset:
    values = fields["data"]
    check(isinstance(values, np.ndarray) and values.ndim == 2, "its data is not a table of spectra")
    (steps, step_units), (positions, units) = _scales(fields["axisscale"])
    axis = AXES.get(units.strip(), datasets.CHANNEL)
    ds = datasets.spectra(
        values.astype(np.result_type(values.dtype, np.float32), order="C"),
        positions if positions.size else np.arange(values.shape[1]),
        axis,
        datasets.INTENSITY,
        technique="raman" if axis == datasets.RAMAN_SHIFT else "",
    )
    along = {}
    if np.size(fields.get("imagesize", ())) == 2:
        along = _pixel_positions(fields, len(values))
    elif steps.size == len(values):
        times = datasets.time_coordinate(steps, step_units)
        timed = times.attrs["units"] == "s"
        along = (
            {"time": times}
            if timed
            else {"position": datasets.position_coordinate("Position", steps, step_units)}
        )
    ds = datasets.arrange_spectra(ds, along)
    with contextlib.suppress(KeyError, TypeError, ValueError, OverflowError):
        ds = datasets.with_start(ds, datetime.datetime(*map(int, np.ravel(fields["date"]))))  # type: ignore[arg-type]
    return ds


def _pixel_positions(fields: dict[str, Any], count: int) -> dict[str, xr.Variable]:
    """MATLAB unfolds an image column by column."""
    height, width = map(int, np.ravel(fields["imagesize"]))
    check(height > 0 and height * width == count, f"it holds {count} spectra for {height} x {width} pixels")
    columns, rows = np.divmod(np.arange(count), height)
    scales = _scales(fields.get("imageaxisscale") or [[], []])
    along = {}
    for name, index, size, (values, units) in zip(
        "yx", (rows, columns), (height, width), scales, strict=True
    ):
        check(values.size in (0, size), f"its {name} axis has {values.size} positions for {size} pixels")
        along[name] = datasets.position_coordinate(
            name, values[index] if values.size else index, units or "pixel"
        )
    return along
