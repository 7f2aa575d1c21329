"""Open exported CSV again, with its dimensions, labels and units."""

import contextlib
import csv
import io
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import xarray as xr

from hyperspec.errors import HyperspecError, require
from hyperspec.io.assembly.names import label_coordinates, without_suffix
from hyperspec.io.export.cells import NAME, name_from_heading, unescape_cell
from hyperspec.io.export.wide import DATE, TEXT
from hyperspec.model import SPECTRAL_AXES

_DIMENSION = re.compile(rf"({NAME})(?: \((.+)\))?")
_VARIABLE = re.compile(rf"({NAME})(?: ({NAME})=(.*))? \[([^\[\]]+)\]", re.DOTALL)
_KEY = re.compile(rf"(by|with) ({NAME}) \((.+)\)")
_SCALAR = re.compile(rf"at ({NAME}) \((.+)\)=([^=]*)")
_OUR_DIMS = ("spectrum", "time", "peak", "compound", "phase")
_FROM_LABELS = "labels give "
# Headings do not tell a coordinate from a result, but these are the ones that readers give.
_COORDINATE = re.compile(
    r"[xyz]|time|timestamp|number(_\d+)?|position|spectrum|dwell_time|kinetic_energy|transmission|attenuation"
)
_CORNER = re.compile(rf"\"'?{NAME}( \([^|\"]+\))? \| {NAME} \[")
_QUOTED = r'"(?:[^"]|"")*+"'
_CELL = re.compile(rf",({_QUOTED}|[^,\r\n]*)")
_AS_NUMBERS = {"": "nan", "True": "1", "False": "0"}
_EXACT_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)  # earlier ones must be asked
_EVERY_DIGIT = {} if _EXACT_PANDAS else {"float_precision": "round_trip"}
_LARGEST_GRID = 100  # cells for each row of the file: beyond it, the labels do not form a grid


def sniff(path: Path, head: bytes) -> bool:
    if not head.removeprefix(b"\xef\xbb\xbf").startswith(b'"'):
        return False
    text = head.decode("utf-8-sig", errors="replace")
    if _CORNER.match(text):
        return True
    line = re.match(rf"{_QUOTED}(,{_QUOTED})*(?=\r?\n|,(\"[^\"]*)?\Z|\Z)", text)
    headings = list(map(unescape_cell, next(csv.reader([line[0]])))) if line else []
    variables = [match[1] for match in map(_VARIABLE.fullmatch, headings) if match]
    dims = [match[1] for match in map(_DIMENSION.fullmatch, headings) if match]
    if not variables or len(variables) + len(dims) < len(headings):
        return False
    if any(name.startswith("`") for name in (*variables, *dims)):
        return True
    # Other programs also put units in brackets. Their spectra have one axis, or none that is marked as ours.
    if not dims:
        return text.strip().count("\n") == 1
    if dims[0] in _OUR_DIMS or (len(dims) > 1 and dims[-1] in (*_OUR_DIMS, *SPECTRAL_AXES)):
        return True
    foreign = len(dims) == 1 and _DIMENSION.fullmatch(headings[0]) and not variables[0].islower()
    return not foreign and dims[0].islower()


def read_regions(path: Path) -> dict[str, xr.Dataset]:
    try:
        with open(path, encoding="utf-8-sig", newline="") as stream:
            headings = [unescape_cell(cell) for cell in next(csv.reader(stream))]
            read_layout = _read_wide if " | " in headings[0] else _read_tidy
            return {path.stem: _with_true_names(read_layout(headings, stream))}
    except (ValueError, TypeError, csv.Error, OverflowError, IndexError, StopIteration) as error:
        raise HyperspecError(
            f"Cannot read {path} as a table that hyperspec exported: {str(error).strip().rstrip('.')}. "
            "Export it again, or open it with format='text' if it comes from elsewhere."
        ) from error


def _with_true_names(ds: xr.Dataset) -> xr.Dataset:
    """The dataset without the backticks that some names have in headings."""
    for variable in ds.variables.values():
        if "spectral_dim" in variable.attrs:
            variable.attrs["spectral_dim"] = name_from_heading(variable.attrs["spectral_dim"])
    return ds.rename(
        {name: name_from_heading(name) for name in map(str, ds.variables) if name.startswith("`")}
    )


def _attrs(name: str, units: str | None) -> dict[str, str]:
    long_name = SPECTRAL_AXES[name][1] if name in SPECTRAL_AXES else name_from_heading(name)
    return {"units": units or "1", "long_name": long_name}


def _match(pattern: re.Pattern[str], text: str) -> tuple[Any, ...]:
    match = pattern.fullmatch(text)
    if match is None:
        raise ValueError(f"the heading {text[:60]!r} is damaged")
    return match.groups()


