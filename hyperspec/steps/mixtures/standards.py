"""Spectra of known composition: the forms in which users give fractions, matched to the spectra."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyperspec.errors import HyperspecError, require, suggest
from hyperspec.model import signal_of, spectral_dim
from hyperspec.steps.common.masks import usable_masks
from hyperspec.steps.mixtures.references import COMPOUND, listed

_SUM_SLACK = 0.005


@dataclasses.dataclass(frozen=True)
class Standards:
    """A row for each spectrum, with the dimensions of the data flattened."""

    names: list[Any]
    fractions: np.ndarray
    samples: np.ndarray  # a number that repeats share


def standards(ds: xr.Dataset, fractions: Any, samples: Any) -> Standards:
    """The checked fractions. Without `samples`, spectra of the same composition count as repeats."""
    layout = layout_of(ds)
    table = _matched(_as_array(fractions, ds, layout), layout)
    names = table[COMPOUND].values.tolist()
    require(len(set(names)) == len(names), f"fractions names a compound twice: {listed(names)}.")
    require(len(names) > 1, f"fractions needs at least two compounds, and has {listed(names) or 'none'}.")
    values = table.values.reshape(-1, len(names)).astype(np.float64)
    values = np.where(np.isnan(values), 0, values)  # an empty cell; a forgotten one fails the sum
    totals, used = values.sum(axis=1), in_use(ds)
    for wrong, problem in (
        ((values < 0).any(axis=1), "must not be negative"),
        (~(np.abs(totals - 1) <= _SUM_SLACK), "must sum to one"),
    ):
        rows = np.flatnonzero(wrong & used)
        shown = "; ".join(f"{_place(layout, row)} has {_composition(names, values[row])}" for row in rows[:3])
        require(
            not rows.size,
            f"fractions {problem}, but {shown}{f'; and {rows.size - 3} more' if rows.size > 3 else ''}. "
            "Give shares of the total, not percent or amounts, and leave blanks out.",
        )
    values = np.where(used[:, None], values, 0) / np.where(used, totals, 1)[:, None]
    if samples is None:
        return Standards(names, values, np.unique(values.round(9), axis=0, return_inverse=True)[1].ravel())
    return Standards(names, values, group_numbers(ds, samples, "samples"))


def with_names(fractions: Any, names: list[Any]) -> Any:
    """Fractions that are bare numbers get the names of the references, in their order."""
    if isinstance(fractions, xr.DataArray):
        if COMPOUND not in fractions.dims or COMPOUND in fractions.coords:
            return fractions
        count = fractions.sizes[COMPOUND]
    elif isinstance(fractions, np.ndarray | list | tuple) and np.array(fractions, object).ndim == 2:
        count = np.shape(fractions)[1]
    else:
        return fractions
    require(
        count == len(names),
        f"fractions has {count} columns without names, for the {len(names)} references {listed(names)}. "
        "Give a row for each spectrum and a column for each reference, or a dict of {compound: values}.",
    )
    if isinstance(fractions, xr.DataArray):
        return fractions.assign_coords({COMPOUND: names})
    return pd.DataFrame(fractions, columns=names)


def layout_of(ds: xr.Dataset) -> xr.DataArray:
    """The place of each spectrum in the flattened data, with the coordinates that label it."""
    first = signal_of(ds).isel({spectral_dim(ds): 0}, drop=True)
    require(
        first.ndim and COMPOUND not in first.dims,
        f"Expected spectra of several mixtures, but signal has the dimensions {signal_of(ds).dims}. "
        "Join them along a dimension such as 'spectrum'.",
    )
    return first.copy(data=np.arange(first.size).reshape(first.shape)).drop_vars(COMPOUND, errors="ignore")


def flat_spectra(ds: xr.Dataset) -> np.ndarray:
    """All spectra as rows in memory, NaN outside `valid`."""
    signal = signal_of(ds).transpose(..., spectral_dim(ds))
    return np.where(in_use(ds)[:, None], signal.values.reshape(-1, signal.shape[-1]), np.float64("nan"))


def in_use(ds: xr.Dataset) -> np.ndarray:
    layout, valid = layout_of(ds), usable_masks(ds)
    return _spread(valid[0].variable, layout) > 0 if valid else np.ones(layout.size, bool)


def group_numbers(ds: xr.Dataset, labels: Any, role: str) -> np.ndarray:
    """A number for each spectrum from the name of a coordinate or dimension, several names, or the labels."""
    layout = layout_of(ds)
    known = [
        *layout.dims,
        *(k for k, v in ds.variables.items() if v.ndim and set(v.dims) <= set(layout.dims)),
    ]
    if isinstance(labels, str):
        require(labels in known, f"{role}: the data has no label {labels!r}. {suggest(labels, set(known))}")
        labels = [labels]
    if isinstance(labels, list | tuple) and labels and all(label in known for label in labels):
        columns = [_spread(ds[name].variable, layout) for name in labels]
    elif isinstance(labels, xr.DataArray) and set(labels.dims) <= set(layout.dims):
        columns = [_spread(labels.variable, layout)]
    else:
        columns = [np.ravel(labels)]
    require(
        columns[0].size == layout.size,
        f"{role} must name a coordinate ({listed(list(dict.fromkeys(known)))}), or hold a label for each of "
        f"the {layout.size} spectra.",
    )
    codes = np.stack([pd.factorize(column)[0] for column in columns], axis=1)
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()


def _spread(variable: xr.Variable, layout: xr.DataArray) -> np.ndarray:
    return variable.set_dims(dict(layout.sizes)).transpose(*layout.dims).values.ravel()


def _as_array(fractions: Any, ds: xr.Dataset, layout: xr.DataArray) -> xr.DataArray:
    if isinstance(fractions, str) and fractions in ds.variables:
        fractions = ds[fractions]
    if isinstance(fractions, str | os.PathLike):
        fractions = _read_table(fractions)
    if isinstance(fractions, xr.Dataset):
        by_compound = COMPOUND not in fractions.dims
        require(
            by_compound or len(fractions) == 1, "fractions holds several variables. Give the one you mean."
        )
        fractions = fractions.to_dataarray(COMPOUND) if by_compound else fractions[next(iter(fractions))]
    if isinstance(fractions, xr.DataArray):
        require(COMPOUND in fractions.indexes, "fractions needs a dimension 'compound' with their names.")
        return fractions.compute()
    if isinstance(fractions, Mapping | list | tuple):
        fractions = _as_frame(fractions)
    require(
        isinstance(fractions, pd.DataFrame),
        "fractions must be a DataArray with the dimension 'compound', a DataFrame or dict with a column for "
        f"each compound, or the path of such a table, not this {type(fractions).__name__}.",
    )
    return _from_frame(fractions, layout)


def _as_frame(fractions: Any) -> pd.DataFrame:
    """From `{compound: values}`, `{sample: {compound: value}}` or a list of `{compound: value}`."""
    rows = list(fractions.values()) if isinstance(fractions, Mapping) else fractions
    try:
        if all(isinstance(row, Mapping) for row in rows):
            return pd.DataFrame(rows, index=list(fractions) if isinstance(fractions, Mapping) else None)
        if isinstance(fractions, Mapping):
            return pd.DataFrame(fractions)
    except ValueError as error:
        raise HyperspecError(f"fractions: {error}. Give each compound a value for each spectrum.") from None
    raise HyperspecError("fractions does not name its compounds. Give a dict of {compound: values}.")


def _read_table(path: Any) -> pd.DataFrame:
    from hyperspec.io.text.small_tables import read_small_table

    table = read_small_table(path)
    headings = table.headings
    widths = {len(row) for row in table.rows.values()}
    if widths == {len(headings) + 1}:  # R gives the names of the rows no heading
        headings = ["", *headings]
    require(
        widths and max(widths) <= len(headings) == len(set(headings)),
        f"Cannot read {path} as a table: it needs rows, and a heading of its own over each column. "
        "Save it as CSV, with a column for each compound.",
    )
    columns: dict[int, Any] = {index: table.column(index) for index in range(len(headings))}
    numeric = [index for index in columns if table.holds_numbers(index)]
    for index, values in zip(numeric, table.number_columns(numeric), strict=True):
        is_whole = all(cell.isdecimal() for cell in columns[index])  # labels such as 7 must not become 7.0
        columns[index] = [int(cell) for cell in columns[index]] if is_whole else values
    frame = pd.DataFrame({headings[index]: values for index, values in columns.items()}).dropna(how="all")
    # pandas writes its index under an empty heading.
    return frame.set_index("").rename_axis(None) if headings[0] == "" else frame


def _from_frame(table: pd.DataFrame, layout: xr.DataArray) -> xr.DataArray:
    """Rows are matched by a label that the data shares, and by position only where the table has none."""
    labels = {str(name): layout[name] for name in (*layout.dims, *layout.coords) if layout[name].ndim}
    keys = [name for name in table if name in labels or not pd.api.types.is_numeric_dtype(table[name])]
    candidates = [pd.Index(table[name]) for name in keys]
    if table.index.name in labels or not pd.api.types.is_integer_dtype(table.index):
        candidates.append(table.index)
    elif not keys and table.index.name is None:
        candidates += [
            table.index.rename(d) for d in layout.indexes if set(layout[d].values) == set(table.index)
        ]
    numbers = table.drop(columns=keys)
    values, compounds = numbers.to_numpy(float, na_value=np.nan), {COMPOUND: list(numbers.columns)}
    for key in (key for key in candidates if key.is_unique):
        for label in [labels[str(key.name)]] if key.name in labels else labels.values():
            flat = label.values.ravel()
            rows = _rows_of(key, flat)
            if rows.min() >= 0:
                return xr.DataArray(
                    values[rows].reshape(*label.shape, -1), compounds, (*label.dims, COMPOUND)
                )
            require(
                key.name not in labels,
                f"fractions has no row for {key.name} {listed(pd.unique(flat[rows < 0])[:5])}. "
                "Add it, or leave those spectra out.",
            )
    for key in candidates:
        if key.name in labels:  # a row for each repeat
            require(
                np.array_equal(key, _spread(labels[str(key.name)].variable, layout)),
                f"fractions lists a {key.name} twice, and not in the order of the data. Give each one row.",
            )
        else:
            require(
                all(label.dtype.kind not in "OUT" for label in labels.values()),
                f"The labels in fractions ({listed(key[:3])}, ...) match no coordinate of the data "
                f"({listed(list(labels))}). Correct them, or drop them to match the rows by position.",
            )
    if len(values) == layout.size:
        return xr.DataArray(values.reshape(*layout.shape, -1), compounds, (*layout.dims, COMPOUND))
    dims = [dim for dim in layout.dims if layout.sizes[dim] == len(values)]
    require(
        len(dims) == 1,
        f"fractions has {len(values)} rows, and the data {dict(layout.sizes)} spectra. Give each a row, or "
        f"add a column that holds one of the data's labels: {listed(list(labels))}.",
    )
    return xr.DataArray(values, compounds, (dims[0], COMPOUND))


def _rows_of(key: pd.Index, labels: np.ndarray) -> np.ndarray:
    """The row of each label, or -1. File names also match without their suffix."""
    rows = key.get_indexer(pd.Index(labels))
    stems = key.get_indexer(pd.Index([PurePath(str(label)).stem for label in labels]))
    return np.where(rows < 0, stems, rows)


def _matched(fractions: xr.DataArray, layout: xr.DataArray) -> xr.DataArray:
    own = [dim for dim in fractions.dims if dim != COMPOUND]
    if len(own) == layout.ndim == 1 and own[0] not in fractions.indexes:
        fractions, own = fractions.reset_coords(drop=True).rename({own[0]: layout.dims[0]}), list(layout.dims)
    elif len(own) == 1 and own[0] not in layout.dims:
        return _matched(_from_frame(fractions.transpose(..., COMPOUND).to_pandas(), layout), layout)  # type: ignore[arg-type]
    for dim in own:
        require(
            dim in layout.dims, f"fractions has the dimension {dim!r}, and the data {layout.dims}. Rename it."
        )
        mine, theirs = fractions.indexes.get(dim), layout.indexes.get(dim)
        if mine is not None and theirs is not None and not mine.equals(theirs):
            require(
                mine.is_unique and theirs.isin(mine).all(),
                f"fractions must list each {dim} of the data once. "
                f"It lacks {listed(theirs.difference(mine)[:5]) or 'none'}.",
            )
            fractions = fractions.sel({dim: theirs})
        require(
            fractions.sizes[dim] == layout.sizes[dim],
            f"fractions has {fractions.sizes[dim]} rows on {dim}, and the data {layout.sizes[dim]}.",
        )
    sizes = {**layout.sizes, COMPOUND: fractions.sizes[COMPOUND]}
    spread = fractions.variable.set_dims(sizes).transpose(*sizes)
    return xr.DataArray(spread, {COMPOUND: fractions[COMPOUND].values})


def _place(layout: xr.DataArray, row: int) -> str:
    one = layout[np.unravel_index(row, layout.shape)]
    texts = [f"{name} {c.item()!r}" for name, c in one.coords.items() if isinstance(c.item(), str)]
    places = zip(layout.dims, np.unravel_index(row, layout.shape), strict=True)
    return ", ".join(texts[:1] or [f"{dim} {layout[dim].values[index]}" for dim, index in places])


def _composition(names: list[Any], values: np.ndarray) -> str:
    parts = " + ".join(f"{value:g} {name}" for name, value in zip(names, values, strict=True) if value)
    return f"{parts or 'nothing'} = {values.sum():g}"
