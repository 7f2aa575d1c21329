"""WITec's export in three text files: `Header`, `X-Axis` and `Y-Axis`."""

import math
import re
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require
from hyperspec.io.assembly.grid import on_grid
from hyperspec.io.formats.tables.headers import Label, axis_of_units
from hyperspec.io.formats.tables.spectra import as_series, spectrum
from hyperspec.io.text.decoding import holds_numbers, read_table, read_text

_PART = re.compile(r"(.*)(Y-Axis)(\)?\.\w+)", re.IGNORECASE)
_FIELD = re.compile(r"^(\w+)[ \t]*=(.*)$", re.MULTILINE)


def sniff(path: Path, head: bytes) -> bool:
    # The file is one column of numbers: only its name ties it to the others.
    return _PART.fullmatch(path.name) is not None and holds_numbers(head)


def companions(path: Path) -> list[Path]:
    """The header and the axis, in whatever letter case they are there."""
    match = _PART.fullmatch(path.name)
    found = []
    for part in ("Header", "X-Axis") if match else ():
        spellings = [
            path.with_name(_PART.sub(rf"\1{p}\3", path.name)) for p in (part, part.lower(), part.upper())
        ]
        found.append(next((file for file in spellings if file.is_file()), spellings[0]))
    return found


def read_regions(path: Path, *, decimal: str | None = None) -> dict[str, xr.Dataset]:
    header_file, axis_file = companions(path)
    for file in (header_file, axis_file):
        require(file.is_file(), f"{path} needs {file.name} beside it. Copy all three files of the export.")
    fields = {key.lower(): value.strip() for key, value in _FIELD.findall(read_text(header_file))}

    def number(key: str, default: float | None = None) -> float:
        try:
            value = (
                float(fields[key.lower()].replace(",", "."))
                if key.lower() in fields or default is None
                else default
            )
        except (KeyError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise HyperspecError(f"{header_file} gives no number for {key}. Export it again.")
        return value

    width, height, points = (int(number(key)) for key in ("SizeX", "SizeY", "SizeGraph"))
    axis, values = (read_table(file, decimal).values.ravel() for file in (axis_file, path))
    for file, held, declared in (
        (axis_file, axis.size, points),
        (path, values.size, width * height * points),
    ):
        require(
            held == declared and width > 0,
            f"{file} holds {held} values, and its header declares {declared}. Copy or export it again.",
        )
    label = Label(unit_row=fields.get("dataunit", ""))
    template = spectrum(path, axis, values[:points], axis_of_units(fields.get("xaxisunit")), [label])
    if width * height == 1:
        ds = template.to_dataset()
        for name in "xyz":
            if f"position{name}" in fields:
                attrs = {"units": fields.get("positionunit") or "µm", "long_name": name}
                ds.coords[name] = (), number(f"Position{name.upper()}"), attrs
    else:
        ds = as_series(template, values.reshape(-1, points))
        steps = number("ScanHeight", 0) / height, number("ScanWidth", 0) / width
        if min(steps) > 0 or min(width, height) > 1:
            y, x = np.indices((height, width)).reshape(2, -1) * (np.c_[list(steps)] if min(steps) > 0 else 1)
            ds = on_grid(ds, y=y, x=x, units=(fields.get("scanunit") or "µm") if min(steps) > 0 else "pixel")
        ds.attrs = {
            f"scan_origin_{n}": number(f"ScanOrigin{n.upper()}") for n in "xyz" if f"scanorigin{n}" in fields
        }
    ds.encoding["files"] = [header_file, axis_file]
    return {fields.get("graphname") or path.stem: ds}
