"""Which way a table holds its spectra: in columns, in rows, or one below the other."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require, suggest, warn
from hyperspec.io.spectrum import Spectrum
from hyperspec.io.tables import cells
from hyperspec.io.tables.by_column import read_columns
from hyperspec.io.tables.headers import Axis, Label, axis_of_units, column_labels, header_axis, labspec_axes
from hyperspec.io.tables.rows import Table
from hyperspec.io.tables.spectra import at_positions, several, spectrum, turns

LAYOUTS = ("columns", "rows", "long")
_MOST_POSITIONS = 3
_LEAST_AXIS = 8
_ROW_NAME = re.compile(r"[zt]|time|depth|temp(erature)?|position|sample|name|label|id", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Choices:
    """The user's options that say how to read a table."""

    column: int | str | None = None
    layout: str | None = None
    positions: Sequence[str] | None = None

    def __post_init__(self) -> None:
        require(
            self.layout in (None, *LAYOUTS),
            f"There is no layout {self.layout!r}. {suggest(self.layout, LAYOUTS)}",
        )
        require(
            self.positions is None
            or (isinstance(self.positions, list | tuple) and all(isinstance(n, str) for n in self.positions)),
            f"positions must be names, such as ['x', 'y'] or ['time (min)'], not {self.positions!r}.",
        )


def interpret(table: Table, path: Path, choices: Choices) -> Spectrum | xr.Dataset:
    """The spectrum or spectra in a table."""
    table, labels = _without_empty_columns(table)
    require(
        table.values.shape[1] > 1,
        f"{path} has one column, and a spectrum needs two: the axis and the signal.",
    )
    table, labels, corner = _with_numeric_heading(table, labels, choices)
    layout = choices.layout or _find_layout(table, labels, corner, path, choices)
    require(
        choices.column is None or layout == "columns",
        f"column= does not apply to {path}, which has its spectra in the layout {layout!r}. Leave it out.",
    )
    if layout == "rows":
        return _read_rows(table, labels, corner, path, choices)
    require(
        table.names is None, f"The rows of {path} start with text, so each is a spectrum. Leave out layout=."
    )
    if corner:
        require(corner == 1, f"The first row of {path} starts with {corner} empty cells. Leave out layout=.")
        headings = [Label("" if np.isnan(value) else f"{value:.15g}") for value in table.values[0, 1:]]
        labels = [labels[0] if labels else Label(), *headings]
        table = dataclasses.replace(table, values=table.values[1:])
    if layout == "long":
        return _read_long(table, labels, path, choices)
    require(choices.positions is None, f"positions= does not apply to {path}, whose spectra are columns.")
    return read_columns(table, labels, path, choices.column, all_spectra=bool(choices.layout or corner))


def _without_empty_columns(table: Table) -> tuple[Table, list[Label]]:
    """The table without the unlabelled empty columns that spreadsheets have left of and between data."""
    labels = [] if table.names is not None else column_labels(table)
    values = table.values
    empty = [
        index
        for index in np.flatnonzero(np.isnan(values[0]) & np.isnan(values[-1]))
        if not (labels and labels[index].text) and np.isnan(values[:, index]).all()
    ]
    if not labels and values.shape[1] - len(empty) > 2:  # among spectra, a gap keeps its place
        empty = [index for count, index in enumerate(empty) if index == count]
    if not empty:
        return table, labels
    kept = list(np.delete(np.array(labels, object), empty)) if labels else []
    return dataclasses.replace(table, values=np.delete(values, empty, axis=1)), kept


def _with_numeric_heading(
    table: Table, labels: list[Label], choices: Choices
) -> tuple[Table, list[Label], int]:
    """A table whose heading of numbers, if it has one, is its first row; and the cells before these."""
    values = table.values
    if table.names is not None or len(values) < 2 - bool(labels):
        return table, labels, 0
    corner = int(np.isnan(values[0, : _MOST_POSITIONS + 1]).argmin())
    if corner:
        headed = sum(bool(label.text) for label in labels) > 1 and table.delimiter is not None
        is_heading = not headed and (choices.layout or _is_heading(values[:4, corner:]))
        return (table, [], corner) if is_heading else (table, labels, 0)
    texts = [label.text for label in labels]
    corner = next((index for index, text in enumerate(texts) if cells.NUMBER.fullmatch(text)), 0)
    if 0 < corner <= _MOST_POSITIONS and len(texts) - corner >= _LEAST_AXIS and not labels[0].axis:
        heading = cells.numbers(texts[corner:])
        # A lone "x" in the corner heads the axis.
        if heading and (corner > 1 or _ROW_NAME.fullmatch(labels[0].name)):
            values = np.vstack([[np.nan] * corner + heading, values])
            return dataclasses.replace(table, values=values), labels, corner
    return table, labels, 0


