"""CSV and JSON that are small enough to be built in memory, such as summaries."""

import json
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from hyperspec.io.export.cells import csv_encoding, quote_cell


def csv_bytes(columns: Sequence[str], rows: Iterable[Mapping[Any, Any]]) -> bytes:
    """A table, spelled as exports are. What a row lacks is an empty cell."""
    lines = [",".join(map(quote_cell, columns))]
    lines += [",".join(_spell_cell(row.get(column)) for column in columns) for row in rows]
    text = "".join(f"{line}\n" for line in lines)
    return text.encode(csv_encoding([text]), errors="backslashreplace")


def json_text(value: Any, *, indent: int | None = None, spell_infinity: bool = False) -> str:
    """Strict JSON, in which NaN is null. So is infinity, unless it is to be spelled "inf" or "-inf"."""
    return json.dumps(_replace_non_finite(value, spell_infinity), indent=indent, allow_nan=False)


def _spell_cell(value: Any) -> str:
    if isinstance(value, numbers.Real | np.bool_):
        return "" if math.isnan(value) else str(value)
    return quote_cell(str(value)) if value else ""


def _replace_non_finite(value: Any, spell_infinity: bool) -> Any:
    if isinstance(value, Mapping):
        return {key: _replace_non_finite(item, spell_infinity) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_replace_non_finite(item, spell_infinity) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value) if spell_infinity and math.isinf(value) else None
    return value
