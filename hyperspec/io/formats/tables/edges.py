"""A table's first row and first column, where numbers may be headings and not data."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from hyperspec.errors import require, warn
from hyperspec.io.formats.tables.headers import Label, column_labels
from hyperspec.io.formats.tables.spectra import changes_direction, is_ordered
from hyperspec.io.text import cells
from hyperspec.io.text.numbers import NUMBER
from hyperspec.io.text.rows import Table

MOST_POSITIONS = 3
LEAST_AXIS = 8
_ROW_NAME = re.compile(r"[zt]|time|depth|temp(erature)?|position|sample|name|label|id", re.IGNORECASE)


def without_empty_columns(table: Table) -> tuple[Table, list[Label]]:
    """The table without the unlabelled empty columns that spreadsheets have left of and between data."""
    labels = [] if table.names is not None else column_labels(table)
    values = table.values
    empty: list[int] = []
    for index in np.flatnonzero(np.isnan(values[0]) & np.isnan(values[-1])).tolist():
        # Text beyond a blank column is a note, and no heading.
        is_headed = labels and labels[index].text and empty[-1:] != [index - 1]
        if not is_headed and np.isnan(values[:, index]).all():
            empty.append(index)
    if not labels and values.shape[1] - len(empty) > 2:  # among spectra, a gap keeps its place
        empty = [index for count, index in enumerate(empty) if index == count]
    if not empty:
        return table, labels
    kept = list(np.delete(np.array(labels, object), empty)) if labels else []
    return dataclasses.replace(table, values=np.delete(values, empty, axis=1)), kept


def with_numeric_heading(
    table: Table, labels: list[Label], path: Path, has_layout: bool
) -> tuple[Table, list[Label], int]:
    """A table whose heading of numbers, if it has one, is its first row; and the cells before these."""
    values = table.values
    if table.names is not None or len(values) < 2 - bool(labels):
        return table, labels, 0
    if not labels and _has_zero_corner(values):
        warn(
            f"The first row of {path.name} starts with 0 and does not fit the rest, so it is read as "
            "headings. If it is data, put a row of headings above it."
        )
        values[0, 0] = np.nan
        return table, [], 1
    corner = int(np.isnan(values[0, : MOST_POSITIONS + 1]).argmin())
    if corner:
        headed = sum(bool(label.text) for label in labels) > 1 and table.delimiter is not None
        is_heading = not headed and (has_layout or _is_heading(values[:4, corner:]))
        return (table, [], corner) if is_heading else (table, labels, 0)
    texts = [label.text for label in labels]
    corner = next((index for index, text in enumerate(texts) if NUMBER.fullmatch(text)), 0)
    if 0 < corner <= MOST_POSITIONS and len(texts) - corner >= LEAST_AXIS and not labels[0].axis:
        heading = cells.parse_row(texts[corner:])
        # A lone "x" in the corner heads the axis.
        if heading and (corner > 1 or table.text_columns or _ROW_NAME.fullmatch(labels[0].name)):
            values = np.vstack([[np.nan] * corner + heading, values])
            return dataclasses.replace(table, values=values), labels, corner
    return table, labels, 0


def _is_heading(rows: np.ndarray) -> bool:
    """Whether the first of these rows is no row of data that has lost its first cell."""
    rows = np.nan_to_num(rows, posinf=0, neginf=0).clip(-1e300, 1e300)
    whole = (rows == rows.round()).all(axis=1)
    if (rows.shape[1] >= LEAST_AXIS and is_ordered(rows[0, 1:])) or (whole[0] and not whole[1:].all()):
        return True
    jumps = np.median(np.abs(np.diff(rows, axis=0)), axis=1)
    counts = rows[0, 0] in (0, 1) and (np.diff(rows[0]) == 1).all()
    return bool(counts or (jumps.size > 1 and jumps[0] > 3 * jumps[1:].max()))


def rows_or_columns(table: Table, path: Path) -> str:
    """With numbers along both edges, either may be the axis."""
    row, column = table.values[0, 1:], table.values[1:, 0]
    fits = [
        is_ordered(a) and (a.size >= LEAST_AXIS or b.size < 4 * LEAST_AXIS)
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


def _counts_spectra(edge: np.ndarray, other: np.ndarray) -> bool:
    """Whether an edge runs like times from zero, or like the numbers of spectra."""
    return edge[0] == 0 or (edge[0] == 1 and edge.size != other.size and bool((np.diff(edge) == 1).all()))


def has_axis_row(values: np.ndarray) -> bool:
    """Whether the first row of a table without headings is the axis, with no corner cell before it."""
    rows, width = values.shape
    if rows < 2 or width < LEAST_AXIS or not is_ordered(values[0]) or is_ordered(values[1]):
        return False
    return changes_direction(values[:, 0]) or (rows < LEAST_AXIS and width > 4 * LEAST_AXIS)


def _has_zero_corner(values: np.ndarray) -> bool:
    """Whether a zero fills the corner, as in a matrix from MATLAB, or pandas' numbers head the columns."""
    row, column = values[0], values[:, 0]
    if row[0] != 0 or len(values) < 2:
        return False
    if not (row == np.arange(row.size)).all() and (
        row.size < 4 or not is_ordered(row[1:]) or is_ordered(values[1, 1:])
    ):
        return False
    return _starts_with_leap(column) or _starts_with_leap(row)


def _starts_with_leap(edge: np.ndarray) -> bool:
    if edge.size <= LEAST_AXIS or not np.isfinite(edge).all() or not is_ordered(edge[1:]):
        return False
    first, *steps = np.diff(edge[:LEAST_AXIS])
    return bool(np.allclose(steps, steps[0], rtol=0.2, atol=0) and not 2 / 3 < first / steps[0] < 1.5)
