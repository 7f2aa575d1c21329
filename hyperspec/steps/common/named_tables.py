"""Lists of named tables: peaks, phases, lines, states, zones and regions.

Each kind of table is a TypedDict, by which `steps.arguments` checks its keys and the types of its values.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from hyperspec.errors import require

Name = Annotated[Any, "text", str]
"""Anything will do and is taken as it prints, since peaks are called by their position or hkl."""

AxisWindow = Annotated[tuple[float, float], "a pair of axis positions"]


def tables_by_name(
    tables: Sequence[Mapping[str, Any]], noun: str, separator: str = " "
) -> dict[str, Mapping[str, Any]]:
    """The tables under their names. One without a name is called by `noun`, `separator` and its place."""
    require(tables, f"{noun}s is empty. Give at least one {noun}.")
    named: dict[str, Mapping[str, Any]] = {}
    for place, table in enumerate(tables, 1):
        name = str(table.get("name", f"{noun}{separator}{place}"))
        require(name, f"The {noun} at place {place} has an empty name.")
        require(name not in named, f"Two {noun}s are called {name!r}. Give each its own name.")
        named[name] = table
    return named
