"""One line of a table: how it splits into cells, and which cells are numbers."""

import collections
import csv
import re
from collections.abc import Sequence

from hyperspec.io.text.numbers import NUMBER, SPREADSHEET_ERROR, is_missing, parse_number

COMMENTS = ("#", "%", "!", "*", "//", ";")
STARTS_LIKE_NUMBER = re.compile(r"""[\s"',;|]*[+-]?[.,]?\d""")
_DATE = r"\d+[-./]\d\d?[-./]\d\d"
_NUMBER_IN_ANY_SPELLING = re.compile(rf"(?!{_DATE})[+-]?[.,]?\d[\d.,'\u2019\se+-]*", re.IGNORECASE)
_SPOILT_NUMBER = re.compile(
    rf"n/?a|null|none|\W*|#\S+|(?!\W*1/[a-zå]|2.?(th|θ)|{_DATE})(\w+ |\W*)\d[^:]*", re.IGNORECASE
)
_WORD = re.compile(rf"[^\W\d_]|{_DATE}|\d+:\d\d")
_NOT_PLAIN = re.compile(r"[^0-9.,eE+\-|]")


def split(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line, empty ones included. A delimiter of None is white space."""
    if '"' not in line and "'" not in line:
        return line.split() if delimiter is None else [cell.strip() for cell in line.split(delimiter)]
    line = line.replace("\t", " ").strip() if delimiter is None else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [_strip_apostrophes(cell.strip()) for cell in cells]


def _strip_apostrophes(cell: str) -> str:
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell


def data_cells(line: str, delimiter: str | None) -> list[str]:
    """As `split`, but none for a comment or an empty row."""
    if "#" in line:
        line = re.split(r"\s#", SPREADSHEET_ERROR.sub("n/a", line))[0]
    start = line.lstrip(' \t"')
    if start.startswith(COMMENTS) and not (delimiter and start.startswith(delimiter)):
        return []
    cells = split(line, delimiter)
    return cells if any(cells) else []


def count_filled(cells: Sequence[str]) -> int:
    """The number of cells without the empty ones at the end."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def parse_row(cells: Sequence[str]) -> list[float] | None:
    """The cells as numbers, with NaN for missing ones; None unless they are a row of a table."""
    if not cells or (cells[0] and not NUMBER.fullmatch(cells[0])):
        return None
    joined = "|".join(cells)
    # Most rows hold only digits and marks, and one pass over the row is much faster than one for each cell.
    if not _NOT_PLAIN.search(joined) and joined.count("|") == len(cells) - 1:
        try:
            return [float(cell or "nan") for cell in joined.replace(",", ".").split("|")]
        except ValueError:
            pass
    values = []
    for cell in cells:
        value = parse_number(cell)
        if value is None:
            return None
        values.append(value)
    return values if any(map(NUMBER.fullmatch, cells)) else None


def is_word(cell: str) -> bool:
    """Whether a cell is a name, note or date, and no number in any spelling or with a unit."""
    return _WORD.match(cell) is not None and not is_missing(cell) and not NUMBER.fullmatch(cell)


def is_count_of_rows(cells: Sequence[str]) -> bool:
    """Whether a line is a footer such as "60 points"."""
    return re.fullmatch(r"\d+ +[^\W\d_]{4}[^\d]*", " ".join(cells)) is not None


def is_misspelt_row(cells: Sequence[str]) -> bool:
    """Whether these are numbers that cannot be read, as with thousands separators."""
    return count_filled(cells) > 1 and all(_NUMBER_IN_ANY_SPELLING.fullmatch(cell) for cell in cells if cell)


def is_damaged_row(cells: Sequence[str], width: int) -> bool:
    """Whether a line next to the table is one of its rows with a bad cell, and no title or footer."""
    cells = cells[: count_filled(cells)]
    numeric = [bool(_NUMBER_IN_ANY_SPELLING.fullmatch(cell)) for cell in cells]
    if len(cells) < width or not any(numeric):
        return False
    spoilt = all(
        is_number or _SPOILT_NUMBER.fullmatch(c) for is_number, c in zip(numeric, cells, strict=True)
    )
    return spoilt or (numeric[0] and 2 * sum(numeric) > width)


def find_delimiter(lines: Sequence[str], decimal: str | None) -> str | None:
    """The cell separator of these lines of data: the one that most of three of them have."""
    votes = [_delimiter_of(lines[len(lines) * part // 4], decimal) for part in (2, 1, 3)] if lines else [None]
    return collections.Counter(votes).most_common(1)[0][0]


def _delimiter_of(line: str, decimal: str | None) -> str | None:
    line = SPREADSHEET_ERROR.sub("n/a", line[:2000]).partition("#")[0].strip(" ")
    if ";" in line or "|" in line:
        return ";" if ";" in line else "|"
    if "," in line and (
        re.search(r'"\s*,|,\s*"|,\s|\s,|,$', line) or (decimal != "," and len(line.split()) == 1)
    ):
        return ","
    return "\t" if "\t" in line else None
