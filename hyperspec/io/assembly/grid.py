"""Spectra with stage positions, put on a `y`, `x` grid."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hyperspec.errors import require

_LEAST_FILL = 0.05
_JITTER = 0.2  # of the step between rows or columns


def on_grid(ds: xr.Dataset, *, y: ArrayLike, x: ArrayLike, units: str = "µm") -> xr.Dataset:
    """Turn the dimension `spectrum` into ascending `y` and `x`, with NaN where nothing was measured.

    `y` and `x` hold one position for each spectrum, in any order. Stage jitter of up to a fifth of a
    step is one row or column, at the median position. Points that make no grid (a slanted line, scattered
    or repeated points) stay on `spectrum`, with `y` and `x` as coordinates along it.
    """
    positions = {"y": np.asarray(y, np.float64), "x": np.asarray(x, np.float64)}
    count = ds.sizes["spectrum"]
    for name, values in positions.items():
        require(
            values.shape == (count,) and np.isfinite(values).all(),
            f"The map has {count} spectra but {np.isfinite(values).sum()} valid {name} positions. "
            "Export it again.",
        )
    attrs = {name: {"units": units, "long_name": name} for name in positions}
    grid = _find_grid(positions["y"], positions["x"])
    if grid is None:
        return ds.assign_coords({name: ("spectrum", positions[name], attrs[name]) for name in positions})
    rows, columns, cells = grid
    shape = (rows.size, columns.size)
    coords = {name: _spread(ds.variables[name], cells, shape) for name in ds.coords if name != "spectrum"}
    coords |= {"y": xr.Variable("y", rows, attrs["y"]), "x": xr.Variable("x", columns, attrs["x"])}
    return xr.Dataset({name: _spread(ds.variables[name], cells, shape) for name in ds}, coords, ds.attrs)


def _find_grid(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Row positions, column positions and each spectrum's cell, for the smallest grid that holds all."""
    choices = [(rows, columns) for rows in _groupings(y) for columns in _groupings(x)]
    for rows, columns in sorted(choices, key=lambda pair: (pair[0].max() + 1) * (pair[1].max() + 1)):
        height, width = rows.max() + 1, columns.max() + 1
        cells = rows * width + columns
        if np.unique(cells).size == cells.size:
            slanted = cells.size > 1 and cells.size == height == width
            if slanted or cells.size < _LEAST_FILL * height * width:
                return None
            return _medians(y, rows), _medians(x, columns), cells
    return None


def _groupings(positions: np.ndarray) -> list[np.ndarray]:
    """Ways to number the rows: by distinct position, and with near ones merged."""
    levels, exact = np.unique(positions, return_inverse=True)
    gaps = np.diff(levels)
    sizes = np.unique(gaps)
    found = [exact]
    for step in sizes[1:][sizes[:-1] <= _JITTER * sizes[1:]]:
        starts = np.concatenate([[True], gaps >= step])
        widths = levels[np.roll(starts, -1)] - levels[starts]
        if widths.max() <= _JITTER * step:
            found.append((np.cumsum(starts) - 1)[exact])
    return found


def _medians(positions: np.ndarray, groups: np.ndarray) -> np.ndarray:
    counts = np.bincount(groups)
    return np.sort(positions)[np.cumsum(counts) - counts + (counts - 1) // 2]


def _spread(variable: xr.Variable, cells: np.ndarray, shape: tuple[int, int]) -> xr.Variable:
    if "spectrum" not in variable.dims:
        return variable
    variable = variable.transpose("spectrum", ...)
    values, size = variable.values, shape[0] * shape[1]
    if cells.size < size:
        gap = {"M": "NaT", "m": "NaT", "O": "", "U": ""}.get(values.dtype.kind, np.nan)
        dtype = np.result_type(values.dtype, np.float32) if values.dtype.kind in "iub" else values.dtype
        filled = np.full((size, *values.shape[1:]), gap, dtype)
        filled[cells] = values
    else:
        filled = values if (np.diff(cells) > 0).all() else values[np.argsort(cells)]
    dims = ("y", "x", *variable.dims[1:])
    return xr.Variable(dims, filled.reshape(*shape, *values.shape[1:]), variable.attrs)
