"""Tidy CSV: a row for each combination of labels, and a column for each variable.

A variable depends on the dimensions to its left, which is how the table opens again in its own shape.
"""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.io.export import cells
from hyperspec.io.export.selection import read_region, split_into_regions

_CELLS_AT_ONCE = 2**19
_MOST_SPREAD_COLUMNS = 256


@dataclasses.dataclass(frozen=True)
class _Column:
    heading: str
    values: xr.Variable


def row_dims(ds: xr.Dataset, names: Sequence[str]) -> list[Hashable]:
    """The dimensions of the rows: those of the largest variable, with the most widely shared first."""
    shapes = [ds[name].dims for name in names]
    # Peaks make the rows, also beside a longer list of compounds or a matrix of correlations.
    peaks = [dims for dims in shapes if "peak" in dims]
    tables = [dims for dims in peaks if "other_peak" not in dims] or peaks or shapes
    dims = max(tables, key=lambda dims: (math.prod(ds.sizes[dim] for dim in dims), len(dims)))
    return sorted(dims, key=lambda dim: (dim == "peak", -sum(dim in shape for shape in shapes)))


def fits_in_rows(array: xr.DataArray, dims: Sequence[Hashable]) -> bool:
    """Whether a variable has a place in these rows, if need be as one column for each of a few labels."""
    others = [dim for dim in array.dims if dim not in dims]
    if not others:
        return True
    few = len(others) == 1 and array.sizes[others[0]] <= _MOST_SPREAD_COLUMNS
    return few and cells.is_text(array[others[0]].variable)


def write_tidy(ds: xr.Dataset, dims: Sequence[Hashable], file: Path) -> None:
    columns = _columns(ds, dims)
    texts = [column.heading for column in columns]
    texts += [t for c in columns if cells.is_text(c.values) for t in cells.spell_values(c.values.values)]
    with cells.open_csv(file, texts) as stream:
        stream.write(",".join(cells.quote_cell(column.heading) for column in columns) + "\n")
        sizes = {dim: ds.sizes[dim] for dim in dims}
        for region in split_into_regions(sizes, _CELLS_AT_ONCE // len(columns)):
            rows = zip(*(_repeat_over_rows(column.values, region) for column in columns), strict=True)
            stream.writelines((",".join(row) or "NaN") + "\n" for row in rows)


def _columns(ds: xr.Dataset, dims: Sequence[Hashable]) -> list[_Column]:
    labels = [name for name in ds.coords if name not in ds.dims and set(ds[name].dims) <= set(dims)]
    placed: list[list[_Column]] = [[]]
    placed += [[_Column(cells.dimension_heading(ds[dim]), ds[dim].variable)] for dim in dims]
    for array in (ds[name] for name in (*labels, *ds.data_vars)):
        place = placed[max((dims.index(dim) + 1 for dim in array.dims if dim in dims), default=0)]
        spread = next((dim for dim in array.dims if dim not in dims), None)
        if spread is None:
            place.append(_Column(cells.variable_heading(array), array.variable))
            continue
        for index, label in enumerate(cells.spell_values(ds[spread].values)):
            heading = cells.variable_heading(array, f"{cells.name_in_heading(spread)}={label}")
            place.append(_Column(heading, array.variable.isel({spread: index})))
    return [column for place in placed for column in place]


def _repeat_over_rows(variable: xr.Variable, region: dict[Hashable, slice]) -> list[str]:
    """A column's cells in the rows of a region. Each value is spelled once, however often it recurs."""
    values = read_region(variable.transpose(*region, missing_dims="ignore"), region)
    shape = [piece.stop - piece.start for piece in region.values()]
    if values.size == math.prod(shape):
        return cells.cells_of(values)
    own = [size if dim in variable.dims else 1 for dim, size in zip(region, shape, strict=True)]
    return np.broadcast_to(np.array(cells.cells_of(values), object).reshape(own), shape).ravel().tolist()
