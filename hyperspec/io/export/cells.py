"""How values and headings are spelled in exported CSV, and read back."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

import numpy as np
import xarray as xr

from hyperspec.model import SPECTRAL_AXES

# Apostrophes count too, so that taking one off always gives back the label.
_FORMULA = re.compile(r"['\s]*[=+\-@\t\r]")
_MAY_NOT_BE_IN_NAME = re.compile(r"[^\w.-]")


def quoted(text: str) -> str:
    """A cell of text. A spreadsheet would run one that starts like a formula, so that gets an apostrophe."""
    return '"' + ("'" if _FORMULA.match(text) else "") + text.replace('"', '""') + '"'


def unescaped(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def is_text(values: np.ndarray | xr.Variable) -> bool:
    return values.dtype.kind not in "iufbMm"


def spelled(values: np.ndarray) -> list[str]:
    """Each value as text that gives it back exactly. A missing value is empty."""
    values = values.ravel()
    if values.dtype.kind == "m":
        return spelled(values / np.timedelta64(1, "s"))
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
    return list(map(quoted, spelled(values))) if is_text(values) else spelled(values)


def units_in_cells(array: xr.DataArray) -> str:
    if array.dtype.kind == "m":
        return "s"
    return " ".join(str(array.attrs.get("units") or SPECTRAL_AXES.get(str(array.name), "1")[0]).split())


def plain_name(name: object) -> str:
    return _MAY_NOT_BE_IN_NAME.sub("_", str(name))


def dimension_heading(array: xr.DataArray) -> str:
    """Round brackets, or none, mark a dimension."""
    units = units_in_cells(array)
    return plain_name(array.name) + ("" if units == "1" else f" ({units})")


def variable_heading(array: xr.DataArray, part: str = "") -> str:
    """Square brackets mark a variable. `part` is a label on a dimension that is spread over columns."""
    units = units_in_cells(array).replace("[", "(").replace("]", ")")
    return f"{plain_name(array.name)}{part and ' ' + part} [{units}]"


def open_csv(file: Path, texts: Iterable[str]) -> TextIO:
    """Excel needs a byte-order mark to read UTF-8. Simple parsers trip on one, so plain ASCII gets none."""
    encoding = "utf-8" if all(map(str.isascii, texts)) else "utf-8-sig"
    return open(file, "w", encoding=encoding, errors="backslashreplace", newline="")
