"""What a result takes from the user's own code: its functions, their globals, and the files that they name.

Dask knows a module's function by its name alone, and a source file may be newer than the code that runs. So
the functions are described as they are in memory.
"""

import copyreg
import dataclasses
import importlib
import importlib.util
import os
import re
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import Alias, DataNode, Task, TaskRef
from dask.tokenize import tokenize

from hyperspec.places import Place
from hyperspec.provenance import fingerprint, input_paths
from hyperspec.store.bytecode import Bytecode
from hyperspec.store.digests import digest, file_digest

foreign_steps: dict[str, Callable[..., Any]] = {}
"""The steps that were added to ours, as `@step` reports them. They count as the user's even if installed."""

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
_HASHED_BYTES = 2**20
_MOST_VALUES = 300_000
_PLAIN = (type(None), bool, int, float, complex, type(...), range)
_ARRAYS = (bytes, np.ndarray, np.generic, xr.Variable, xr.DataArray, xr.Dataset)
_ZARR_FILES = ("zarr.json", ".zgroup", ".zarray")
# Python's own notes on a class, which say nothing about what it does.
_CLASS_NOTES = re.compile(r"_abc_impl|__(dict|weakref|slotnames|annotations|firstlineno|dataclass_\w+)__")


@dataclasses.dataclass(frozen=True)
class UsersCode:
    """A digest of each function, global and file, by its name in words, and why these may not be all."""

    digests: dict[str, str] = dataclasses.field(default_factory=dict)
    doubts: list[str] = dataclasses.field(default_factory=list)
    files_read: list[str] = dataclasses.field(default_factory=list)
    """The files that must not change while it runs."""

    def changes_since(self, earlier: "UsersCode") -> list[str]:
        """What both know, and in another state."""
        shared = [name for name in self.digests if name in earlier.digests]
        return [f"{name} has changed" for name in shared if self.digests[name] != earlier.digests[name]]

    def reasons_against(self, earlier: "UsersCode") -> list[str]:
        """Why what the earlier code computed may not be what this one would. None, if it provably is."""
        differing = sorted(self.digests.keys() ^ earlier.digests.keys())
        reasons = self.changes_since(earlier) or [f"only one attempt used {name}" for name in differing]
        return reasons or self.doubts or earlier.doubts


def examine(values: Iterable[Any]) -> UsersCode:
    """All that these functions and other objects depend on. Text among them may name their files."""
    examination = _Examination()
    for value in values:
        examination.note("a function or one of its arguments", value)
    return examination.result()


def is_users(value: Any) -> bool:
    """Whether a function or a class is one that the user may edit."""
    if isinstance(value, types.FunctionType):  # `functools.wraps` changes its `__module__`
        return _is_users_module(value.__globals__.get("__name__"))
    return _is_users_module(getattr(value, "__module__", None))


def users_modules() -> dict[str, str]:
    """A digest of the file of each such module that is loaded, for code that is reached in no visible way."""
    paths = (_file_of(name) for name in list(sys.modules) if "main__" not in name and _is_users_module(name))
    return {path: file_digest(path) for path in paths if path}


def _is_users_module(name: object) -> bool:
    if not isinstance(name, str) or name not in sys.modules or name == "__main__":
        return True
    if name.partition(".")[0] == "hyperspec":
        return False
    if (path := _file_of(name)) is None:  # built in, or made by hand
        return name.partition(".")[0] not in sys.stdlib_module_names and "." not in name
    is_installed = path.startswith(_INSTALLED) or "-packages" in path
    return not is_installed or any(step.__module__ == name for step in foreign_steps.values())


def _file_of(module: str) -> str | None:
    path = getattr(sys.modules.get(module), "__dict__", {}).get("__file__")
    return path if isinstance(path, str) else None


