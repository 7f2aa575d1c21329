"""Dates and times of day, in the spellings of instruments and spreadsheets."""

import datetime
import functools
import re
from collections.abc import Callable, Sequence

import numpy as np

from hyperspec.errors import HyperspecError, require

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?i)(?<![\d:+])(\d\d?):([0-5]\d)(?::([0-5]\d)(?:[.,:](\d{1,9}))?)?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d)?)?"
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[T_ -]?(\d\d)(\d\d)(\d\d))?(?![\d:])")
_CLOCK_WITHOUT_COLONS = re.compile(r"(\d+[-/.]\d+[-/.]\d+)[ _T]+(\d\d?)([-.])(\d\d)\3(\d\d)(?!\d)")
_FILLERS = re.compile(r"(?i)\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th|t)\b|\b(at|of)\b")
_LOOKS_DATED = re.compile(r"\d+[-/.]\d+[-/.]\d+|\d{4}年|\d{8}[T_ -]\d|(?i:" + "|".join(_MONTHS) + ")")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = 25569  # days from 30 December 1899
_DAY = 86400


def is_date(cell: str) -> bool:
    return _LOOKS_DATED.search(cell) is not None


def parse_dates(
    cells: Sequence[str], order: str | None, where: Callable[[int], str], elapsed: np.ndarray | None = None
) -> tuple[np.ndarray, bool]:
    """The times, and whether they are in UTC, as those with a zone are. Empty cells give NaT.

    Without an `order`, it is the only one in which all dates exist and keep step with `elapsed`.
    """
    parts = [_day_and_clock(cell, where, row) if cell else ("", 0, False) for row, cell in enumerate(cells)]
    days, clocks, zoned = zip(*parts, strict=True)
    distinct = [day for day in dict.fromkeys(days) if day]
    readings, first_bad = {}, []
    for candidate in [order] if order else ORDERS:
        numbers = {day: _day_number(day, candidate, stated=order is not None) for day in distinct}
        if bad := [day for day, number in numbers.items() if number is None]:
            first_bad.append(days.index(bad[0]))
            continue
        midnights = np.array([numbers.get(day, "NaT") for day in days], "M8[D]").astype("M8[ns]")
        readings[candidate] = midnights + np.array(clocks, "m8[ns]")
    if not readings:
        hint = (
            f" in the order {order!r}. Correct date_order" if order else ". Write it as 2024-01-31 14:05:00"
        )
        raise HyperspecError(f"{where(max(first_bad))} is not a date{hint}.")
    plausible = {name: times for name, times in readings.items() if _keeps_step(times, elapsed)} or readings
    first, *others = plausible.values()
    for other in others:
        differing = np.flatnonzero((first != other) & ~np.isnat(first))
        if differing.size:
            options = " or ".join(f"date_order={name!r}" for name in plausible)
            raise HyperspecError(
                f"{where(differing[0])} leaves open which is day and which month. Pass {options}."
            )
    return first, any(zoned)


def from_numbers(values: np.ndarray, shown: str) -> tuple[np.ndarray, bool]:
    """Times from Unix time in any usual unit, which is UTC, or from a spreadsheet's count of days."""
    low, high = np.nanmin(values), np.nanmax(values)
    unit = next((unit for unit in (1, 1e3, 1e6, 1e7, 1e9) if low / unit > 5e8 and high / unit < 4e9), None)
    require(
        unit or (low > 30000 and high < 80000), f"{shown} is not a date. Write it as 2024-01-31 14:05:00."
    )
    seconds = values / unit if unit else np.round((values - _SPREADSHEET_EPOCH) * _DAY, 3)
    return add_seconds(np.datetime64(0, "ns"), seconds), unit is not None


def add_seconds(start: np.datetime64, seconds: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # NaN becomes NaT
        return start + np.round(seconds * 1e6).astype("m8[us]")


def seconds_since_first(times: np.ndarray) -> np.ndarray:
    return (times - times[np.isnat(times).argmin()]) / np.timedelta64(1, "s")


def _day_and_clock(cell: str, where: Callable[[int], str], row: int) -> tuple[str, int, bool]:
    """The text of the day, the nanoseconds since its midnight, and whether a zone is given."""
    if match := _COMPACT.match(cell):
        clock = " {}:{}:{}".format(*match.groups()[3:]) if match[4] else ""
        cell = "{}-{}-{}".format(*match.groups()) + clock + cell[match.end() :]
    elif match := _CLOCK_WITHOUT_COLONS.match(cell):
        cell = match.expand(r"\1 \2:\4:\5") + cell[match.end() :]
    match = _CLOCK.search(cell)
    if match is None:
        return cell, 0, False
    hours, minutes, seconds, fraction, half, utc, sign, zone_hours, zone_minutes = match.groups()
    if int(hours) > (12 if half else 24):
        raise HyperspecError(f"{where(row)} has no time of day. Correct it.")
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    offset = int(f"{sign}1") * (int(zone_hours) * 60 + int(zone_minutes or 0)) if sign else 0
    whole = (hour * 60 + int(minutes) - offset) * 60 + int(seconds or 0)
    day = f"{cell[: match.start()]} {cell[match.end() :]}"
    return day, whole * 10**9 + int((fraction or "").ljust(9, "0")), bool(utc or sign)


@functools.lru_cache(4096)
def _day_number(text: str, order: str, stated: bool) -> int | None:
    """Days since 1970, or None where the text is no date in this order."""
    words = re.findall(r"\d+|[a-z]+", _FILLERS.sub(" ", text).lower())
    if len(words) != 3 or max(map(len, words)) > 9:
        return None
    named = [index for index, word in enumerate(words) if word[:3] in _MONTHS]
    if len(words[0]) == 4 and words[0].isdecimal():
        order = "ymd"
    elif named:
        order = "mdy" if named == [0] else "ymd" if stated and order == "ymd" else "dmy"
    elif "." in text and not stated and int(words[1] if words[1].isdecimal() else 0) <= 12:
        order = "dmy"  # wherever dates have points, the day comes first
    fields = dict(zip(order, words, strict=True))
    try:
        month = _MONTHS.index(fields["m"][:3]) + 1 if named else int(fields["m"])
        year = int(fields["y"]) + ((2000 if int(fields["y"]) < 70 else 1900) if len(fields["y"]) == 2 else 0)
        day = datetime.date(year, month, int(fields["d"]))
    except ValueError:
        return None
    return day.toordinal() - _EPOCH if 1900 <= year < 2200 else None


def _keeps_step(times: np.ndarray, elapsed: np.ndarray | None) -> bool:
    """A wrong order makes a month of each midnight, or runs backwards at the end of a month."""
    steps = np.diff(seconds_since_first(times))
    if elapsed is not None:
        steps = steps - np.maximum(np.diff(elapsed), 0)
        return not (np.abs(steps) > 20 * _DAY).any()
    return not ((steps < -_DAY).any() and (steps > 0).any())