def _is_heading(rows: np.ndarray) -> bool:
    """Whether the first of these rows is no row of data that has lost its first cell."""
    rows = np.nan_to_num(rows, posinf=0, neginf=0).clip(-1e300, 1e300)
    whole = (rows == rows.round()).all(axis=1)
    if (rows.shape[1] >= _LEAST_AXIS and _is_ordered(rows[0, 1:])) or (whole[0] and not whole[1:].all()):
        return True
    jumps = np.median(np.abs(np.diff(rows, axis=0)), axis=1)
    counts = rows[0, 0] in (0, 1) and (np.diff(rows[0]) == 1).all()
    return bool(counts or (jumps.size > 1 and jumps[0] > 3 * jumps[1:].max()))


def _find_layout(table: Table, labels: list[Label], corner: int, path: Path, choices: Choices) -> str:
    if corner > 1 or table.names is not None:
        return "rows"
    if choices.column is not None:
        return "columns"
    if corner:
        return "rows" if labspec_axes(table) or choices.positions else _rows_or_columns(table, path)
    return "long" if _is_long(table.values, labels) else "columns"


def _rows_or_columns(table: Table, path: Path) -> str:
    """With numbers along both edges, either may be the axis."""
    row, column = table.values[0, 1:], table.values[1:, 0]
    fits = [
        _is_ordered(a) and (a.size >= _LEAST_AXIS or b.size < 4 * _LEAST_AXIS)
        for a, b in ((row, column), (column, row))
    ]
    if fits != [True, True]:
        return "rows" if fits[0] else "columns"
    # LabSpec writes rows, with tabs, and PRISMA columns, with commas. An axis is mostly the longer edge.
    by_writer, by_length = 1 if table.delimiter in ("\t", None) else -1, int(np.sign(row.size - column.size))
    by_start = int(_counts_spectra(column, row)) - int(_counts_spectra(row, column))
    vote = by_writer + by_length + by_start
    edges = (
        f"{path} has ordered numbers in its first row ({row.size}, from {row[0]:g}) and in its first column "
        f"({column.size}, from {column[0]:g})."
    )
    remedy = "Pass layout='rows' if each row is a spectrum, or layout='columns' if each column is."
    require(vote, f"{edges} Either may be the axis. {remedy}")
    layout = "rows" if vote > 0 else "columns"
    if by_writer * by_length < 0:
        warn(f"{edges} It is read with the spectra in {layout}. {remedy}")
    return layout


