"""Find the user's own functions in a Dask graph."""

import os
import pickle
import types
from typing import Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph

from hyperspec.store.users_code import UsersCode, enclosed_values, examine, is_users, python_function_in


def users_code_in(graph: HighLevelGraph) -> UsersCode:
    """The user's functions and objects in a graph, with the text beside them, which may name their files."""
    values: list[Any] = []
    # The names of layers differ with their content, and sets have no order, so neither may count.
    for layer in graph.layers.values():
        with open(os.devnull, "wb") as nowhere:
            search = _Search(nowhere)
            try:
                search.dump(layer)
            except Exception:  # an object may refuse to be pickled in any way that it likes
                return UsersCode(
                    {}, ["a task holds an object that cannot be compared with its earlier state"]
                )
        if search.found:
            values += [*search.found.values(), *sorted(filter(os.path.exists, search.texts))]
    return examine(values)


class _Search(pickle.Pickler):
    """Pickling visits every object that a task holds. Nothing is kept of what it writes."""

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self.found: dict[int, Any] = {}
        self.texts: set[str] = set()
        self._closures: set[int] = set()

    def persistent_id(self, value: Any) -> Any:
        """None to look inside a value, and else what stands in for it."""
        if type(value) in (int, tuple, list, dict, slice):
            return None
        if isinstance(value, str | os.PathLike):
            self.texts.add(os.path.expanduser(os.fsdecode(value)))
            return 0
        if isinstance(value, np.ndarray | types.ModuleType):
            return 0
        is_code = isinstance(value, types.FunctionType | type)
        if is_users(value if is_code else type(value)):
            self.found[id(value)] = value
            return 0
        if isinstance(value, types.FunctionType) and id(value) not in self._closures:
            self._closures.add(id(value))
            return [enclosed_values(value), value.__defaults__]  # a library may have wrapped the user's
        if is_code:
            return 0
        inner = python_function_in(value)
        return None if inner is None else [inner]
