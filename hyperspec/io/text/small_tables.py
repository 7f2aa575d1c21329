"""Small tables that people type or keep in a spreadsheet: a row of headings, then names and numbers."""

import csv
import dataclasses
import io
import os
from collections.abc import Iterator, Sequence

from hyperspec.errors import HyperspecError, require, warn
from hyperspec.io.text import cells, numbers
from hyperspec.io.text.decoding import read_text

_DELIMITERS = "\t;,|"  # in the order of trust: a name may hold a comma, but hardly a tab


@dataclasses.dataclass(frozen=True)
class SmallTable:
    """`rows` holds the cells by the number of their line, without empty ones at the end."""

    shown: str
    headings: list[str]
    rows: dict[int, list[str]]
    delimiter: str

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows.values()]

    def holds_numbers(self, index: int) -> bool:
        return all(_parse_alone(cell) is not None for cell in self.column(index))

    def number_columns(self, indices: Sequence[int]) -> list[list[float | None]]:
        """These columns as numbers, with NaN for a missing cell and None for one that is no number."""
        columns = [self.column(index) for index in indices]
        cells = [cell for column in columns for cell in column]
        try:
            decimal: str | None = numbers.find_decimal_mark(cells, self.delimiter)
        except numbers.DoubtfulMark:
            decimal = None
        # People mix marks as they type, so 0,5 elsewhere does not prove that 26.543 is 26543.
        doubtful = [
            c for c in cells if numbers.may_mark_thousands(c) and (decimal is None or decimal not in c)
        ]
        if doubtful:
            self._doubt_mark(doubtful[0])
        return [list(map(_parse_alone, column)) for column in columns]

    def _doubt_mark(self, cell: str) -> None:
        """Three decimals are usual for an angle. But where commas part the cells, one in a number is odd."""
        line = next(number for number, row in self.rows.items() if cell in row)
        whole = cell.replace(",", "").replace(".", "")
        doubt = f"{self.shown}, line {line}: the mark in {cell!r} may separate decimals or thousands."
        remedy = f"Write {whole} for thousands, or {cell}0 for decimals."
        require(self.delimiter != ",", f"{doubt} {remedy}")
        warn(f"{doubt} It is taken for decimals. {remedy}")


def read_small_table(path: str | os.PathLike[str], *, comments_among_rows: bool = True) -> SmallTable:
    """Lines that start with # are comments: above the headings always, and below them if so chosen."""
    lines = read_text(path).split("\n")
    start = next((n for n, line in enumerate(lines) if line.strip(' \t,;|"') and not line.startswith("#")), 0)
    delimiter = next((mark for mark in _DELIMITERS if len(cells.split(lines[start], mark)) > 1), " ")
    # Skipped lines stay as empty ones, so that the numbers of the others hold.
    kept = [
        "" if number < start or (comments_among_rows and _is_comment(line)) else line
        for number, line in enumerate(lines)
    ]
    try:
        rows = dict(_numbered_rows("\n".join(kept), delimiter))
    except csv.Error as error:
        raise HyperspecError(f"{path} is not a table of text: {error}. Save it as CSV.") from None
    headings = rows.pop(min(rows)) if rows else []
    return SmallTable(str(path), headings, rows, delimiter)


def _is_comment(line: str) -> bool:
    return line.startswith("#") and not numbers.SPREADSHEET_ERROR.match(line)


def _numbered_rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        row = [cell.strip() for cell in row]
        if any(row):
            yield reader.line_num, row[: cells.count_filled(row)]


def _parse_alone(cell: str) -> float | None:
    return numbers.parse_number(cell, numbers.proven_decimal_mark(cell), grouped=True)
