"""Changes to a table's text that come before it is parsed, and the one spelling that none can mend."""

import re
from collections.abc import Sequence

from hyperspec.errors import require
from hyperspec.io.text import cells
from hyperspec.io.text.numbers import NUMBER

_QUOTED_LINE = re.compile(rb'^"((?:[^"\n]|"")*+)"[,;]*$', re.MULTILINE)
_TWO_NUMBERS = re.compile(rb"\d(;|\t)+ *[+-]?\d|\.\d+[ ,]+[+-]?\d")
_PARTED_BY_COMMA_AND_SPACE = re.compile(r" *[+-]?\d+(,\d+)?(, +[+-]?\d+(,\d+)?)+ *")


def has_quoted_rows(block: bytes) -> bool:
    """Whether a spreadsheet has taken each row for one cell, and saved it in quotes."""
    start = block.find(b"\n", min(len(block) // 2, 2**20)) + 1
    row = _QUOTED_LINE.match(block, start)
    return row is not None and _TWO_NUMBERS.search(row[1]) is not None


def unquote_rows(block: bytes) -> bytes:
    return _QUOTED_LINE.sub(lambda row: row[1].replace(b'""', b'"'), block)


def remove_thousands_marks(block: bytes, thousands: str) -> bytes:
    mark = "[ \xa0\u202f]" if thousands == " " else re.escape(thousands)
    grouped = re.compile(rf"(?<![\d.])[1-9]\d{{0,2}}({mark}\d{{3}})+(?!\d)")
    text = block.decode()
    delimiter = cells.find_delimiter(list(filter(cells.STARTS_LIKE_NUMBER.match, text.split("\n"))), None)

    def ungroup(part: str) -> str:
        return grouped.sub(lambda number: re.sub(mark, "", number[0]), part)

    if (delimiter or " ") == thousands:  # then only quotes tell a group from a cell
        return re.sub(r'"[^"\n]*"', lambda quoted: ungroup(quoted[0]), text).encode()
    return ungroup(text).encode()


def check_commas(lines: Sequence[str], width: int, shown: object) -> None:
    """Refuse whole numbers between commas that look like the halves of numbers with a comma in them."""
    middle = lines[len(lines) // 2]
    if width < 3 or "." in middle or '"' in middle:
        return
    rows = [line for line in lines[:1000] if re.fullmatch(r"[\d,+ -]*\d,*", line)]
    if not rows:
        return
    first = lines.index(rows[0])
    above = lines[first - 1] if first and ", " not in lines[first - 1] else ""
    headings = [cell for cell in cells.split(above, ",") if cell and not NUMBER.fullmatch(cell)]
    few_headings = len(headings) == above.count(",") + 1 == 2 and width <= 4
    padded = [row for row in rows if re.search(r"\d,0\d", row)]
    spaced = [row for row in rows if re.search(r"\d,\d", row) and _PARTED_BY_COMMA_AND_SPACE.fullmatch(row)]
    require(
        not (few_headings or padded or 2 * len(spaced) > len(rows)),
        f"{shown}: the commas in {[*padded, *rows][0][:60]!r} seem to stand both between numbers and within "
        "them. Save it with semicolons or tabs. If all are whole numbers, open it with decimal='.'.",
    )
