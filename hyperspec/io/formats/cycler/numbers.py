"""Numbers and durations in the cells of a log."""

import re

import numpy as np

from hyperspec.errors import HyperspecError
from hyperspec.io.formats.cycler.table import Table
from hyperspec.io.text.numbers import DoubtfulMark, find_decimal_mark, parse_number

_DURATION = re.compile(
    r"(?:(\d+)(?: ?d(?:ays?)?,? *|[ .-]))?(\d+):([0-5]?\d):([0-5]?\d)(?:[.,](\d+)|:(\d{3}))?"
)


def decimal_mark(table: Table, roles: list[str]) -> str:
    """The mark that the columns use. One that could everywhere mark thousands needs the user's word."""
    try:
        return find_decimal_mark((cell for role in roles for cell in table.cells[role]), table.delimiter)
    except DoubtfulMark as doubt:
        role = next(role for role in roles if doubt.cell in table.cells[role])
        raise HyperspecError(
            f"{table.where(role, table.cells[role].index(doubt.cell))} has a mark that may separate decimals "
            "or thousands. Say which is the decimal mark with decimal=',' or decimal='.'."
        ) from None


def parse_column(table: Table, role: str, decimal: str) -> np.ndarray:
    """A column as float64, with NaN for missing cells."""
    values = [parse_number(cell, decimal, grouped=True) for cell in table.cells[role]]
    if None in values:
        place = table.where(role, values.index(None))
        raise HyperspecError(f"{place} is not a number with the decimal mark {decimal!r}. Correct it.")
    return np.array(values, np.float64)


def parse_durations(table: Table, role: str) -> np.ndarray:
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