class _Examination:
    """Walks from an object to all that it refers to. `describe` gives plain data that changes with them."""

    def __init__(self) -> None:
        self.descriptions: dict[str, list[str]] = {}
        self.doubts: list[str] = []
        self.texts: set[str] = set()
        self._bytecodes: list[tuple[str, Bytecode]] = []
        self._seen: dict[int, tuple[int, Any]] = {}  # which also keeps each id from being used again
        self._count = 0

    def note(self, name: str, value: Any, attributes: Iterable[str] | None = None) -> None:
        """Record a value under its name. Of a module, only the `attributes` count, if they are known."""
        try:
            if attributes is not None and isinstance(value, types.ModuleType):
                description = self._module(value, frozenset(attributes))
            else:
                description = self.describe(value)
        except Exception:  # an object may refuse to be taken apart in any way that it likes
            description = type(value).__name__
            self.doubts.append(f"{name} cannot be compared with its earlier state")
        self.descriptions.setdefault(name, []).append(digest(description))

    def result(self) -> UsersCode:
        digests = {name: digest(found) for name, found in self.descriptions.items()}
        paths = {
            os.path.abspath(os.path.expanduser(text)) for text in self.texts if text and "\0" not in text
        }
        files = sorted(filter(_is_file_or_store, paths))
        digests |= {f"the file {file}": _state_of_file(file) for file in files}
        # Where there are several functions, one may put a name together and pass it to another.
        reads = [(name, code.reads(len(self._bytecodes) == 1)) for name, code in self._bytecodes]
        names_folders = any(map(os.path.isdir, paths - set(files)))
        readers = [(name, all(places)) for name, places in reads if places]
        for name, knows_its_files in readers:
            if not knows_its_files or not files or names_folders:
                self.doubts.append(f"{name} reads files whose names cannot be told beforehand")
        only_reads = readers and not any(code.writes_files() for _, code in self._bytecodes)
        return UsersCode(digests, self.doubts, files if only_reads else [])

    def describe(self, value: Any) -> Any:
        self._count += 1
        if self._count > _MOST_VALUES:
            raise OverflowError
        if type(value) in _PLAIN:
            return repr(value)
        if isinstance(value, str | os.PathLike):
            self.texts.add(os.fsdecode(value))
            return [os.fsdecode(value)]
        if isinstance(value, xr.Dataset | xr.DataArray):
            self.texts.update(map(str, input_paths(value)))
        if isinstance(value, _ARRAYS):
            return tokenize(value)
        if type(value) in (tuple, frozenset, set):
            items = value if type(value) is tuple else sorted(value, key=repr)
            return [type(value).__name__, *map(self.describe, items)]
        if id(value) in self._seen:
            return self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value
        return self._compound(value)

    def _compound(self, value: Any) -> Any:
        if type(value) is list:
            return list(map(self.describe, value))
        if type(value) in (dict, types.MappingProxyType):
            return list(map(self.describe, value.items()))
        if isinstance(value, types.ModuleType):
            return self._module(value, None)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.CodeType):
            names = (value.co_names, value.co_varnames, value.co_argcount)
            return [repr(names), self.describe((value.co_code, value.co_exceptiontable, value.co_consts))]
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, Task):  # without what Dask caches in it
            return self.describe((value.func, value.args, value.kwargs))
        if isinstance(value, DataNode):
            return self.describe(value.value)
        if isinstance(value, Alias | TaskRef):
            return "another task"
        if isinstance(value, property):
            return self.describe((value.fget, value.fset))
        if isinstance(value, types.MethodType):
            return self.describe((value.__func__, value.__self__))
        if isinstance(value, types.MemberDescriptorType):
            return value.__name__
        if (inner := python_function_in(value)) is not None:
            return self.describe(inner)
        return self._object(value)

    def _object(self, value: Any) -> Any:
        """By the parts that pickle would take."""
        reduce = copyreg.dispatch_table.get(type(value))  # type: ignore[attr-defined]
        parts = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(parts, str):  # a compiled function, known by its name
            return [parts, self._origin(getattr(value, "__module__", None))]
        return [self.describe(list(part) if isinstance(part, Iterator) else part) for part in parts]

    def _origin(self, module: str | None) -> str:
        """The version of an installed module, or the digest of a compiled one of the user's."""
        if module is None or _is_users_module(module):
            return file_digest(_file_of(module or "") or "")
        package = sys.modules.get(module.partition(".")[0])
        version = (
            "" if package is None or module.startswith("hyperspec") else vars(package).get("__version__")
        )
        return f"{module} {version}"

    def _module(self, module: types.ModuleType, attributes: frozenset[str] | None) -> Any:
        if not _is_users_module(module.__name__):
            return self._origin(module.__name__)
        for name, value in sorted(vars(module).items()):
            if not name.startswith("__") and (attributes is None or name in attributes):
                # Without the name that led here, a circle of modules comes to an end.
                rest = None if attributes is None else attributes - {name}
                self.note(f"the global {module.__name__}.{name}", value, rest)
        return module.__name__

    def _class(self, cls: type) -> Any:
        if not is_users(cls):
            return [cls.__qualname__, self._origin(cls.__module__)]
        members = {name: member for name, member in vars(cls).items() if not _CLASS_NOTES.fullmatch(name)}
        self.note(f"the class {cls.__qualname__}", (cls.__bases__, members))
        return cls.__qualname__

    def _function(self, function: types.FunctionType) -> Any:
        module = function.__globals__.get("__name__")
        if not is_users(function):
            return [function.__qualname__, self._origin(module), self.describe(enclosed_values(function))]
        name = f"the function {function.__qualname__}"
        settings = (function.__defaults__, function.__kwdefaults__, vars(function), enclosed_values(function))
        self.note(name, (function.__code__, settings))
        self._bytecodes.append((name, code := Bytecode(function)))
        for used in code.global_names():
            if used in function.__globals__:
                self.note(f"the global {module}.{used}", function.__globals__[used], code.words)
        for imported, members in code.imports():
            try:
                target = importlib.util.resolve_name(imported, function.__globals__.get("__package__"))
                loaded = importlib.__import__(target, fromlist=members)
            except Exception:  # importing runs its code
                self.doubts.append(f"{name} imports {imported!r}, which cannot be loaded here")
            else:
                self.note(f"the module {target}", loaded, code.words)
        for used in sorted(code.words & foreign_steps.keys()):  # called as `ds.hs.<name>`
            self.describe(foreign_steps[used])
        self.doubts += [f"{name} uses {used}" for used in code.hidden_inputs()]
        return name


def python_function_in(value: Any) -> Any:
    """The function inside one of Numba's, a cached one, or a static, class or cached method. Else None."""
    kind = type(value)
    if kind.__module__.startswith("numba."):
        return getattr(value, "py_func", None) or getattr(value, "__wrapped__", None)
    if kind.__module__ == "functools" and kind.__name__ == "cached_property":
        return value.func
    return getattr(value, "__wrapped__", None) if kind.__module__ in ("functools", "builtins") else None


def enclosed_values(function: types.FunctionType) -> tuple[Any, ...]:
    """What a closure holds. A variable that is not set yet is left out."""
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:
            continue
    return tuple(values)


def _is_file_or_store(path: str) -> bool:
    return os.path.isfile(path) or any(os.path.isfile(os.path.join(path, name)) for name in _ZARR_FILES)


def _state_of_file(path: str) -> str:
    """By its content if it is small, and else by its size and time."""
    try:
        is_small = os.path.isfile(path) and os.path.getsize(path) <= _HASHED_BYTES
        if is_small:
            return fingerprint([Path(path)])
        return digest({name: stamp[:2] for name, stamp in Place(path).stamps().items()})
    except OSError:
        return "unreadable"
