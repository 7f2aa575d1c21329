"""Zones and regions as plain data: lists of tables with a name, a polygon and ranges."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, TypedDict

import numpy as np

from hyperspec.errors import require
from hyperspec.steps.common.named_tables import Name, tables_by_name

_CORNERS = "a list of three or more corners, each [x, y]"
_ROUNDED_PI = 3.2
_MEASURES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "x": lambda x, _: x,
    "y": lambda _, y: y,
    "angle": lambda x, y: np.arctan2(y, x),
    "thickness": np.hypot,
    "thickness_quantile": np.hypot,
}


class _Outline(TypedDict, total=False):
    name: Name
    polygon: Annotated[Sequence[tuple[float, float]], _CORNERS]


class Zone(_Outline, total=False):
    """A part of the phase map."""

    angle: tuple[float, float]
    thickness: tuple[float, float]
    thickness_quantile: tuple[float, float]


class Region(_Outline, total=False):
    """A part of the image, in the units of its coordinates."""

    y: tuple[float, float]
    x: tuple[float, float]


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
    """Selections from `Zone` or `Region` tables. Messages call one a `noun`, and it may have `ranges`."""
    selections = []
    for name, table in tables_by_name(tables, noun).items():
        subject = f"the {noun} {name!r}"
        require(
            set(table) - {"name"}, f"{subject} chooses nothing. Give it polygon or {' or '.join(ranges)}."
        )
        polygon = np.array(table["polygon"], float) if "polygon" in table else None
        require(
            polygon is None or (len(polygon) >= 3 and np.isfinite(polygon).all()),
            f"polygon of {subject} must be {_CORNERS}.",
        )
        limits = {key: _range_of(table, key, subject) for key in ranges if key in table}
        selections.append(Selection(name, polygon, limits))
    return selections


def _range_of(table: Mapping[str, Any], key: str, subject: str) -> tuple[float, float]:
    low, high = sorted(table[key])
    require(
        key != "angle" or max(-low, high) <= _ROUNDED_PI,
        f"angle of {subject} is in radians, from -pi to pi, not {table[key]!r}.",
    )
    require(
        key != "thickness_quantile" or 0 <= low <= high <= 1,
        f"{key} of {subject} is a share of the pixels, from 0 to 1, not {table[key]!r}.",
    )
    return low, high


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
