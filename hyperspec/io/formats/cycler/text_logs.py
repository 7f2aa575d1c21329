"""Logs in text: BioLogic, Arbin and Neware exports, and plain tables."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hyperspec.errors import HyperspecError, require, suggest, warn
from hyperspec.io.formats.cycler.headings import AMPERES, DEGREES, VOLTS, unit_key
from hyperspec.io.formats.cycler.numbers import decimal_mark, parse_column, parse_durations
from hyperspec.io.formats.cycler.records import Records, elapsed_from_steps
from hyperspec.io.formats.cycler.table import Table, find_headings, read_table
from hyperspec.io.text import dates
from hyperspec.units import SECONDS

_UNIT_TABLES: dict[str, Mapping] = {
    "time": SECONDS,
    "voltage": VOLTS,
    "current": AMPERES,
    "temperature": DEGREES,
}
_ARBIN_UNITS = {"time": "s", "step_time": "s", "voltage": "V", "current": "A", "temperature": "degC"}
_HIGHEST_CELL_VOLTAGE = 100


def read_log(
    text: str,
    name: str,
    columns: Mapping[str, int | str],
    units: Mapping[str, str],
    decimal: str | None,
    date_order: str | None,
) -> Records:
    table = read_table(text, name, columns)
    _sort_out_times(table)
    _settle_units(table, units)
    numeric = [
        role for role in table.columns if role != "date" or not dates.is_date(_first_cell(table, role))
    ]
    decimal = decimal or decimal_mark(table, numeric)
    values = _read_quantities(table, decimal)
    role: str | None = next((role for role in ("time", "step_time") if role in table.columns), None)
    time = None if role is None else _read_seconds(table, role, decimal)
    timestamps, utc = _read_timestamps(table, time, decimal, date_order)
    if time is None:
        require(timestamps is not None, f"{name} has no times. Check that the export is whole.")
        role, time = "date", dates.seconds_since_first(np.asarray(timestamps))
    if np.isnan(time).any() or np.isinf(time).any():
        raise HyperspecError(
            f"{table.where(str(role), int(np.isfinite(time).argmin()))} is no time. Correct it."
        )
    return _order_by_time(Records(time, values, timestamps, utc), table, str(role))


def read_sheets(sheets: Iterable[tuple[str, bytes]], name: str, *settings: Any) -> Records:
    """The longest log in a workbook. Cyclers put summaries of steps and cycles on the other sheets."""
    texts = {title: text.decode() for title, text in sheets}
    require(texts, f"{name} has no sheet with numbers. Check that it is the right file.")
    logs = [title for title, text in texts.items() if find_headings(text.split("\n", 200)[:200], name, {})]
    title = max(logs or texts, key=lambda title: texts[title].count("\n"))
    if len(logs) > 1:
        warn(f"{name} has logs on the sheets {', '.join(logs)}. Only {title} is read: save another as CSV.")
    return read_log(texts[title], f"{name} (sheet {title})", *settings)


def _first_cell(table: Table, role: str) -> str:
    return next(filter(None, table.cells[role]), "")


def _sort_out_times(table: Table) -> None:
    """A column called "time" may hold dates, or the time of day that belongs to a date beside it."""
    for role in [role for role in table.columns if not _first_cell(table, role) and role != "voltage"]:
        del table.columns[role]
    if "time" not in table.columns:
        return
    if dates.is_date(_first_cell(table, "time")):
        table.cells["date"], table.columns["date"] = table.cells["time"], table.columns.pop("time")
    elif "date" in table.columns and ":" in _first_cell(table, "time") and not table.columns["time"].exact:
        day = _first_cell(table, "date")
        if dates.is_date(day) and ":" not in day and "step" not in table.columns:
            table.cells["date"] = list(
                map(" ".join, zip(table.cells["date"], table.cells["time"], strict=True))
            )
            del table.columns["time"]


def _settle_units(table: Table, given: Mapping[str, str]) -> None:
    arbin = "time" in table.columns and re.fullmatch("test[ _]time", table.columns["time"].heading.lower())
    for role, units in given.items():
        require(role in _UNIT_TABLES, f"units has no use for {role!r}. {suggest(role, _UNIT_TABLES)}")
        require(
            role in table.columns, f"{table.name} has no column of {role} in units. Leave that out of units."
        )
        known, column = _UNIT_TABLES[role], table.columns[role]
        require(unit_key(str(units)) in known, f"{units!r} is no unit of {role}. {suggest(units, known)}")
        require(
            known.get(unit_key(column.units)) in (None, known[unit_key(units)])
            and ":" not in _first_cell(table, role),
            f"units contradicts {table.name}, whose {role} has its own. Leave that out of units.",
        )
    for role, column in table.columns.items():
        units = given.get(role) or column.units or (_ARBIN_UNITS.get(role, "") if arbin else "")
        table.columns[role] = dataclasses.replace(column, units=units)


def _unit_factor(table: Table, role: str, known: Mapping[str, float], assumed: str) -> float:
    column = table.columns[role]
    require(
        unit_key(column.units or assumed) in known,
        f"{table.name} gives {column.heading!r} in unknown units. "
        f"Name them, as in units={{{role!r}: {assumed!r}}}.",
    )
    return known[unit_key(column.units or assumed)]


def _read_quantities(table: Table, decimal: str) -> dict[str, tuple[np.ndarray, str]]:
    values = {}
    if "voltage" in table.columns:
        voltage = parse_column(table, "voltage", decimal) * _unit_factor(table, "voltage", VOLTS, "V")
        require(
            table.columns["voltage"].units or not (np.abs(voltage) > _HIGHEST_CELL_VOLTAGE).any(),
            f"{table.name} gives no units for its voltage, and it is too high for a cell in volts. "
            "If it is a log, name them, as in units={'voltage': 'mV'}.",
        )
        values["voltage"] = voltage, "V"
    for role, known in (("current", AMPERES), ("temperature", DEGREES)):
        if role in table.columns:
            # Neware writes a sign for degrees Celsius that most code pages turn into a question mark.
            units = table.columns[role].units.replace("?", "C" if role == "temperature" else "?")
            values[role] = parse_column(table, role, decimal), known.get(unit_key(units), units or "1")
    for role in ("cycle", "step"):
        if role in table.columns and _first_cell(table, role)[0].isdecimal():
            counts = parse_column(table, role, decimal)
            whole = (np.abs(counts) < 2**53).all() and (counts == np.round(counts)).all()
            values[role] = counts.astype(np.int64) if whole else counts, "1"
    require({"voltage", "temperature"} & set(values), f"{table.name} holds no values. Check the export.")
    return values


def _read_seconds(table: Table, role: str, decimal: str) -> np.ndarray:
    if ":" in _first_cell(table, role):
        return parse_durations(table, role)
    if not table.columns[role].units:
        warn(
            f"{table.name} gives no units for its time, so seconds are assumed. "
            "Name them, as in units={'time': 'h'}."
        )
    return parse_column(table, role, decimal) * _unit_factor(table, role, SECONDS, "s")


def _read_timestamps(
    table: Table, time: np.ndarray | None, decimal: str, order: str | None
) -> tuple[np.ndarray | None, bool]:
    ec_lab = table.preamble.startswith(("EC-Lab", "BT-Lab"))
    if "date" not in table.columns:
        started = re.search(r"(?m)^Acquisition started on *: *(\d[^\t;\n\"]*)", table.preamble)
        if not started or time is None:
            require(order is None, f"{table.name} holds no dates. Leave out date_order.")
            return None, False
        start = started[1].strip(" ,")
        first, utc = dates.parse_dates(
            [start], order or _ec_lab_order(start), lambda _: f"{table.name}: {start!r}"
        )
        return dates.add_seconds(first[0], time), utc
    first_cell = _first_cell(table, "date")
    if dates.is_date(first_cell) or re.fullmatch(r"20\d{12}", first_cell):
        order = order or (_ec_lab_order(first_cell) if ec_lab else None)
        return dates.parse_dates(table.cells["date"], order, lambda row: table.where("date", row), time)
    # A spreadsheet has shown, and then saved, only minutes and seconds.
    if time is not None and ":" in first_cell:
        warn(f"{table.where('date', 0)} is no date, so the log has no timestamps.")
        return None, False
    return dates.from_numbers(parse_column(table, "date", decimal), table.where("date", 0))


def _ec_lab_order(date: str) -> str | None:
    """EC-Lab writes the month first, whatever the locale."""
    month = re.match(r"\d*", date)
    return "mdy" if month and 0 < len(month[0]) < 3 and int(month[0]) <= 12 else None


def _order_by_time(records: Records, table: Table, role: str) -> Records:
    """The records with a time that rises from first to last."""
    steps, column = np.diff(records.time), table.columns[role]
    step = records.values.get("step", (None,))[0]
    back = np.flatnonzero(steps < 0)
    by_step = role == "time" and not column.exact and (table.nested or _has_steps(records, back))
    if role == "step_time" or (back.size and by_step):
        return dataclasses.replace(records, time=elapsed_from_steps(records.time, step, records.timestamps))
    # A time of day that passes midnight goes back by nearly a day.
    is_clock = role == "time" and ":" in _first_cell(table, role) and records.time.max() < SECONDS["d"]
    if back.size and is_clock and not column.exact and (steps[back] < -20 * SECONDS["h"]).all():
        days = np.concatenate([[0], np.cumsum(steps < 0)])
        return dataclasses.replace(records, time=records.time - records.time[0] + days * SECONDS["d"])
    if back.size and (steps <= 0).all():  # newest first
        return Records(
            records.time[::-1] - (records.time[-1] if role == "date" else 0),
            {name: (values[::-1], units) for name, (values, units) in records.values.items()},
            None if records.timestamps is None else records.timestamps[::-1],
            records.utc,
        )
    if back.size:
        raise HyperspecError(
            f"{table.where(role, back[0] + 1)} goes back in time. Keep one test in a file, or if the time "
            f"restarts at each step, say so with columns={{'step_time': {column.heading or column.index!r}}}."
        )
    return records


def _has_steps(records: Records, back: np.ndarray) -> bool:
    """Whether a time that goes back at these rows is the time within a step."""
    if records.timestamps is not None:
        return bool((np.diff(records.timestamps)[back] >= np.timedelta64(0, "s")).all())
    counters = [
        np.diff(records.values[name][0])[back] != 0 for name in ("step", "cycle") if name in records.values
    ]
    return bool(counters) and bool(np.any(counters, axis=0).all())
