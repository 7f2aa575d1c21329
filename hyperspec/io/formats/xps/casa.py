"""CasaXPS text exports: tables of spectrum and fit, one below or beside the other."""

import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError
from hyperspec.io.assembly import datasets
from hyperspec.io.containers.parsing import check, reads, to_number, to_numbers, warn_if_unfinished
from hyperspec.io.formats.xps.photoemission import BINDING, KINETIC, Region, regions
from hyperspec.io.text.decoding import decode, read_text
from hyperspec.io.text.numbers import is_missing, may_mark_thousands

_AXIS = re.compile(r"([bk])(\.e\.|e_|e$)\s*(\(ev\))?(.*)", re.IGNORECASE)
_SIGNAL = re.compile(r"(?:(.*):)?(cps|counts)(?:_(.*))?", re.IGNORECASE)
_HEADING = re.compile(
    r'(?:^|[\t,;])"?[bk](?:\.e\.|e_)[^\t,;\n]*([\t,;])[^\t,;\n]*(?:cps|counts)', re.I | re.M
)

_Rows = list[list[str]]


def sniff(path: Path, head: bytes) -> bool:
    return _HEADING.search(decode(head)) is not None


@reads("a CasaXPS export")
def read_regions(
    path: Path, *, energy: str | None = None, decimal: str | None = None
) -> dict[str, xr.Dataset]:
    text = read_text(path)
    heading = _HEADING.search(text)
    delimiter = heading[1] if heading else "\t"
    rows = [[cell.strip() for cell in row] for row in csv.reader(text.split("\n"), delimiter=delimiter)]
    _check_commas(path, rows, decimal)
    headings = [index for index, row in enumerate(rows) if _tables(row)]
    found: list[Region] = []
    top = 0
    for index, limit in zip(headings, [*headings[1:], len(rows)], strict=True):
        numeric = [i for i in range(index + 1, limit) if _is_data(rows[i])]
        check(numeric, f"no values follow the heading in line {index + 1}")
        body = {i + 1: rows[i] for i in range(index + 1, numeric[-1] + 1) if _has_numbers(rows[i])}
        last, width = rows[numeric[-1]], max(i + 1 for i, cell in enumerate(rows[index]) if cell)
        whole = numeric[-1] < len(rows) - 1 or len(last) >= width
        check(whole, f"it is cut off in line {numeric[-1] + 1}")
        found += _regions(rows[top:index], rows[index], body)
        top = numeric[-1] + 1
    cut = any(cell.lower().startswith("characteristic") for row in rows[top:] for cell in row)
    check(not cut, f"it is cut off in the header after line {top}")
    warn_if_unfinished(path, text)
    return regions(found, energy)


def _check_commas(path: Path, rows: _Rows, decimal: str | None) -> None:
    """A spreadsheet may have put thousands marks into the numbers."""
    datasets.require_choice("decimal", decimal, (None, ","))
    marked = [cell for row in rows if _is_data(row) for cell in row if "," in cell and not is_missing(cell)]
    if marked and decimal is None and all(map(may_mark_thousands, marked)):
        raise HyperspecError(
            f"{path}: the mark in {marked[0]!r} may separate decimals or thousands. If decimals, open it "
            "with decimal=','. Else save it without the marks."
        )


def _has_numbers(row: list[str]) -> bool:
    """Units and comments have none."""
    return any(np.isfinite(to_number(cell)) for cell in row)


def _is_data(row: list[str]) -> bool:
    return np.isfinite(to_number(next((cell for cell in row if cell), "")))


def _tables(heading: list[str]) -> list[range]:
    """The columns of each table: an energy, a signal, and curves up to a gap or the next energy."""
    starts = [
        i for i, cell in enumerate(heading[:-1]) if _AXIS.match(cell) and _SIGNAL.fullmatch(heading[i + 1])
    ]
    ends = [*starts, *(i for i, cell in enumerate(heading) if not cell), len(heading)]
    return [range(start, min(end for end in ends if end > start)) for start in starts]


def _regions(above: _Rows, heading: list[str], body: dict[int, list[str]]) -> Iterator[Region]:
    tables = _tables(heading)
    kinetic = [heading[table.start][0] in "kK" for table in tables]
    for index, table in enumerate(tables):
        # Counts on kinetic energy, then CPS on binding energy, are one spectrum twice.
        if kinetic[index : index + 2] == [True, False]:
            continue
        twin = index > 0 and kinetic[index - 1 : index + 1] == [True, False]
        notes = [row[tables[index - twin].start if index > twin else 0 : table.stop] for row in above]
        positions, *curves = _columns(body, table)
        labels = [heading[i] for i in table[1:]]
        signals = [i for i, label in enumerate(labels) if _is_signal(label)] or [0]
        for first, end in zip(signals, [*signals[1:], len(labels)], strict=True):
            before, unit, after = _SIGNAL.findall(labels[first])[0]
            *sample, name = (before or after or _title(notes)).split(":")
            yield Region(
                name=name,
                values=curves[first],
                positions=positions,
                axis=KINETIC if kinetic[index] else BINDING,
                quantity=datasets.intensity_in(unit),
                source_energy=_number_in_notes(notes, "characteristic energy"),
                dwell=_number_in_notes(notes, "acquisition time"),
                fit=[(labels[i].rpartition(":")[2], curves[i]) for i in range(first + 1, end)],
                sample=sample[-1] if sample else "",
            )


def _is_signal(label: str) -> bool:
    return _SIGNAL.fullmatch(label) is not None


def _columns(body: dict[int, list[str]], table: range) -> np.ndarray:
    rows = []
    for number, row in body.items():
        cells = row[table.start : table.stop]
        if any(cells):  # tables side by side end at different lines
            cells += [""] * (len(table) - len(cells))
            energy = cells[0]  # the one column that may have no gaps
            check(not (energy and is_missing(energy)), f"{energy!r} in line {number} is not a number")
            rows.append(to_numbers([cell or "nan" for cell in cells], f"line {number}"))
    check(rows, f"the table in column {table.start + 1} holds no values")
    return np.array(rows).T


def _title(notes: _Rows) -> str:
    """The line above the one that gives the source's energy."""
    lines = [cells for row in notes if (cells := [cell for cell in row if cell])]
    marks = [i for i, cells in enumerate(lines) if cells[0].lower().startswith("characteristic")]
    return lines[marks[0] - 1][0] if marks and marks[0] else ""


def _number_in_notes(notes: _Rows, label: str) -> float:
    for row in notes:
        for cell, value in itertools.pairwise(row):
            if cell.lower().startswith(label):
                return to_number(value)
    return np.nan
