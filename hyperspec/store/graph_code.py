"""Find the user's own functions in a Dask graph."""

import os
import pickle
import types
from typing import Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph

from hyperspec.store.users_code import UsersCode, enclosed_values, examine, is_users, python_function_in


def users_code_in(graph: HighLevelGraph) -> UsersCode:
    """The user's functions in a graph, each with a task that calls it.

    The task holds its arguments, which Dask's name for it may not cover.
    """
    values: list[Any] = []
    try:
        for layer in graph.layers.values():
            if found := _search(layer):
                values += [*found, next((task for task in layer.values() if _search(task)), None)]
    except Exception:  # an object may refuse to be pickled in any way that it likes
        return UsersCode({}, ["a task holds an object that cannot be compared with its earlier state"])
    return examine(values)


def _search(value: Any) -> list[Any]:
    with open(os.devnull, "wb") as nowhere:
        (search := _Search(nowhere)).dump(value)
    return list(search.found.values())


class _Search(pickle.Pickler):
    """Pickling visits every object that a task holds. Nothing is kept of what it writes."""

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self.found: dict[int, Any] = {}
        self._closures: set[int] = set()

    def persistent_id(self, value: Any) -> Any:
        """None to look inside a value, and else what stands in for it."""
        if type(value) in (int, str, tuple, list, dict, slice):
            return None
        if isinstance(value, np.ndarray | types.ModuleType):
            return 0
        is_code = isinstance(value, types.FunctionType | type)
        if is_users(value if is_code else type(value)) or _is_xarrays_map_blocks(value):
            self.found[id(value)] = value
            return 0
        if isinstance(value, types.FunctionType) and id(value) not in self._closures:
            self._closures.add(id(value))
            return [enclosed_values(value), value.__defaults__]  # a library may have wrapped the user's
        if is_code:
            return 0
        inner = python_function_in(value)
        return None if inner is None else [inner]


def _is_xarrays_map_blocks(value: Any) -> bool:
    """It names its tasks with no look at the function, which may be a library's with the user's settings."""
    return isinstance(value, types.FunctionType) and value.__module__ == "xarray.core.parallel"
