"""Numbers and labels as HTML tables, in which every cell is text."""

import html
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import xarray as xr

from hyperspec.viz.coordinates import value_text
from hyperspec.viz.style import categories, name_of, unit_of

MOST_ROWS = 40


def html_table(heading: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """A table whose cells are text."""

    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', heading)}{''.join(line('td', row) for row in rows)}</table>"


def small_values(ds: xr.Dataset) -> Iterator[str]:
    """Tables of the variables that hold one value, or one for each of a few labels."""
    names = [str(name) for name in ds.data_vars if str(name).removesuffix("_stderr") not in set(ds) - {name}]
    if single := [name for name in names if not ds[name].ndim]:
        rows = [(name, cell_text(ds, name), unit_of(ds[name]), name_of(ds[name])) for name in single]
        yield html_table(("name", "value", "units", "meaning"), rows)
    for dim, size in ds.sizes.items():
        columns = [name for name in names if ds[name].dims == (dim,)]
        if columns and size <= MOST_ROWS:
            yield value_table(ds[[n for n in ds if ds[n].dims == (dim,)]].compute(), str(dim), columns)


def value_table(ds: xr.Dataset, dim: str, names: list[str]) -> str:
    """A row for each label of `dim` and a column for each variable, with its standard error."""
    heading = [f"{name} ({unit})" if (unit := unit_of(ds[name])) else name for name in names]
    rows = [ds.isel({dim: index}) for index in range(ds.sizes[dim])]
    labels = [value_text(label) for label in ds[dim]]
    cells = [[label, *(cell_text(row, n) for n in names)] for label, row in zip(labels, rows, strict=True)]
    return html_table([dim, *heading], cells)


def cell_text(ds: xr.Dataset, name: str) -> str:
    """One value: a flag in words, or a number to the second digit of its standard error."""
    array, stderr = ds[name], ds.get(f"{name}_stderr")
    if array.dtype.kind not in "iufb":
        return value_text(array)
    value, error = float(array), float(stderr) if stderr is not None and not stderr.ndim else np.nan
    if not np.isfinite(value):
        return "none"
    if array.dtype.kind != "f":
        return categories(array).get(int(array), str(int(array)))
    if not 0 < error < np.inf:
        return f"{value:.6g}"
    decimals = 1 - int(np.floor(np.log10(error)))
    if not -6 <= decimals <= 6:
        return f"{value:.8g} ± {error:.2g}"
    return " ± ".join(f"{round(number, decimals):.{max(decimals, 0)}f}" for number in (value, error))
