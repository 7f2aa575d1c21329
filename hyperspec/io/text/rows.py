"""From blocks of text to the one table in them, with no more memory than the numbers need."""

import dataclasses
import itertools
import re
import sys
import tempfile
from collections.abc import Iterable

import numpy as np

from hyperspec.errors import HyperspecError, require
from hyperspec.io.text import cells, respelling
from hyperspec.io.text.dialect import DecimalMark, Dialect, find_dialect
from hyperspec.io.text.numbers import NUMBER
from hyperspec.io.text.text_columns import drop_columns

COMPILE_FROM_BYTES = 2 * 2**20  # below this, loading the compiled parser takes longer than it saves
SPILL_FROM_BYTES = 2**30
_SAMPLE_BYTES = 2**20
_MOST_PREAMBLE_ROWS = 8
_LEAST_AXIS_ROW = 8
_FIXED_FORMAT_ROWS = 10


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of numbers, the lines of text above them, and the names that the rows start with, if any."""

    header: list[str]
    values: np.ndarray
    delimiter: str | None = None
    names: list[str] | None = None
    text_columns: tuple[int, ...] = ()
    """Where the names stood in the file. `values` lacks these columns."""


@dataclasses.dataclass(frozen=True)
class Spelling:
    """What the user says of the numbers, and what the source knows of its cells."""

    decimal: str | None = None
    thousands: str | None = None
    delimiter: str | None = None

    def __post_init__(self) -> None:
        require(
            self.thousands in (None, ".", ",", " ", "'") and self.thousands != (self.decimal or ""),
            f"thousands must be '.', ',', ' ' or \"'\", and not the decimal mark. It is {self.thousands!r}.",
        )


def parse_table(
    blocks: Iterable[bytes], shown: object, spelling: Spelling, *, lines: int, size: int, workload: int = 0
) -> Table:
    """Parse blocks of whole lines of UTF-8, which have at most `lines` lines and `size` bytes in all.

    Only the last block may lack its last newline. `workload` is the size of all files being opened.
    """
    decimal = spelling.decimal or {".": ",", ",": "."}.get(spelling.thousands or "")
    blocks = iter(blocks)
    first = next(blocks, b"")
    if respelling.has_quoted_rows(first):
        first, blocks = respelling.unquote_rows(first), map(respelling.unquote_rows, blocks)
    if mark := spelling.thousands:
        first = respelling.remove_thousands_marks(first, mark)
        blocks = (respelling.remove_thousands_marks(block, mark) for block in blocks)
    sample = _sample(first)
    dialect = find_dialect(sample, decimal, spelling.delimiter)
    if dialect is None:
        delimiter = cells.find_delimiter(list(filter(cells.STARTS_LIKE_NUMBER.match, sample)), decimal)
        dialect = Dialect(spelling.delimiter or delimiter, 0)
    if dialect.delimiter == "," and not (decimal or spelling.delimiter):
        respelling.check_commas(sample, dialect.width, shown)
    # Each cell takes a byte at least, so a file cannot claim more memory than its size accounts for.
    parser = _Parser(shown, dialect, decimal, min(lines, size // max(dialect.width, 1) + 2))
    compiled = _worth_compiling(max(size, workload))
    for block in itertools.chain([first], blocks):
        parser.feed(block, compiled and not parser.has_names)
    return parser.table()


def _worth_compiling(size: int) -> bool:
    return size >= COMPILE_FROM_BYTES or "hyperspec.kernels.numerals" in sys.modules


def _sample(block: bytes) -> list[str]:
    """Whole lines from the start of a block: enough for any header and a few very long rows."""
    end = _SAMPLE_BYTES
    for _ in range(6):
        end = block.find(b"\n", end) + 1 or len(block)
    return block[:end].decode().split("\n")


def _allocate(rows: int, width: int) -> np.ndarray:
    if 8 * rows * width < SPILL_FROM_BYTES:
        return np.empty((rows, width))
    with tempfile.TemporaryFile() as file:  # the mapping outlives the handle, and the system frees both
        return np.asarray(np.memmap(file, np.float64, "w+", shape=(rows, width)))


class _Parser:
    """Sorts lines into header, rows and footer. Plain rows go to the kernel, and all else is judged here."""

    def __init__(self, shown: object, dialect: Dialect, decimal: str | None, capacity: int) -> None:
        self.shown, self.dialect = shown, dialect
        self.has_names = bool(dialect.named or dialect.text_columns)
        self.marks = DecimalMark(shown, decimal, dialect.delimiter)
        self.values = _allocate(capacity, dialect.width)
        self.rows = self.number = 0
        self.header: list[str] = []
        self.names: list[str] = []
        self.above: tuple[int, str] = (0, "")
        self.odd: list[tuple[int, str, list[str]]] = []  # numbers above the table that are not as wide
        self.footer: tuple[int, str] | None = None
        self.ending = b"\n"

    def feed(self, block: bytes, compiled: bool) -> None:
        if not block.endswith(b"\n"):
            self.ending, block = block[-(2**20) :], block + b"\n"
        if compiled:
            from hyperspec.kernels.numerals import parse_rows
        text, start = np.frombuffer(block, np.uint8), 0
        delimiter = ord(self.dialect.delimiter or " ")
        while start < len(block):
            if compiled and self.rows and not self.footer:
                mark = ord(self.marks.mark) if self.marks.mark and self.marks.settled else -1
                start, count = parse_rows(text, start, delimiter, mark, self.values[self.rows :])
                self.rows, self.number = self.rows + count, self.number + count
            if end := block.find(b"\n", start) + 1:
                self._line(block[start : end - 1].decode())
                start = end

    def _line(self, line: str) -> None:
        self.number += 1
        row, width = cells.data_cells(line, self.dialect.delimiter), self.dialect.width
        name, row = "".join(row[: self.dialect.named]), row[self.dialect.named :]
        if texts := self.dialect.text_columns:
            name = " ".join(filter(None, (row[n] for n in texts if n < len(row))))
            row = drop_columns(row, texts)
        values = cells.parse_row(row) if any(row) else None
        if self.dialect.delimiter == "\t" and not self.has_names and not (values and self._fits(row)):
            spaced = cells.data_cells(line, None)  # a line that was typed in, or aligned with more tabs
            if len(spaced) == width and (respaced := cells.parse_row(spaced)):
                row, values = spaced, respaced
        if values is None:
            self._text(line, row)
        elif self.footer:
            raise self._bad_line(*self.footer)
        elif self._fits(row):
            if not self.rows:
                self._start(row)
            self._add(self.number, row, values)
            self.names += [name] if self.has_names else []
        elif self.rows or len(self.odd) == _MOST_PREAMBLE_ROWS:
            raise self._wrong_width(*(self.odd[0] if not self.rows else (self.number, line, row)))
        else:
            self.odd.append((self.number, line, row))

    def _cells(self, line: str) -> list[str]:
        return drop_columns(cells.data_cells(line, self.dialect.delimiter), self.dialect.text_columns)

    def _fits(self, row: list[str]) -> bool:
        return cells.count_filled(row) <= self.dialect.width <= len(row)

    def _add(self, number: int, row: list[str], values: list[float]) -> None:
        require(self.rows < len(self.values), f"{self.shown} grew while it was read. Open it again.")
        self.marks.see(number, row)
        self.values[self.rows] = values[: self.dialect.width]
        self.rows += 1

    def _text(self, line: str, row: list[str]) -> None:
        if self.rows:
            if row and not self.footer:
                self.footer = self.number, line
        elif cells.is_misspelt_row(row) and len(row) >= self.dialect.width:
            raise self._bad_line(self.number, line)
        elif line.strip(' \t,;|"'):
            self.header += [*(odd[1] for odd in self.odd), line]
            self.above, self.odd = (self.number, line), []

    def _start(self, first: list[str]) -> None:
        """Judge what stands right above the first row."""
        width = self.dialect.width
        above = self._cells(self.above[1])
        has_corner = width > 2 and first[0] and above[:1] == [""]  # headings, of which some may be numbers
        if not self.odd and not has_corner and cells.is_damaged_row(above, width):
            raise self._bad_line(*self.above)
        for number, line, row in self.odd:
            count = cells.count_filled(row)
            if count == 1 and len(self.odd) == 1:
                if row[0].isdigit():  # a count of points, checked at the end
                    return
                if width > 2 and number == 1:  # the wavelength, in an .xye file
                    break
            if not (len(self.odd) == 1 and count >= _LEAST_AXIS_ROW and 0 < width - count <= 3):
                raise self._wrong_width(number, line, row)
            row = [""] * (width - count) + row[:count]  # an axis row that has lost its leading tabs
            self._add(number, row, cells.parse_row(row) or [])
        self.odd = []

    def table(self) -> Table:
        if self.odd and not self.rows:
            raise self._wrong_width(*self.odd[0])
        require(self.rows, f"{self.shown} holds no rows of numbers. Check that it is the right file.")
        self.marks.check()
        self._check_end()
        values = self.values[: self.rows]
        if self.dialect.width > 1 and values[0, 0] == self.rows - 1 and np.isnan(values[0, 1:]).all():
            values = values[bool(self.header) :]  # the count again, padded by a spreadsheet
        for number, _, row in self.odd:
            require(
                row[0].lstrip("0") == str(self.rows),
                f"{self.shown}, line {number} has 1 value, {row[0]}, above {self.rows} rows. If that counts "
                "the points, the file is cut off: copy it again. If not, start the line with # to skip it.",
            )
        names = self.names[len(self.names) - len(values) :] if self.has_names else None
        require(
            names is None or len(names) == len(values), f"The first row of {self.shown} lacks a cell. Add it."
        )
        return Table(self.header, values, self.dialect.delimiter, names, self.dialect.text_columns)

    def _check_end(self) -> None:
        if self.footer:
            row = self._cells(self.footer[1])
            if cells.is_count_of_rows(row) and self.dialect.delimiter is None and row[0] == str(self.rows):
                return
            starts_as_row = NUMBER.fullmatch(row[0]) and len(row) <= self.dialect.width
            unfinished = cells.is_misspelt_row([*row, "0"]) or row[0] in ("-", "+")
            if starts_as_row or unfinished or cells.is_damaged_row(row, self.dialect.width):
                raise self._bad_line(*self.footer)
            return
        if self.dialect.text_columns:
            row = cells.data_cells(
                self.ending.rpartition(b"\n")[2].decode(errors="replace"), self.dialect.delimiter
            )
            require(
                not row or len(row) > max(self.dialect.text_columns),
                f"{self.shown}, line {self.number} lacks its last cells: it seems cut off. Copy it again.",
            )
        # Without a last line end, a number that is shorter than all before it has been cut.
        lines = self.ending.rsplit(b"\n", _FIXED_FORMAT_ROWS + 1)[1:]
        ends = [re.search(rb"(\.\d*([eE][+-]?\d*)?)?$", line[-40:]) for line in lines]
        *others, last = [len(end[0]) if end else 0 for end in ends] or [0]
        require(
            len(others) < _FIXED_FORMAT_ROWS
            or len(set(others)) > 1
            or last >= others[0]
            or not lines[-1].rstrip(b".")[-1:].isdigit()
            or not cells.STARTS_LIKE_NUMBER.match(lines[-1][:80].decode(errors="replace")),
            f"{self.shown}, line {self.number} ends in the middle of a number: the file seems cut off. "
            "Copy it again, or end the line if it is whole.",
        )

    def _bad_line(self, number: int, line: str) -> HyperspecError:
        grouped = (
            re.search(r"\d([\s,.'])(?<!\t)\d{3}[.,]\d", line) or re.search(r";\d{1,3}([\s'])\d{3}", line)
            if self.dialect.delimiter != "," or '"' in line
            else None
        )
        mark = grouped and (grouped[1].strip() or " ")
        return HyperspecError(
            f"{self.shown}, line {number}: {line.strip()[:60]!r} is not a row of plain numbers. Correct it, "
            "or start it with # to skip it."
            + (f" If {mark!r} separates thousands, pass thousands={mark!r}." if mark else "")
        )

    def _wrong_width(self, number: int, line: str, row: list[str]) -> HyperspecError:
        count = len(row) if len(row) < self.dialect.width else cells.count_filled(row)
        return HyperspecError(
            f"{self.shown}, line {number} has {count} values, but the table has {self.dialect.width}. "
            "If the file is cut off, copy it again. Else correct the line, or start it with # to skip it."
        )
