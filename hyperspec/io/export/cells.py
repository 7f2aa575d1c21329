"""How values and headings are spelled in exported CSV, and read back."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO
from urllib.parse import quote, unquote

import numpy as np
import xarray as xr

from hyperspec.model import SPECTRAL_AXES

# Apostrophes count too, so that taking one off always gives back the label.
_FORMULA = re.compile(r"['\s]*[=+\-@\t\r]")
_PLAIN_NAME = r"[\w.-]+"
# These are written as %7C and so on: they would end the name, a part of the corner cell, or the line.
_UNSAFE_IN_BACKTICKS = re.compile(r'[`%|"\x00-\x1f]')

NAME = rf"(?:{_PLAIN_NAME}|`[^`]*`)"
"""The pattern of what `name_in_heading` gives."""


def quote_cell(text: str) -> str:
    """A cell of text. A spreadsheet would run one that starts like a formula, so that gets an apostrophe."""
    return '"' + ("'" if _FORMULA.match(text) else "") + text.replace('"', '""') + '"'


def unescape_cell(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def is_text(values: np.ndarray | xr.Variable) -> bool:
    return values.dtype.kind not in "iufbMm"


def spell_values(values: np.ndarray) -> list[str]:
    """Each value as text that gives it back exactly. A missing value is empty."""
    values = values.ravel()
    if values.dtype.kind == "m":
        return spell_values(values / np.timedelta64(1, "s"))
    if values.dtype.kind == "M":
        whole = (np.isnat(values) | (values == values.astype("M8[s]"))).all()
        times = np.datetime_as_string(values.astype("M8[s]") if whole else values)
        return [time.replace("NaT", "") for time in times.tolist()]
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    cells = list(map(str, values.tolist()))
    if values.dtype.kind == "f":
        for index in np.flatnonzero(np.isnan(values)).tolist():
            cells[index] = ""
    return cells


def cells_of(values: np.ndarray) -> list[str]:
    return list(map(quote_cell, spell_values(values))) if is_text(values) else spell_values(values)


def units_in_cells(array: xr.DataArray) -> str:
    if array.dtype.kind == "m":
        return "s"
    return " ".join(str(array.attrs.get("units") or SPECTRAL_AXES.get(str(array.name), "1")[0]).split())


def name_in_heading(name: object) -> str:
    """A name as headings hold it. One with other characters than those of a word stands in backticks."""
    text = str(name)
    if re.fullmatch(_PLAIN_NAME, text):
        return text
    return "`" + _UNSAFE_IN_BACKTICKS.sub(lambda character: quote(character[0]), text) + "`"


def name_from_heading(text: str) -> str:
    return unquote(text[1:-1]) if text.startswith("`") else text


def dimension_heading(array: xr.DataArray) -> str:
    """Round brackets, or none, mark a dimension."""
    units = units_in_cells(array)
    return name_in_heading(array.name) + ("" if units == "1" else f" ({units})")


def variable_heading(array: xr.DataArray, part: str = "") -> str:
    """Square brackets mark a variable. `part` is a label on a dimension that is spread over columns."""
    units = units_in_cells(array).replace("[", "(").replace("]", ")")
    return f"{name_in_heading(array.name)}{part and ' ' + part} [{units}]"


def csv_encoding(texts: Iterable[str]) -> str:
    """Excel needs a byte-order mark to read UTF-8. Simple parsers trip on one, so plain ASCII gets none."""
    return "utf-8" if all(map(str.isascii, texts)) else "utf-8-sig"


def open_csv(file: Path, texts: Iterable[str]) -> TextIO:
    """A file for a table whose headings and labels are `texts`."""
    return open(file, "w", encoding=csv_encoding(texts), errors="backslashreplace", newline="")
