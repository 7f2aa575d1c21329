"""Where the points of any dimension lie in a picture, and which of too many are drawn."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from hyperspec.model import FRAME_DIMS, SPECTRAL_AXES, find_spectral_dim, float_dtype
from hyperspec.viz.style import name_of, unit_of

Span = tuple[float, float] | None
"""The visible part of an axis, or None for all of it."""

_EVEN = 0.05  # of a step
_PAUSE = 5  # times the neighbouring steps
_TIME_UNITS = (("h", 3600), ("min", 60), ("s", 1))


def positions(data: xr.Dataset | xr.DataArray, dim: Hashable) -> xr.DataArray:
    """A dimension as numbers for an axis. Dates become time elapsed; labels and disorder become a count."""
    if dim in data.coords:
        numbers = as_numbers(data[dim])
        if numbers is not None and np.isfinite(numbers.values).all():
            steps = np.diff(numbers.values)
            if dim in SPECTRAL_AXES or (steps > 0).all() or (steps < 0).all():
                return numbers
    attrs = {"long_name": dim, "units": "px"} if dim in FRAME_DIMS else {"long_name": f"{dim} index"}
    counted = np.arange(data.sizes[dim], dtype=float)
    return xr.DataArray(counted, dims=[dim], name=dim, attrs={"units": "1", **attrs})


def as_numbers(array: xr.DataArray) -> xr.DataArray | None:
    """A coordinate as floats, or None if it holds labels."""
    values, attrs = array.values, dict(array.attrs)
    if values.dtype.kind in "mM" and not np.isnat(values).all():
        if values.dtype.kind == "M":
            start = np.nanmin(values)
            values = values - start
            attrs["long_name"] = f"Time since {_date(start)}"
        values = values / np.timedelta64(1, "s")
        attrs["units"], seconds = next(u for u in _TIME_UNITS if np.nanmax(values) >= 3 * u[1] or u[1] == 1)
        values = values / seconds
    if values.dtype.kind not in "iuf":
        return None
    return xr.DataArray(values.astype(float), dims=array.dims, name=array.name, attrs=attrs)


def nearest(axis: xr.DataArray, position: float) -> int:
    return int(np.abs(axis.values - position).argmin())


def edges(axis: xr.DataArray) -> tuple[float, float]:
    """The outer edges of the first and the last cell of an axis."""
    values = np.sort(axis.values)
    below, above = np.diff(values)[[0, -1]] / 2 if values[-1] > values[0] else (0.5, 0.5)
    return float(values[0] - below), float(values[-1] + above)


def value_text(array: xr.DataArray) -> str:
    """One value with its units."""
    value = array.values
    if value.dtype.kind == "M":
        return _date(value)
    if value.dtype.kind == "m":
        return f"{value / np.timedelta64(1, 's'):g} s"
    if value.dtype.kind not in "iuf":
        return str(value)
    return f"{value:{'.6g' if value.dtype.kind == 'f' else 'd'}} {unit_of(array)}".strip()


def place_text(data: xr.Dataset | xr.DataArray, place: Mapping[Hashable, int]) -> str:
    """A choice of indices in words, as in "x = 1.2 µm, y = 3 µm"."""
    return ", ".join(f"{name_of(data[dim])} = {value_text(data[dim][i])}" for dim, i in place.items())


def even_grid(
    array: xr.DataArray, limits: tuple[int, int], spans: tuple[Span, Span] = (None, None)
) -> xr.DataArray:
    """A two-dimensional array, loaded, on even ascending axes of at most `limits` points.

    Each cell takes the nearest measured value, and a long pause along an axis stays empty. If the columns are
    a spectral axis, a cell that covers several points takes their mean, so that no narrow peak is skipped.
    """
    axes = [positions(array, dim) for dim in array.dims]
    grids = [_grid(axis.values, limit, span) for axis, limit, span in zip(axes, limits, spans, strict=True)]
    picks = [_pick(axis.values, grid) for axis, grid in zip(axes, grids, strict=True)]
    rows, row_of = np.unique(picks[0][0], return_inverse=True)
    read = array.variable[rows].values
    values = read[:, picks[1][0]].astype(float_dtype(read.dtype))
    if array.dims[1] == find_spectral_dim(array) and grids[1].size > 1:
        _average_into(values, read, axes[1].values, grids[1])
    values = values[row_of]
    values[picks[0][1]] = values[:, picks[1][1]] = np.nan
    values[np.isinf(values)] = np.nan
    coords = {axis.name: (axis.dims, grid, axis.attrs) for axis, grid in zip(axes, grids, strict=True)}
    return xr.DataArray(values, coords, array.dims, array.name, array.attrs)


def visible_spans(array: xr.DataArray, rows: Span, columns: Span) -> tuple[Span, Span]:
    """The ranges of a plot as `spans` for `even_grid`: None where the whole axis is in view."""

    def part(dim: Hashable, span: Span) -> Span:
        axis = positions(array, dim).values
        return None if span is None or (min(span) <= axis.min() and max(span) >= axis.max()) else span

    return part(array.dims[0], rows), part(array.dims[1], columns)


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spread indices, with the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def extremes(values: np.ndarray, most: int = 4000) -> np.ndarray:
    """Indices that thin a long curve out and keep its outliers: the lowest and highest of each stretch."""
    if values.size <= most:
        return np.arange(values.size)
    length = -(-2 * values.size // most)
    stretches = np.append(values, np.full(-values.size % length, np.nan)).reshape(-1, length)
    missing, starts = np.isnan(stretches), np.arange(0, values.size, length)
    lowest = np.where(missing, np.inf, stretches).argmin(axis=1)
    highest = np.where(missing, -np.inf, stretches).argmax(axis=1)
    return np.union1d(starts + lowest, starts + highest)


def _average_into(cells: np.ndarray, values: np.ndarray, axis: np.ndarray, grid: np.ndarray) -> None:
    cell_of = np.rint((axis - grid[0]) / (grid[1] - grid[0])).astype(int)
    for cell in np.flatnonzero(np.bincount(cell_of[(cell_of >= 0) & (cell_of < grid.size)]) > 1):
        cells[:, cell] = values[:, cell_of == cell].mean(axis=1)


def _date(value: np.ndarray) -> str:
    return str(np.datetime_as_string(value, "s")).replace("T", " ")


def _grid(axis: np.ndarray, limit: int, span: Span) -> np.ndarray:
    values = np.unique(axis)
    if span is not None:
        start, stop = np.searchsorted(values, sorted(span))
        values = values[max(min(start - 1, values.size - 2), 0) : max(stop + 1, 2)]
    even = np.linspace(values[0], values[-1], values.size)
    if values.size < 3 or np.abs(values - even).max() < _EVEN * (even[1] - even[0]):
        return even if even.size <= limit else np.linspace(values[0], values[-1], limit)
    wanted = 4 * np.ptp(values) / np.diff(values).min()
    borders = np.linspace(*edges(xr.DataArray(values)), int(min(wanted, limit)) + 1)
    return (borders[1:] + borders[:-1]) / 2


def _pick(axis: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index nearest to each point of the grid, and whether that point lies in a pause."""
    values, order = np.unique(axis, return_index=True)
    closest = np.searchsorted((values[1:] + values[:-1]) / 2, grid)
    if values.size < 4:
        return order[closest], np.zeros(grid.size, bool)
    steps = np.diff(values)
    beside = np.pad(steps, 1, "reflect")
    usual = np.maximum(beside[:-2], beside[2:])
    gap = np.clip(np.searchsorted(values, grid) - 1, 0, steps.size - 1)
    reach = np.maximum(usual[gap], np.ptp(grid) / grid.size) / 2
    return order[closest], (steps > _PAUSE * usual)[gap] & (np.abs(grid - values[closest]) > reach)
