"""Zones and regions as plain data: lists of tables with a name, a polygon and ranges."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hyperspec.errors import require, suggest

_MEASURES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "x": lambda x, _: x,
    "y": lambda _, y: y,
    "angle": lambda x, y: np.arctan2(y, x),
    "thickness": np.hypot,
    "thickness_quantile": np.hypot,
}


@dataclasses.dataclass(frozen=True, eq=False)
class Selection:
    """The points of a plane that lie within the polygon, if there is one, and within all the ranges."""

    name: str
    polygon: np.ndarray | None
    ranges: dict[str, tuple[float, float]]

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Which of the points of one image it holds."""
        known = np.isfinite(x) & np.isfinite(y)
        inside = known.copy()
        for key, (low, high) in self.ranges.items():
            value = _MEASURES[key](x, y)
            if key == "thickness_quantile" and known.any():
                low, high = np.quantile(value[known], [low, high])
            inside &= (value >= low) & (value <= high)
        if self.polygon is not None:
            (left, bottom), (right, top) = self.polygon.min(axis=0), self.polygon.max(axis=0)
            inside &= (x >= left) & (x <= right) & (y >= bottom) & (y <= top)
            inside[inside] = _in_polygon(x[inside], y[inside], self.polygon)
        return inside


def parse_selections(
    tables: Sequence[Mapping[str, Any]], noun: str, ranges: Sequence[str]
) -> list[Selection]:
    """Checked selections. `noun` is what messages call one, and `ranges` are the ranges it may have."""
    require(tables, f"{noun}s is empty. Give at least one {noun}.")
    selections, keys = [], ("name", "polygon", *ranges)
    for number, table in enumerate(tables, 1):
        name = table.get("name", f"{noun} {number}")
        require(isinstance(name, str) and name, f"the name of {noun} {number} must be text, not {name!r}.")
        for key in table:
            require(key in keys, f"the {noun} {name!r} has an unknown key {key!r}. {suggest(key, keys)}")
        require(
            set(table) - {"name"}, f"the {noun} {name!r} chooses nothing. Give it {' or '.join(keys[1:])}."
        )
        polygon = _numbers(table["polygon"]) if "polygon" in table else None
        require(
            polygon is None
            or (polygon.shape[1:] == (2,) and len(polygon) >= 3 and np.isfinite(polygon).all()),
            f"the polygon of the {noun} {name!r} must be a list of three or more corners, each [x, y].",
        )
        limits = {}
        for key in (key for key in ranges if key in table):
            ends = _numbers(table[key])
            require(
                ends.shape == (2,) and not np.isnan(ends).any(),
                f"{key} of the {noun} {name!r} must be a pair of numbers, not {table[key]!r}.",
            )
            require(
                key != "angle" or np.abs(ends).max() <= 3.2,
                f"angle of the {noun} {name!r} is in radians, from -pi to pi, not {table[key]!r}.",
            )
            require(
                key != "thickness_quantile" or 0 <= ends.min() <= ends.max() <= 1,
                f"{key} of the {noun} {name!r} is a share of the pixels, from 0 to 1, not {table[key]!r}.",
            )
            limits[key] = (float(ends.min()), float(ends.max()))
        selections.append(Selection(name, polygon, limits))
    names = [selection.name for selection in selections]
    require(len(set(names)) == len(names), f"each {noun} needs its own name, but they are {names}.")
    return selections


def _numbers(value: Any) -> np.ndarray:
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return np.empty(0)


def _in_polygon(x: np.ndarray, y: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """By the even-odd rule. Sorting by `y` lets each side of a long lasso visit only the points beside it."""
    order = np.argsort(y)
    x, y = x[order].astype(np.float64), y[order].astype(np.float64)
    odd = np.zeros(x.size, bool)
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, 1, axis=0), strict=True):
        if y0 != y1:
            beside = slice(*np.searchsorted(y, sorted((y0, y1))))
            odd[beside] ^= x[beside] < x0 + (y[beside] - y0) * (x1 - x0) / (y1 - y0)
    inside = np.empty_like(odd)
    inside[order] = odd
    return inside
