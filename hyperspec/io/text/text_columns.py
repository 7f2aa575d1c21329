"""Columns of text among the numbers: names of spectra, dates and notes."""

import collections
import re
from collections.abc import Sequence

from hyperspec.io.text import cells
from hyperspec.io.text.numbers import NUMBER

_MOST_LINES = 2000
_MOST_CELLS = 100_000
_LEAST_ROWS = 3
_FILLED_BY_NOTES = 0.2


def find_text_columns(lines: Sequence[str], delimiter: str | None) -> tuple[tuple[int, ...], int] | None:
    """The columns that hold text and no number, if any, and how many others there are."""
    lines = [line for line in lines if re.search(r"\d", line)][:_MOST_LINES]
    rows, count = [], 0
    for line in lines:
        rows.append(cells.data_cells(line, delimiter))
        if (count := count + len(rows[-1])) > _MOST_CELLS and len(rows) > _LEAST_ROWS:
            break
    numeric = [(row, [bool(NUMBER.fullmatch(cell)) for cell in row]) for row in rows if len(row) > 2]
    numeric = [(row, marks) for row, marks in numeric if sum(marks) > 1]
    shapes = collections.Counter((len(row), marks.index(True)) for row, marks in numeric)
    if not shapes:
        return None
    shape, usual = shapes.most_common(1)[0]
    if usual < _LEAST_ROWS or 2 * usual <= sum(map(bool, rows)):
        return None
    kept = [(row, marks) for row, marks in numeric if (len(row), marks.index(True)) == shape]
    numbers = list(map(sum, zip(*(marks for _, marks in kept), strict=True)))
    texts: list[int] = []
    for index, column in enumerate(zip(*(row for row, _ in kept), strict=True)):
        is_note = texts[-1:] == [index - 1] and numbers[index] < _FILLED_BY_NOTES * usual
        if is_note or (not numbers[index] and any(map(cells.is_word, column))):
            texts.append(index)
    if not texts or (delimiter is None and len(texts) > 1):  # that is prose
        return None
    last = max(index for index, found in enumerate(numbers) if found and index not in texts)
    return tuple(texts), sum(index not in texts for index in range(last + 1))


def drop_columns(row: Sequence[str], columns: Sequence[int]) -> list[str]:
    return [cell for index, cell in enumerate(row) if index not in columns]