def _read_wide(headings: list[str], stream: Any) -> xr.Dataset:
    corner = headings[0].split(" | ")
    axis, axis_units = _match(_DIMENSION, corner[0])
    keys = [match.groups() for match in map(_KEY.fullmatch, corner[1:]) if match]
    scalars = [match.groups() for match in map(_SCALAR.fullmatch, corner[1:]) if match]
    derived = [part.removeprefix(_FROM_LABELS) for part in corner if part.startswith(_FROM_LABELS)]
    variables = [
        _match(_VARIABLE, part) for part in corner[1 : len(corner) - len(keys + scalars) - len(derived)]
    ]
    rows = []
    for number, line in enumerate(stream, 2):
        if line.strip(", \r\n"):
            count = line.count(",") + 1
            require(count == len(headings), f"line {number} has {count} of {len(headings)} cells")
            require(line.endswith(("\n", "\r")), f"it is cut off in line {number}")
            rows.append(_parse_row(line.strip(), number))
    require(rows and variables and len(headings) > 1, "it has no spectra")
    table = np.stack(rows, axis=1)
    count = (len(headings) - 1) // len(variables)
    coords = _column_labels(headings[1 : 1 + count], keys)
    coords |= {name: _coordinate(name, name, kind, [unquote(text)])[0] for name, kind, text in scalars}
    if derived:
        labels = headings[1 : 1 + count]
        found = label_coordinates(labels, list(map(without_suffix, labels)))
        coords |= {name: found[name] for name in derived if name in found}
    dims = [name for word, name, _ in keys if word == "by"]
    spectra = table[1:].reshape(len(variables), *(coords[dim].size for dim in dims), len(rows))
    extra = {} if axis in SPECTRAL_AXES else {"spectral_dim": axis}
    names = [name for name, *_ in variables]
    names[0] = names[0] if "signal" in names else "signal"
    return xr.Dataset(
        {
            name: ((*dims, axis), values, _attrs(stored, units) | extra)
            for name, (stored, _, _, units), values in zip(names, variables, spectra, strict=True)
        },
        {**coords, axis: (axis, table[0], _attrs(axis, axis_units))},
    )


def _parse_row(line: str, number: int) -> np.ndarray:
    with contextlib.suppress(ValueError):
        return np.loadtxt([line], delimiter=",", comments=None, ndmin=1)
    try:
        return np.array([float(_AS_NUMBERS.get(cell, cell)) for cell in line.split(",")])
    except ValueError as error:
        raise ValueError(f"line {number}: {error}") from error


def _column_labels(labels: list[str], keys: list[tuple[Any, ...]]) -> dict[str, xr.Variable]:
    pattern = re.compile(" ".join(f"{re.escape(name)}=(.*?)" for _, name, _ in keys), re.DOTALL)
    rows = [_match(pattern, label) if len(keys) > 1 else (label,) for label in labels]
    columns = [list(column) for column in zip(*rows, strict=True)]
    grid = len(keys) > 1 and keys[1][0] == "by"
    if grid:
        columns = [list(dict.fromkeys(column)) for column in columns]
        expected = (
            pd.MultiIndex.from_product(columns) if np.prod([len(c) for c in columns]) == len(rows) else []
        )
        require(list(expected) == rows, "its columns do not fill a grid in order")
    return {
        name: _coordinate(name, name if word == "by" else keys[0][1], kind, column)
        for (word, name, kind), column in zip(keys, columns, strict=False)
    }


def _coordinate(name: str, dim: str, kind: str, cells: list[str]) -> xr.Variable:
    values = np.array(cells, object)
    if kind != TEXT:
        values = _parse_dates(values) if kind == DATE else _parse_numbers(values)
    return xr.Variable(dim, values, {} if kind in (TEXT, DATE) else _attrs(name, kind))


def _parse_dates(cells: np.ndarray) -> np.ndarray:
    return np.array([cell or "NaT" for cell in cells], "M8[ns]")


def _parse_numbers(cells: np.ndarray) -> np.ndarray:
    if all(cell in ("True", "False") for cell in cells):
        return cells == "True"
    try:
        return cells.astype(np.int64)
    except (ValueError, OverflowError, IndexError, StopIteration):
        return np.where(cells == "", "nan", cells).astype(np.float64)


