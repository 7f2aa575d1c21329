"""Which way a table holds its spectra: in columns, in rows, or one below the other."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require, suggest, warn
from hyperspec.io.assembly.names import label_coordinates
from hyperspec.io.assembly.spectrum import Spectrum
from hyperspec.io.formats.tables.by_column import read_columns
from hyperspec.io.formats.tables.edges import (
    LEAST_AXIS,
    MOST_POSITIONS,
    has_axis_row,
    rows_or_columns,
    with_numeric_heading,
    without_empty_columns,
)
from hyperspec.io.formats.tables.headers import (
    Axis,
    Label,
    axis_of_units,
    column_labels,
    header_axis,
    labspec_axes,
)
from hyperspec.io.formats.tables.spectra import (
    as_series,
    at_positions,
    changes_direction,
    is_ordered,
    spectrum,
)
from hyperspec.io.text.rows import Table

LAYOUTS = ("columns", "rows", "long")
_SIGNAL = re.compile(r"intensity|counts?|cps|signal|absorbance", re.IGNORECASE)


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
    if table.text_columns and table.names is not None and not _has_named_rows(table, choices):
        if series := _read_groups(table, path, choices):
            return series
        found = interpret(dataclasses.replace(table, names=None), path, choices)
        if isinstance(found, xr.Dataset) and "spectrum" not in found.coords:
            count = found.sizes.get("spectrum", 0)
            if len(table.names) - count in (0, 1):  # a spectrum in each row, or in each under the axis
                return found.assign_coords(spectrum=label_coordinates(table.names[-count:])["spectrum"])
        warn(f"The text in column {table.text_columns[0]} of {path.name} is left out.")
        return found
    table, labels = without_empty_columns(table)
    require(
        table.values.shape[1] > 1,
        f"{path} has one column, and a spectrum needs two: the axis and the signal.",
    )
    table, labels, corner = with_numeric_heading(table, labels, path, bool(choices.layout))
    table, labels = _signal_last(table, labels, choices)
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
    require(len(table.values) > 1, f"{path} has one row of numbers. Check that it is a whole spectrum.")
    return read_columns(table, labels, path, choices.column, bool(choices.layout), bool(corner))


def _has_named_rows(table: Table, choices: Choices) -> bool:
    if choices.layout:
        return choices.layout == "rows"
    axis = table.values[0]
    return axis.size >= LEAST_AXIS and not np.isnan(axis[0]) and is_ordered(axis) and not column_labels(table)


def _read_groups(table: Table, path: Path, choices: Choices) -> xr.Dataset | None:
    """A long table of name, axis and signal. None where the text is a note beside one spectrum."""
    values, labels = table.values, column_labels(table) or [Label()] * 2
    groups: dict[str, list[int]] = {}
    for row, name in enumerate(table.names or ()):
        groups.setdefault(name, []).append(row)
    if values.shape[1] != 2 or len(groups) < 2 or is_ordered(values[:, 0]) or choices.column is not None:
        return None
    first = values[next(iter(groups.values()))]
    if not is_ordered(first[:, 0]):
        return None
    for name, rows in groups.items():
        require(
            np.array_equal(values[rows, 0], first[:, 0]),
            f"In {path}, {name!r} has another axis than the first spectrum. If the file is cut off, copy it "
            "again. Else save each spectrum as a file, and open those with resample=True.",
        )
    kind = labels[0].axis or axis_of_units(labels[0].units)
    template = spectrum(path, first[:, 0], first[:, 1], kind, labels[1:])
    return as_series(template, values[np.array(list(groups.values())), 1], list(groups))


def _signal_last(table: Table, labels: list[Label], choices: Choices) -> tuple[Table, list[Label]]:
    """A long table whose positions follow the signal, in the usual order of columns."""
    width = len(labels)
    if not 3 <= width <= MOST_POSITIONS + 2 or choices.column is not None or choices.layout == "columns":
        return table, labels
    if not (labels[0].axis and _SIGNAL.fullmatch(labels[1].name) and changes_direction(table.values[:, 0])):
        return table, labels
    order = [*range(2, width), 0, 1]
    moved, relabelled = table.values[:, order], [labels[index] for index in order]
    if not _is_long(moved, relabelled):
        return table, labels
    return dataclasses.replace(table, values=moved), relabelled


def _find_layout(table: Table, labels: list[Label], corner: int, path: Path, choices: Choices) -> str:
    if corner > 1 or table.names is not None:
        return "rows"
    if choices.column is not None:
        return "columns"
    if corner:
        return "rows" if labspec_axes(table) or choices.positions else rows_or_columns(table, path)
    if not labels and has_axis_row(table.values):
        return "rows"
    return "long" if _is_long(table.values, labels) else "columns"


def _read_rows(table: Table, labels: list[Label], corner: int, path: Path, choices: Choices) -> xr.Dataset:
    values = table.values
    require(len(values) > 1, f"{path} has an axis row and no spectra under it. Copy or export it again.")
    if table.names is not None:
        require(choices.positions is None, f"positions= does not apply to {path}, whose rows have names.")
    axis = values[0, corner:]
    require(
        not changes_direction(axis),
        f"The first row of {path} changes direction, so it is no axis. Put the axis above the spectra.",
    )
    named = Label(table.names[0]).axis if table.names else None
    template = spectrum(path, axis, values[1, corner:], header_axis(table) or named)
    ds = as_series(template, values[1:, corner:], table.names[1:] if table.names else None)
    known = labels[:corner] or [Label(kind, units) for kind, units in labspec_axes(table)[2:]]
    places = values[1:, :corner].T  # on a line, or on a grid
    regular = (
        corner < 2 or not changes_direction(places[-1]) or all(np.unique(p).size < p.size for p in places)
    )
    if not regular and len(known) != corner and choices.positions is None:
        warn(
            f"Column {corner} of {path.name} is read as positions, which are irregular. Check that the axis "
            "row has not lost its first value, and confirm with positions=."
        )
    names = _position_labels(known, corner, ["x", "y", "z"], path, choices)
    return _place_spectra(ds, names, values[1:, :corner], path)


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


def _place_spectra(ds: xr.Dataset, names: Sequence[Label], positions: np.ndarray, path: Path) -> xr.Dataset:
    finite = np.isfinite(positions).all(axis=1)
    require(finite.all(), f"Spectrum {finite.argmin() + 1} of {path} has no position. Fill in the cell.")
    return at_positions(ds, list(zip(names, positions.T, strict=True)))


def _long_axis(labels: Sequence[Label], width: int) -> int:
    """The axis column of a long table, whose last column is the signal."""
    return next((index for index, label in enumerate(labels[:-1]) if label.axis), width - 2)


def _is_long(values: np.ndarray, labels: Sequence[Label]) -> bool:
    """Whether the positions stand still while the axis runs, or a named axis has each value many times."""
    width = values.shape[1]
    if not 3 <= width <= MOST_POSITIONS + 2 or len(values) < 3:
        return False
    index = _long_axis(labels, width)
    start = values[: 2 if labels and labels[index].axis else 3, :-1]
    if (np.delete(start, index, axis=1) == np.delete(start[0], index)).all() and is_ordered(start[:, index]):
        # Spectra that start with equal values look the same, unless the first column is a position.
        return index > 0 or 2 * np.unique(values[:, 0]).size <= len(values)
    return (
        bool(labels and labels[index].axis)
        and 2 * np.unique(values[:, index]).size <= len(values)
        and index == 0
        and not changes_direction(values[:, 0])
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
    if wrong.any() or extra or changes_direction(axis):
        row = int(wrong.argmax()) if wrong.any() else len(values) - 1
        raise HyperspecError(
            f"{path} is a long table whose first spectrum has {points} points, but spectrum "
            f"{row // points + 1} breaks off or has another axis at row {row + 1} of the numbers. If the "
            "file is cut off, copy it again. If each column is a spectrum, pass layout='columns'."
        )
    kind: Axis | None = (labels[index].axis or axis_of_units(labels[index].units)) if labels else None
    template = spectrum(path, axis.copy(), blocks[0, :, -1], kind, labels[-1:])
    # WiRE's exports without headings have y before x.
    known = [labels[column] for column in others] if labels else []
    names = _position_labels(known, len(others), ["y", "x", "z"], path, choices)
    return _place_spectra(
        as_series(template, np.ascontiguousarray(blocks[:, :, -1])), names, blocks[:, 0, others], path
    )