def _is_ordered(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return values.size > 1 and not turns(values) and bool(np.diff(values).all())


def _counts_spectra(edge: np.ndarray, other: np.ndarray) -> bool:
    """Whether an edge runs like times from zero, or like the numbers of spectra."""
    return edge[0] == 0 or (edge[0] == 1 and edge.size != other.size and bool((np.diff(edge) == 1).all()))


def _read_rows(table: Table, labels: list[Label], corner: int, path: Path, choices: Choices) -> xr.Dataset:
    values = table.values
    require(len(values) > 1, f"{path} has an axis row and no spectra under it. Copy or export it again.")
    if table.names is not None:
        require(choices.positions is None, f"positions= does not apply to {path}, whose rows have names.")
    axis = values[0, corner:]
    require(
        not turns(axis),
        f"The first row of {path} changes direction, so it is no axis. Put the axis above the spectra.",
    )
    named = Label(table.names[0]).axis if table.names else None
    template = spectrum(path, axis, values[1, corner:], header_axis(table) or named)
    ds = several(template, values[1:, corner:], table.names[1:] if table.names else None)
    known = labels[:corner] or [Label(kind, units) for kind, units in labspec_axes(table)[2:]]
    places = values[1:, :corner].T  # on a line, or on a grid
    regular = corner < 2 or not turns(places[-1]) or all(np.unique(p).size < p.size for p in places)
    if not regular and len(known) != corner and choices.positions is None:
        warn(
            f"Column {corner} of {path.name} is read as positions, which are irregular. Check that the axis "
            "row has not lost its first value, and confirm with positions=."
        )
    names = _position_labels(known, corner, ["x", "y", "z"], path, choices)
    return _placed(ds, names, values[1:, :corner], path)


def _position_labels(
    known: Sequence[Label], count: int, usual: Sequence[str], path: Path, choices: Choices
) -> Sequence[Label]:
    if choices.positions is not None:
        given = len(choices.positions)
        require(given == count, f"{path} has {count} columns of positions, and positions= names {given}.")
        return [Label(text) for text in choices.positions]
    if len(known) == count and all(label.text for label in known):
        return known
    return [Label()] if count == 1 else [Label(name) for name in usual[:count]]


def _placed(ds: xr.Dataset, names: Sequence[Label], positions: np.ndarray, path: Path) -> xr.Dataset:
    finite = np.isfinite(positions).all(axis=1)
    require(finite.all(), f"Spectrum {finite.argmin() + 1} of {path} has no position. Fill in the cell.")
    return at_positions(ds, list(zip(names, positions.T, strict=True)))


def _long_axis(labels: Sequence[Label], width: int) -> int:
    """The axis column of a long table, whose last column is the signal."""
    return next((index for index, label in enumerate(labels[:-1]) if label.axis), width - 2)


def _is_long(values: np.ndarray, labels: Sequence[Label]) -> bool:
    """Whether the positions stand still while the axis runs, or a named axis has each value many times."""
    width = values.shape[1]
    if not 3 <= width <= _MOST_POSITIONS + 2 or len(values) < 3:
        return False
    index = _long_axis(labels, width)
    start = values[: 2 if labels and labels[index].axis else 3, :-1]
    if (np.delete(start, index, axis=1) == np.delete(start[0], index)).all() and _is_ordered(start[:, index]):
        # Spectra that start with equal values look the same, unless the first column is a position.
        return index > 0 or 2 * np.unique(values[:, 0]).size <= len(values)
    return (
        bool(labels and labels[index].axis)
        and 2 * np.unique(values[:, index]).size <= len(values)
        and index == 0
        and not turns(values[:, 0])
    )


def _read_long(table: Table, labels: list[Label], path: Path, choices: Choices) -> xr.Dataset:
    values = table.values
    width = values.shape[1]
    require(width >= 3, f"{path} has 2 columns, and a long table has positions, axis and signal.")
    index = _long_axis(labels, width)
    others = [column for column in range(width - 1) if column != index]
    if len(values) > 1 and values[0, index] == values[1, index]:  # sorted by the axis
        values = values[np.lexsort([values[:, column] for column in reversed(others)])]
    moved = np.zeros(len(values), bool)
    for column in others:
        moved[1:] |= values[1:, column] != values[:-1, column]
    moved[1:] |= values[1:, index] == values[0, index]
    points = int(moved.argmax()) or len(values)
    count, extra = divmod(len(values), points)
    blocks = values[: count * points].reshape(count, points, width)
    axis = blocks[0, :, index]
    wrong = (blocks[:, :, index] != axis) | (
        moved[: count * points].reshape(count, points) & (np.arange(points) > 0)
    )
    if wrong.any() or extra or turns(axis):
        row = int(wrong.argmax()) if wrong.any() else len(values) - 1
        raise HyperspecError(
            f"{path} is a long table whose first spectrum has {points} points, but spectrum "
            f"{row // points + 1} breaks off or has another axis at row {row + 1} of the numbers. If the "
            "file is cut off, copy it again. If each column is a spectrum, pass layout='columns'."
        )
    kind: Axis | None = (labels[index].axis or axis_of_units(labels[index].units)) if labels else None
    template = spectrum(
        path, axis.copy(), blocks[0, :, -1], kind, labels[-1].signal_units if labels else None
    )
    # WiRE's exports without headings have y before x.
    known = [labels[column] for column in others] if labels else []
    names = _position_labels(known, len(others), ["y", "x", "z"], path, choices)
    return _placed(
        several(template, np.ascontiguousarray(blocks[:, :, -1])), names, blocks[:, 0, others], path
    )
