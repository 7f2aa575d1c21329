"""Check and convert a step's arguments by its type annotations, the same for Python and for recipes."""

import collections.abc
import functools
import inspect
import math
import numbers
import os
import re
import types
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, NotRequired, ParamSpec, Required, TypeVar

import numpy as np
import xarray as xr

from hyperspec import io
from hyperspec.errors import HyperspecError, require, suggest, warn
from hyperspec.model import signal_of

P = ParamSpec("P")
R = TypeVar("R")

_LISTS = (list, collections.abc.Sequence)
_TABLES = (dict, collections.abc.Mapping)
_UNIONS = (typing.Union, types.UnionType)
_WRAPPERS = (Annotated, Required, NotRequired)
_NOUNS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    type(None): "None",
    np.ndarray: "an array of numbers",
    xr.Dataset: "a dataset or its path",
    xr.DataArray: "a DataArray or a path",
}


class _MismatchError(Exception):
    """The value is not of the annotated type."""


def also_accepts(**aliases: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Give parameters a second name: `@also_accepts(tol="tolerance")`, below `@step` if there is one.

    The signature, the app's forms and the history know the parameter's own name alone.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> R:
            return function(*args, **with_own_names(call, kwargs, by_position=len(args) - 1))

        call.aliases = aliases  # type: ignore[attr-defined]
        summary, _, details = inspect.cleandoc(function.__doc__ or "").partition("\n\n")
        notes = " ".join(f"`{alias}` is another name for `{own}`." for alias, own in aliases.items())
        call.__doc__ = "\n\n".join(filter(None, [summary, notes, details]))
        return call

    return decorate


def with_own_names(
    function: Callable[..., Any], kwargs: Mapping[str, Any], by_position: int = 0
) -> dict[str, Any]:
    """`kwargs` with no second names. `by_position` counts the other arguments after the dataset."""
    aliases = getattr(function, "aliases", {})
    for alias in aliases.keys() & kwargs.keys():
        given = [*list(inspect.signature(function).parameters)[1 : by_position + 1], *kwargs]
        require(
            aliases[alias] not in given,
            f"{function.__name__}: {alias} is another name for {aliases[alias]}. Give only one of them.",
        )
    return {aliases.get(key, key): value for key, value in kwargs.items()}


def parameter_hints(function: Callable[..., Any]) -> dict[str, Any]:
    """The annotation of each parameter."""
    try:
        return typing.get_type_hints(inspect.unwrap(function))
    except NameError:  # a user's annotation names something that is not importable here
        return {}


def name_arguments(
    function: Callable[..., Any], name: str, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> dict[str, Any]:
    """The arguments after the dataset by name, as they were given."""
    declared = list(inspect.signature(function).parameters.values())[1:]
    positional = [p.name for p in declared if p.kind is p.POSITIONAL_OR_KEYWORD]
    require(
        len(args) <= len(positional),
        f"{name} takes {len(positional)} arguments by position. Give the others by name.",
    )
    return dict(zip(positional, args, strict=False)) | with_own_names(function, kwargs, len(args))


def check_arguments(
    function: Callable[..., Any], name: str, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> dict[str, Any]:
    """Every parameter after the dataset, converted or at its default. Reports all mistakes at once."""
    declared = list(inspect.signature(function).parameters.values())[1:]
    named = {p.name: p for p in declared if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    open_ended = any(p.kind is p.VAR_KEYWORD for p in declared)
    given = name_arguments(function, name, args, kwargs)
    problems = [f"{key} is given twice." for key in list(given)[: len(args)] if key in kwargs]
    unknown = {key: value for key, value in given.items() if key not in named}
    if not open_ended:
        problems += [f"there is no parameter {key!r}. {suggest(key, named)}" for key in unknown]
    hints, values = parameter_hints(function), {}
    for key, parameter in named.items():
        if key not in given:
            values[key] = parameter.default
            if parameter.default is parameter.empty:
                problems.append(f"the parameter {key!r} is missing.")
            continue
        try:
            values[key] = _convert(given[key], hints.get(key, Any))
        except _MismatchError:
            problems.append(f"{key} must be {_describe_type(hints[key])}, not {_describe_value(given[key])}.")
        except HyperspecError as error:
            problems.append(f"{key}: {error}")
    if problems:
        raise HyperspecError(f"{name}: " + " Also, ".join(problems))
    return values | unknown


def takes_path(hint: Any, value: Any) -> bool:
    """Whether `value` would be opened as a file for a parameter with this annotation."""
    options = typing.get_args(hint) if typing.get_origin(hint) in _UNIONS else (hint,)
    if not isinstance(value, str) or not {xr.Dataset, xr.DataArray} & set(options):
        return False
    return not any(typing.get_origin(o) is Literal and value in typing.get_args(o) for o in options)


def with_paths(hint: Any, value: Any, change: Callable[[str], str]) -> Any:
    """An argument with `change` applied to each path in it, also inside a list or a table."""
    if isinstance(value, list | tuple):
        return [with_paths(hint, item, change) for item in value]
    if isinstance(value, dict):
        return {key: with_paths(hint, item, change) for key, item in value.items()}
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    return change(value) if takes_path(hint, value) else value


def paths_in(hint: Any, value: Any) -> list[str]:
    """The paths in an argument with this annotation."""
    found: list[str] = []

    def note(path: str) -> str:
        found.append(path)
        return path

    with_paths(hint, value, note)
    return found


def _convert(value: Any, hint: Any) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is Annotated and arguments[-1] is str:  # a label, in whatever form it was given
        return _as_label(value)
    if origin in _WRAPPERS:
        return _convert(value, arguments[0])
    if typing.is_typeddict(hint):
        return _convert_table(value, hint)
    if origin in _UNIONS:
        # Opening a path comes last, so that a keyword such as "auto" is never taken for a file.
        for option in sorted(arguments, key=lambda option: option in (xr.Dataset, xr.DataArray)):
            try:
                return _convert(value, option)
            except _MismatchError:
                continue
        raise _MismatchError
    if origin is Literal:
        if isinstance(value, str | numbers.Real) and value in arguments:
            return arguments[arguments.index(value)]
        raise _MismatchError
    if origin is tuple or origin in _LISTS:
        return _convert_items(value, origin, arguments)
    if origin in _TABLES:
        if not isinstance(value, Mapping):
            raise _MismatchError
        return {key: _convert(item, arguments[1] if arguments else Any) for key, item in value.items()}
    return _convert_single(value, hint) if hint in _NOUNS else value


def _convert_items(value: Any, origin: Any, arguments: tuple[Any, ...]) -> Any:
    if isinstance(value, slice) and value.step is None and arguments == (float, float):
        value = (value.start, value.stop)  # a window as xarray's `sel` writes it
    if not isinstance(value, list | tuple | range | np.ndarray) or getattr(value, "ndim", 1) == 0:
        raise _MismatchError
    if origin is tuple and arguments and arguments[-1] is not Ellipsis:
        if len(value) != len(arguments):
            raise _MismatchError
        return tuple(map(_convert, value, arguments))
    hint = arguments[0] if arguments else Any
    if typing.is_typeddict(hint):
        items = [_convert_table(item, hint, place) for place, item in enumerate(value, 1)]
    else:
        items = [_convert(item, hint) for item in value]
    return tuple(items) if origin is tuple else items


def _as_label(value: Any) -> str:
    if value is None:
        raise _MismatchError
    return str(value)


def _convert_table(value: Any, hint: Any, place: int | None = None) -> Any:
    """Our own tables must be right. A user's step knows what it can take, so a misfit only warns."""
    if hint.__module__.startswith("hyperspec.") or not isinstance(value, Mapping):
        return _check_table(value, hint, place)
    try:
        return _check_table(value, hint, place)
    except HyperspecError as error:
        warn(f"{error} It is passed to the step as it is.")
        return value


def _check_table(value: Any, hint: Any, place: int | None) -> dict[str, Any]:
    """A table with the keys of a TypedDict, whose name in lower case is what messages call it."""
    if not isinstance(value, Mapping):
        raise _MismatchError
    hints, subject = _key_hints(hint), _describe_table(value, hint, place)
    table = {}
    for key, item in value.items():
        require(key in hints, f"{subject} has the unknown key {key!r}. {suggest(key, hints)}")
        try:
            table[key] = _convert(_without_arrays(item, hints[key]), hints[key])
        except _MismatchError:
            require(  # None stands for a key that is left out, as it does in a recipe
                item is None,
                f"{key} of {subject} must be {_describe_type(hints[key])}, not {_describe_value(item)}.",
            )
        except HyperspecError as error:
            raise HyperspecError(f"in {key} of {subject}, {error}") from None
    missing = sorted(hint.__required_keys__ - table.keys())
    require(not missing, f"{subject} needs the key {' and the key '.join(map(repr, missing))}.")
    return table


@functools.cache
def _key_hints(table: Any) -> dict[str, Any]:
    try:
        return typing.get_type_hints(table, include_extras=True)
    except NameError:  # as in `parameter_hints`
        return dict.fromkeys(table.__annotations__, Any)


def _without_arrays(value: Any, hint: Any) -> Any:
    """Numbers that were computed from the data, such as two quantiles, count as plain ones in a table."""
    is_array = hasattr(value, "__array__") and not isinstance(value, xr.Dataset)
    return np.asarray(value).tolist() if is_array and not _admits_arrays(hint) else value


def _admits_arrays(hint: Any) -> bool:
    return hint in (Any, np.ndarray, xr.DataArray, xr.Dataset) or any(
        map(_admits_arrays, typing.get_args(hint))
    )


def _convert_single(value: Any, hint: Any) -> Any:
    if hint in (xr.Dataset, xr.DataArray) and isinstance(value, str | os.PathLike):
        return open_argument(value, hint)
    if hint is xr.Dataset and isinstance(value, xr.DataArray):
        return value.to_dataset(name="signal")
    if hint is xr.DataArray and isinstance(value, xr.Dataset):
        return _signal_with_origin(value)
    if hint is np.ndarray and isinstance(value, list | tuple):
        try:
            return np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise _MismatchError from None
    if hint in (bool, int, float, str) and getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if hint in (int, float):
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
            raise _MismatchError
        if hint is int and not float(value).is_integer():
            raise _MismatchError
        return hint(value)
    if not isinstance(value, hint):
        raise _MismatchError
    return value


def open_argument(path: str | os.PathLike[str], hint: Any) -> xr.Dataset | xr.DataArray:
    """The file as a parameter with the annotation `hint` gets it."""
    ds = io.open_dataset(path)
    return ds if hint is xr.Dataset else _signal_with_origin(ds)


def _signal_with_origin(ds: xr.Dataset) -> xr.DataArray:
    only = ds[next(iter(ds))] if len(ds) == 1 else signal_of(ds)
    array = only.copy(deep=False)
    array.encoding = dict(ds.encoding)
    return array


def _describe_type(hint: Any) -> str:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is Annotated and isinstance(arguments[1], str):
        return arguments[1]
    if origin in _WRAPPERS:
        return _describe_type(arguments[0])
    if typing.is_typeddict(hint):
        return "a table"
    if origin in _UNIONS:
        return " or ".join(dict.fromkeys(map(_describe_type, arguments)))
    if origin is Literal:
        return " or ".join(map(repr, arguments))
    if origin is tuple and arguments == (float, float):
        return "a pair of numbers"
    if origin is tuple and arguments and arguments[-1] is not Ellipsis:
        return f"a list of {len(arguments)} ({', '.join(map(_describe_type, arguments))})"
    if origin is tuple or origin in _LISTS:
        return f"a list (each item {_describe_type(arguments[0])})" if arguments else "a list"
    if origin in _TABLES:
        return f"a table (each value {_describe_type(arguments[1])})" if arguments else "a table"
    return _NOUNS.get(hint, "anything")


def _describe_table(table: Mapping[str, Any], hint: Any, place: int | None) -> str:
    noun = re.sub("(?<=.)(?=[A-Z])", " ", hint.__name__.strip("_")).lower()
    if isinstance(table.get("name"), str | int):
        return f"the {noun} {table['name']!r}"
    return f"the {noun}" if place is None else f"the {noun} at place {place}"


def _describe_value(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 80 and "\n" not in text else f"this {type(value).__name__}"
