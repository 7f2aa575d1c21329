"""Wide CSV, as PRISMA reads and writes it: the axis in the first column, then a column for each spectrum.

PRISMA ignores the corner cell, so that says what the table holds, as in
`raman_shift (1/cm) | signal [counts] | by y (um) | by x (um)`.
"""

import itertools
from collections.abc import Hashable
from pathlib import Path
from urllib.parse import quote

import xarray as xr

from hyperspec.io.assembly.names import label_coordinates, without_suffix
from hyperspec.io.export import cells
from hyperspec.io.export.selection import read_region

_VALUES_AT_ONCE = 2**23
TEXT, DATE = "text", "date"


def label_names(ds: xr.Dataset, axis: str) -> tuple[list[Hashable], list[str]]:
    """What labels the columns, and the coordinates of the spectra for which the headings have no room."""
    dims = [dim for dim in next(iter(ds.data_vars.values())).dims if dim != axis]
    others = [
        n for n, coord in ds.coords.items() if coord.dims and n not in (*dims, axis, *_in_labels(ds, dims))
    ]
    scattered = len(dims) == 1 and not cells.is_text(ds[dims[0]].variable)  # these keep their positions
    kept = [name for name in others if scattered and axis not in ds[name].dims]
    return [*dims, *kept], [str(name) for name in others if name not in kept]


def _in_labels(ds: xr.Dataset, dims: list[Hashable]) -> list[str]:
    """The coordinates that can be read off the labels again, as they were off the names of files."""
    if dims != ["spectrum"] or not cells.is_text(ds["spectrum"].variable):
        return []
    labels = cells.spell_values(ds["spectrum"].values)
    found = label_coordinates(labels, list(map(without_suffix, labels)))
    return [
        name
        for name, variable in found.items()
        if name != "spectrum"
        and name in ds.coords
        and variable.equals(ds.variables[name])
        and variable.attrs.get("units") == ds[name].attrs.get("units")
    ]


def write_wide(ds: xr.Dataset, axis: str, file: Path) -> None:
    keys = [ds[name] for name in label_names(ds, axis)[0]]
    dims = [key.name for key in keys if key.name in ds.dims]
    corner = [cells.dimension_heading(ds[axis]), *map(cells.variable_heading, ds.data_vars.values())]
    for key in keys:
        word = "by" if key.name in dims else "with"
        corner.append(f"{word} {cells.name_in_heading(key.name)} ({_kind(key)})")
    corner += [f"labels give {name}" for name in _in_labels(ds, dims)]
    for name, coord in ds.coords.items():
        if not coord.dims:
            value = quote(cells.spell_values(coord.values)[0], safe=" :+")
            corner.append(f"at {cells.name_in_heading(name)} ({_kind(coord)})={value}")
    labels = _labels(keys, grid=len(dims) > 1)
    # The first variable's columns carry the bare labels, so that a file of one variable is plain PRISMA.
    headings = [" | ".join(corner), *(labels or [str(next(iter(ds.data_vars)))])]
    for name in map(cells.name_in_heading, list(ds.data_vars)[1:]):
        headings += [f"{name}: {label}" for label in labels] or [name]
    bare = len(labels) if len(keys) == 1 and not cells.is_text(keys[0].variable) else 0
    variables = [array.variable.transpose(axis, *dims) for array in ds.data_vars.values()]
    positions = cells.cells_of(ds[axis].values)
    step = max(1, _VALUES_AT_ONCE // len(headings))
    with cells.open_csv(file, headings) as stream:
        heading_cells = (h if 0 < i <= bare else cells.quote_cell(h) for i, h in enumerate(headings))
        stream.write(",".join(heading_cells) + "\n")
        for start in range(0, len(positions), step):
            bands = [read_region(variable, {axis: slice(start, start + step)}) for variable in variables]
            for position, *rows in zip(positions[start : start + step], *bands, strict=True):
                stream.write(",".join([position, *(",".join(cells.cells_of(row)) for row in rows)]) + "\n")


def _kind(key: xr.DataArray) -> str:
    if cells.is_text(key.variable):
        return TEXT
    return DATE if key.dtype.kind == "M" else cells.units_in_cells(key)


def _labels(keys: list[xr.DataArray], grid: bool) -> list[str]:
    if len(keys) < 2:
        return cells.spell_values(keys[0].values) if keys else []
    parts = [
        [f"{cells.name_in_heading(key.name)}={label}" for label in cells.spell_values(key.values)]
        for key in keys
    ]
    return [" ".join(row) for row in (itertools.product(*parts) if grid else zip(*parts, strict=True))]
