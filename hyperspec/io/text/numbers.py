"""What a cell of text means as a number. Every reader of text goes by these rules."""

import math
import re
from collections.abc import Iterable

NUMBER = re.compile(r"[+-]?((\d+([.,]\d*)?|[.,]\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.I | re.ASCII)
# As Excel writes them in any language, and as old Windows programs write NaN.
SPREADSHEET_ERROR = re.compile(r"#(N/[ABD]|NV\b|[¡¿]?[A-Z/0]{3,12}[!?])|-?1[.,]#(QNAN|IND)0*")

_MISSING = re.compile(rf"(?i:n/?a|<na>|null|none|nan|-?nan\(ind\))|-*|{SPREADSHEET_ERROR.pattern}|(?i:#n/a)")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{group}'\u2019\s]\d{{3}})+(\{decimal}\d*)?")
    for decimal, group in _OTHER_MARK.items()
}


class DoubtfulMark(Exception):
    """The cell, such as "1,350", has a mark that may separate decimals or thousands."""

    def __init__(self, cell: str) -> None:
        super().__init__(cell)
        self.cell = cell


def is_missing(cell: str) -> bool:
    """Whether a cell stands for no value: it is empty, dashes, a word such as "n/a", or an error."""
    return _MISSING.fullmatch(cell) is not None


def may_mark_thousands(cell: str) -> bool:
    """Whether a cell, such as "1,350", is a number whichever its mark separates."""
    return _MAYBE_THOUSANDS.fullmatch(cell) is not None


def doubted_marks(delimiter: str | None) -> str:
    """The marks that a table must prove to be decimal. Where semicolons part cells, points part thousands."""
    return ",." if delimiter == ";" else ","


def parse_number(cell: str, decimal: str | None = None, *, grouped: bool = False) -> float | None:
    """A cell's value, NaN if it is missing, or None if it is no number.

    Without `decimal`, either mark is the decimal one. With it, `grouped` allows marks between thousands.
    """
    has_other_mark = decimal is not None and _OTHER_MARK[decimal] in cell
    if not has_other_mark and "_" not in cell:  # Python would read 1_000
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            if NUMBER.fullmatch(cell):  # Fortran writes 1.5D+03
                return float(cell.lower().replace(",", ".").replace("d", "e"))
    if grouped and decimal and _GROUPED[decimal].fullmatch(cell):
        return float(re.sub(rf"[^\d+{decimal}-]", "", cell).replace(",", "."))
    return math.nan if is_missing(cell) else None


def proven_decimal_mark(cell: str) -> str | None:
    """The decimal mark that one cell proves: "," for "0,5" and "." for "1,350,000", but none for "1,350"."""
    marks = re.findall("[.,]", cell)
    if not marks or may_mark_thousands(cell):
        return None
    last = marks[-1]
    decimal = _OTHER_MARK[last] if marks.count(last) > 1 else last
    value = parse_number(cell, decimal, grouped=True)
    return None if value is None or math.isnan(value) else decimal


def find_decimal_mark(cells: Iterable[str], delimiter: str | None) -> str:
    """The decimal mark of a table's cells. Raises `DoubtfulMark` if no cell proves it, and it matters."""
    doubted = doubted_marks(delimiter)
    doubtful = None
    for cell in cells:
        if mark := proven_decimal_mark(cell):
            return mark
        if doubtful is None and may_mark_thousands(cell) and any(mark in cell for mark in doubted):
            doubtful = cell
    if doubtful:
        raise DoubtfulMark(doubtful)
    return "."