def _read_tidy(headings: list[str], stream: Any) -> xr.Dataset:
    columns = _tidy_columns(len(headings), stream)
    dims = {i: _match(_DIMENSION, h) for i, h in enumerate(headings) if not _VARIABLE.fullmatch(h)}
    names = [name for name, _ in dims.values()]
    require(len(set(names)) == len(names), "it names a dimension twice")
    codes, labels = _index_rows([columns[index] for index in dims], len(columns[0]))
    coords: dict[str, Any] = {
        name: (name, values, _attrs(name, units) if values.dtype.kind in "iuf" else {})
        for (name, units), values in zip(dims.values(), labels, strict=True)
    }
    parts: dict[tuple[str, str | None], list[xr.Variable]] = {}
    spread: dict[tuple[str, str], list[str]] = {}
    for index, heading in enumerate(headings):
        if index not in dims:
            name, dim, label, units = _match(_VARIABLE, heading)
            values = _place_on_grid(columns[index], codes, labels, depth=sum(other < index for other in dims))
            attrs = {} if values.dtype.kind == "M" else _attrs(name, units)
            parts.setdefault((name, dim), []).append(xr.Variable(names[: values.ndim], values, attrs))
            if dim:
                spread.setdefault((name, dim), []).append(label)
    coords |= {dim: (dim, np.array(found, object)) for (_, dim), found in spread.items()}
    variables = {}
    for (name, dim), found in parts.items():
        require(name not in variables and (dim or len(found) == 1), f"it has two columns of {name}")
        variables[name] = xr.Variable.concat(found, dim) if dim else found[0]
        if dim and names[-1:] and names[-1] not in SPECTRAL_AXES:
            variables[name] = variables[name].transpose(..., dim)
    if "signal" in variables and len(names) == 1 and names[0] not in SPECTRAL_AXES:
        variables["signal"].attrs["spectral_dim"] = names[0]
    labelling = list(filter(_COORDINATE.fullmatch, variables))
    results = [name for name in variables if name not in labelling]
    if "signal" not in variables and results and len(names) == 1 and names[0] in SPECTRAL_AXES:
        variables["signal"] = variables[results[0]]
    return xr.Dataset(variables, coords).set_coords(labelling if results else [])


def _tidy_columns(width: int, stream: Any) -> list[np.ndarray]:
    """Each column in its own type. Quotes tell the label "007" from the number 7."""
    text = stream.read()
    require(text.strip() and text.endswith(("\n", "\r")), "it is cut off")
    first = re.match(rf"(?:{_QUOTED}|[^\r\n])*+", text.lstrip("\r\n"))
    quoted = [cell.startswith('"') for cell in _CELL.findall("," + (first[0] if first else ""))]
    require(len(quoted) == width, f"line 2 has {len(quoted)} of {width} cells")
    table = pd.read_csv(
        io.BytesIO(text.encode()),
        header=None,
        dtype={index: object for index in range(width) if quoted[index]},
        keep_default_na=False,
        na_values={index: ["", "NaN"] for index in range(width) if not quoted[index]},
        low_memory=False,
        **_EVERY_DIGIT,
    )
    columns = []
    for is_text, (_, column) in zip(quoted, table.items(), strict=True):
        if is_text:
            columns.append(np.array([unescape_cell(cell) for cell in column], object))
        elif column.dtype.kind in "iufb":
            columns.append(column.to_numpy())
        else:
            cells = column.fillna("").astype(str).to_numpy(object)
            dated = re.match(r"\d{4}-\d\d-", next(filter(None, cells), ""))
            columns.append(_parse_dates(cells) if dated else _parse_numbers(cells))
    return columns


def _index_rows(keys: list[np.ndarray], rows: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each row's index along each dimension, and the labels of these in order of appearance."""
    require(keys or rows == 1, "it has several rows and no column of labels")
    codes = [pd.factorize(key, use_na_sentinel=False)[0] for key in keys]
    if keys:  # spectra with equal labels stay apart
        repeat = pd.Series(0, range(rows)).groupby(codes).cumcount().to_numpy()
        codes[0] = pd.factorize(codes[0] + repeat * rows)[0]
    labels = [key[np.unique(code, return_index=True)[1]] for key, code in zip(keys, codes, strict=True)]
    require(np.prod([float(len(found)) for found in labels]) <= _LARGEST_GRID * rows, "its rows form no grid")
    return codes, labels


def _place_on_grid(
    column: np.ndarray, codes: list[np.ndarray], labels: list[np.ndarray], depth: int
) -> np.ndarray:
    """A column on the first `depth` dimensions, or on all if someone has made it vary along the others."""
    shape = [len(found) for found in labels[:depth]]
    flat = np.ravel_multi_index(tuple(codes[:depth]), shape) if depth else np.zeros(len(column), int)
    rows = np.full(int(np.prod(shape)), -1)
    rows[flat] = np.arange(len(column))
    if not pd.Series(column[rows[flat]]).equals(pd.Series(column)):
        return _place_on_grid(column, codes, labels, len(codes))
    return np.asarray(pd.api.extensions.take(column, rows, allow_fill=True)).reshape(shape)
