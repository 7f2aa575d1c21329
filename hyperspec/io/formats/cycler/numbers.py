"""Numbers and durations in the cells of a log."""

import re

import numpy as np

from hyperspec.errors import HyperspecError, require
from hyperspec.io.formats.cycler.table import MISSING, Table
from hyperspec.io.text.dialect import MAYBE_THOUSANDS

_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{group}'\u2019\s]\d{{3}})+(\{mark}\d*)?")
    for mark, group in (".,", ",.")
}
_DURATION = re.compile(
    r"(?:(\d+)(?: ?d(?:ays?)?,? *|[ .-]))?(\d+):([0-5]?\d):([0-5]?\d)(?:[.,](\d+)|:(\d{3}))?"
)


def decimal_mark(table: Table, roles: list[str], given: str | None) -> str:
    """The mark that the columns use. One that could everywhere mark thousands needs the user's word."""
    if given:
        return given
    doubtful: dict[str, str] = {}
    for role in roles:
        for row, cell in enumerate(table.cells[role]):
            marks = re.findall("[.,]", cell)
            if not marks or ":" in cell:
                continue
            if not MAYBE_THOUSANDS.fullmatch(cell):
                repeated = marks.count(marks[-1]) > 1
                return ".,".replace(marks[-1], "") if repeated else marks[-1]
            doubtful.setdefault(marks[0], table.where(role, row))
    # Semicolons come from locales in which the point separates thousands.
    mark = "," if "," in doubtful else "." if doubtful and table.delimiter == ";" else None
    if mark:
        raise HyperspecError(
            f"{doubtful[mark]} has a mark that may separate decimals or thousands. "
            f"Say which is the decimal mark with decimal=',' or decimal='.'."
        )
    return "."


def numbers(table: Table, role: str, decimal: str) -> np.ndarray:
    """A column as float64, with NaN for empty cells."""
    values = np.empty(len(table.lines))
    other = "," if decimal == "." else "."
    for row, cell in enumerate(table.cells[role]):
        try:
            if other in cell or "_" in cell:
                raise ValueError
            values[row] = float(cell.replace(",", "."))
        except ValueError:
            if _GROUPED[decimal].fullmatch(cell):
                values[row] = float(re.sub(rf"[^\d+{decimal}-]", "", cell).replace(",", "."))
                continue
            require(
                MISSING.fullmatch(cell),
                f"{table.where(role, row)} is not a number with the decimal mark {decimal!r}. Correct it.",
            )
            values[row] = np.nan
    return values


def durations(table: Table, role: str) -> np.ndarray:
    """Seconds from hours:minutes:seconds, with or without days in front."""
    values = np.empty(len(table.lines))
    for row, cell in enumerate(table.cells[role]):
        match = _DURATION.fullmatch(cell) if len(cell) < 50 else None
        if match is None:
            raise HyperspecError(f"{table.where(role, row)} is not hours:minutes:seconds. Export it so.")
        days, hours, minutes, seconds, fraction, milliseconds = match.groups()
        whole = ((int(days or 0) * 24 + int(hours)) * 60 + int(minutes)) * 60 + int(seconds)
        values[row] = float(f"{whole}.{fraction or milliseconds or 0}")
    return values
