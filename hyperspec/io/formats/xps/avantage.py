"""Thermo Avantage `.xlsx`: one sheet a region, with the vendor's fit beside the spectrum."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.io.assembly import datasets
from hyperspec.io.containers.parsing import (
    check,
    open_zip,
    read_member,
    reads,
    to_number,
    to_numbers,
    zip_holds,
)
from hyperspec.io.formats.xps.photoemission import BINDING, KINETIC, Region, regions

_AXIS = re.compile(r"(binding|kinetic) energy \(e\)", re.IGNORECASE)
_SNIFFED_MEMBERS = ("xl/sharedStrings.xml", "xl/worksheets/sheet1.xml", "xl/worksheets/sheet2.xml")
_MAX_CELLS = 50_000_000  # a row pads itself with empty cells up to its last one

_Rows = list[tuple[Any, ...]]


def sniff(path: Path, head: bytes) -> bool:
    if not zip_holds(path, head, r"xl/workbook\.xml"):
        return False
    try:
        with open_zip(path) as archive:
            for name in set(_SNIFFED_MEMBERS) & set(archive.namelist()):
                with archive.open(name) as member:
                    if _AXIS.search(member.read(2**18).decode("latin-1")):
                        return True
    except Exception:  # the reader of plain workbooks says what is wrong with it
        return False
    return False


@reads("an Avantage workbook")
def read_regions(path: Path) -> dict[str, xr.Dataset]:
    import openpyxl

    with open_zip(path) as archive:
        for name in archive.namelist():
            read_member(archive, name)  # openpyxl trusts the sizes that members declare
    found: list[Region] = []
    with path.open("rb") as file:
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False):
            sheet.reset_dimensions()
            rows, cells = [], 0
            for row in sheet.iter_rows(values_only=True):
                cells += len(row) + 50
                check(cells <= _MAX_CELLS, f"sheet {sheet.title!r} has more than {_MAX_CELLS} cells")
                rows.append(row)
            found += _regions(sheet.title, rows)
    return regions(found, None)


def _cell(row: tuple[Any, ...], column: int) -> str:
    return "" if column >= len(row) or row[column] is None else str(row[column]).strip()


def _regions(title: str, rows: _Rows) -> Iterator[Region]:
    for index, row in enumerate(rows[:200]):
        starts = [column for column in range(len(row)) if _AXIS.fullmatch(_cell(row, column))]
        for start, end in zip(starts, [*starts[1:], None], strict=False):
            yield _region(title, [cells[start:end] for cells in rows], index)
        if starts:
            return


def _region(title: str, rows: _Rows, heading: int) -> Region:
    data = [i for i in range(heading + 1, len(rows)) if np.isfinite(to_number(_cell(rows[i], 0)))]
    check(data, f"sheet {title!r} holds no values")
    above, units = rows[: data[0]], rows[data[0] - 1]
    for row in above:
        if _cell(row, 1) == "Energy" and _cell(row, 2).startswith("Elements"):
            declared = to_number(_cell(row, 3))
            check(not declared > len(data), f"sheet {title!r} declares {declared:g} points, not {len(data)}")
    curves = {
        column: to_numbers([_cell(rows[i], column) or "nan" for i in data], f"sheet {title!r}")
        for column in range(max(len(rows[i]) for i in data))
        if any(_cell(rows[i], column) for i in data)
    }
    positions = curves.pop(0)
    check(curves, f"sheet {title!r} holds no intensities")
    # Fitted curves have names. Measured ones have none, or the number of their level in a profile.
    labels = {column: _cell(rows[heading], column) for column in curves}
    measured = [column for column, label in labels.items() if not label or np.isfinite(to_number(label))]
    measured = measured or [min(curves)]
    single = len(measured) == 1
    fit = {column: labels[column] for column in curves if column not in measured and single}
    unfitted = np.zeros(len(data), bool)
    for column, label in fit.items():
        if label.lower().startswith("backg"):
            unfitted = curves[column] == 0  # Avantage writes zeros outside the fitted range
    return Region(
        name=title,
        values=curves[measured[0]] if single else np.array([curves[column] for column in measured]),
        positions=positions,
        axis=BINDING if _cell(rows[heading], 0)[0] in "bB" else KINETIC,
        quantity=datasets.intensity_in(_cell(units, measured[0])),
        fit=[(label, np.where(unfitted, np.nan, curves[column])) for column, label in fit.items()],
        coords={} if single else dict(_profile_coordinates(above, measured)),
    )


def _profile_coordinates(above: _Rows, columns: list[int]) -> Iterator[tuple[str, xr.Variable]]:
    """Labelled rows with a number above each spectrum, such as the etch time."""
    for row in above:
        values = np.array([to_number(_cell(row, column)) for column in columns])
        labels = [_cell(row, i) for i in range(columns[0]) if not _AXIS.fullmatch(_cell(row, i))]
        label = next(filter(None, labels), "").partition("(")[0].strip()
        if label and np.isfinite(values).all():
            name = datasets.variable_name(label)
            yield name, datasets.coordinate(values, "s" if "time" in name else "1", label, "spectrum")
