"""How a table is written: its separator, its width and its decimal mark."""

import collections
import dataclasses
import re
from collections.abc import Sequence

from hyperspec.errors import HyperspecError, require
from hyperspec.io.text import cells
from hyperspec.io.text.numbers import doubted_marks, may_mark_thousands
from hyperspec.io.text.text_columns import find_text_columns

_FEW_LINES, _MANY_LINES = 6, 2000
_LEAST_NAMED_WIDTH = 8
_SPACED_THOUSANDS = re.compile(r"(^|\t)-?\d{1,3}[ \xa0\u202f]\d{3}(?!\d)")
_NAMED_ROW = re.compile(r"[^#%!*].{0,200}?([\t,; ][ \"]*[+-]?\d[\d.,eE+\"-]{0,30}){8}")


@dataclasses.dataclass(frozen=True)
class Dialect:
    """`width` counts numbers. `named` counts the cells before them, the last of which names the row.

    `text_columns` hold no numbers, and may lie anywhere.
    """

    delimiter: str | None
    width: int
    named: int = 0
    text_columns: tuple[int, ...] = ()


def find_dialect(lines: Sequence[str], decimal: str | None, delimiter: str | None = None) -> Dialect | None:
    """The dialect of the table in these lines, or None if they hold no row of numbers."""
    # A few lines that agree are enough, which counts in a folder of thousands of files.
    few = lines[len(lines) // 2 : -1 : len(lines) // (2 * _FEW_LINES) + 1]
    if len(lines) > 100 and all(map(cells.STARTS_LIKE_NUMBER.match, few)):
        found = delimiter or cells.find_delimiter(few, decimal)
        rows = [cells.data_cells(line, found) for line in few]
        if len(set(map(len, rows))) == 1 and all(map(all, rows)) and cells.parse_row(rows[0]):
            return Dialect(found, len(rows[0]))
    data = [line for line in lines if cells.STARTS_LIKE_NUMBER.match(line)]
    data = data[:: len(data) // _MANY_LINES + 1]
    found = delimiter or cells.find_delimiter(data, decimal)
    if found == "\t" and not delimiter and _tabs_only_align(data, lines):
        found = None
    rows = [row for line in data if cells.parse_row(row := cells.data_cells(line, found))]
    if len(rows) < len(data) or len(rows) <= 1:
        for other in [delimiter or found] if delimiter or len(rows) > 1 else ["\t", ";", ",", None]:
            if mixed := find_text_columns(data if len(rows) > 1 else lines, other):
                return Dialect(other, mixed[1], text_columns=mixed[0])
    if len(rows) <= 1 and (named := _named_dialect(lines, decimal, delimiter)):
        return named
    if not rows:
        return None
    # The longest rows, unless they are exceptions in a table that has no room for them.
    lengths = collections.Counter(map(len, rows))
    usual = max(lengths, key=lambda length: (lengths[length], length))
    trimmed = found is not None and len(lengths) > 1 and usual > 2
    width = max(cells.count_filled(row) for row in rows if trimmed or len(row) <= usual)
    if width < usual and (first := lines.index(data[0])):  # empty last columns count if they have headings
        headings = cells.count_filled(cells.split(lines[first - 1], found))
        width = headings if width < headings <= usual else width
    return Dialect(found, width)


def has_misspelt_rows(lines: Sequence[str]) -> bool:
    """Whether these lines would be a table but for the spelling of its numbers."""
    data = list(filter(cells.STARTS_LIKE_NUMBER.match, lines))
    found = cells.find_delimiter(data, None)
    return sum(cells.is_misspelt_row(cells.data_cells(line, found)) for line in data) > len(lines) // 3


def _tabs_only_align(data: Sequence[str], lines: Sequence[str]) -> bool:
    """Whether runs of tabs are white space, as opposed to separators with empty cells between them."""
    by_space = [row for line in data if cells.parse_row(row := cells.data_cells(line, None))]
    by_tab = [row for line in data if cells.parse_row(row := cells.data_cells(line, "\t"))]
    if 2 * len(by_tab) < len(by_space):
        # Spaces between tabs part cells too, unless they may group thousands, as in "1 234,5".
        return not any(_SPACED_THOUSANDS.search(line) for line in data)
    if len(set(map(len, by_space))) != 1 or all(all(row[: cells.count_filled(row)]) for row in by_tab):
        return False
    if len(set(map(len, by_tab))) > 1:
        return True
    above = lines[: lines.index(data[0])][-3:]
    return not any(sum(map(bool, cells.split(line, "\t"))) > len(by_space[0]) for line in above)


def _named_dialect(lines: Sequence[str], decimal: str | None, delimiter: str | None) -> Dialect | None:
    data = [line for line in lines[-20:] if _NAMED_ROW.match(line)]
    for found in [delimiter] if delimiter else ["\t", ";", ",", None]:
        rows = [cells.data_cells(line, found) for line in data]
        rows = [row for row in rows if row and not cells.parse_row(row)]
        lead = 1 + min((next(n for n, cell in enumerate(row) if cell) for row in rows), default=0)
        widths = [cells.count_filled(row) - lead for row in rows if cells.parse_row(row[lead:])]
        if widths and max(widths) >= _LEAST_NAMED_WIDTH:
            return Dialect(found, max(widths), lead)
    return None


class DecimalMark:
    """Watches a table's commas and points, and refuses those that may separate thousands."""

    def __init__(self, shown: object, decimal: str | None, delimiter: str | None) -> None:
        require(decimal in (None, ".", ","), f"decimal must be '.' or ',', not {decimal!r}.")
        self.shown, self.mark, self.settled = shown, decimal, decimal is not None
        self.doubted = doubted_marks(delimiter)
        self.first: tuple[int, str] | None = None

    def see(self, number: int, row: Sequence[str]) -> None:
        joined = " ".join(row)
        for mark in ".,":
            if mark not in joined or (self.settled and mark == self.mark):
                continue
            marked = [cell for cell in row if mark in cell]
            if self.mark not in (None, mark):
                raise HyperspecError(
                    f"{self.shown}, line {number}: {marked[0]!r} does not use the file's decimal mark, "
                    f"{self.mark!r}. Correct it, or if {mark!r} separates thousands, pass thousands={mark!r}."
                )
            self.mark, self.first = mark, self.first or (number, marked[0])
            self.settled = mark not in self.doubted or not all(map(may_mark_thousands, marked))

    def check(self) -> None:
        if self.first and not self.settled:
            raise HyperspecError(
                f"{self.shown}, line {self.first[0]}: the mark in {self.first[1]!r} may separate decimals or "
                f"thousands. If decimals, open it with decimal={self.mark!r}. If thousands, open it with "
                f"thousands={self.mark!r}."
            )
