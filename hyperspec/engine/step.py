"""The step mechanism: one decorated function is a function, an accessor method and a recipe entry."""

import functools
import glob
import importlib
import os
from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any, Concatenate, ParamSpec

import xarray as xr

from hyperspec.engine.parameters import checked_arguments, parameter_hints, with_paths
from hyperspec.errors import HyperspecError, require, suggest
from hyperspec.model import SPECTRAL_AXES, as_dataset, find_spectral_dim
from hyperspec.provenance import extended_history, input_paths
from hyperspec.steps import SUBJECTS

P = ParamSpec("P")
Step = Callable[..., xr.Dataset]

_steps: dict[str, Step] = {}


def step(
    function: Callable[Concatenate[xr.Dataset, P], xr.Dataset],
) -> Callable[Concatenate[xr.Dataset | xr.DataArray, P], xr.Dataset]:
    """Register `function(ds, *, parameters) -> Dataset` as a step.

    The step is then also `ds.hs.<name>(...)` and `use = "<name>"` in a recipe. It takes a DataArray as well,
    has its arguments checked against the annotations (a path becomes the dataset that one asks for), and is
    recorded in the dataset's history.
    """
    name = function.__name__
    if not _is_built_in(function):
        taken = all_steps(plugins=False).get(name)
        require(
            taken is None or not _is_built_in(taken),
            f"{name!r} is one of hyperspec's own steps. Give yours another name.",
        )

    @functools.wraps(function)
    def run_step(ds: xr.Dataset | xr.DataArray, *args: Any, **kwargs: Any) -> xr.Dataset:
        ds = as_dataset(ds)
        parameters = checked_arguments(function, name, args, kwargs)
        try:
            result = function(ds.copy(deep=False), **parameters)  # type: ignore[call-arg,arg-type]
        except HyperspecError as error:
            if not str(error).startswith(name):
                error.args = (f"{name}: {error}",)
            raise
        result = recorded(as_dataset(result), ds, name, parameters)
        if opened := _paths_among(function, parameters):
            result.encoding["files"] = sorted({*result.encoding.get("files", ()), *opened})
        return result

    _steps[name] = run_step
    return run_step  # type: ignore[return-value]


def recorded(result: xr.Dataset, source: xr.Dataset, name: str, parameters: dict[str, Any]) -> xr.Dataset:
    """`result` with the history and origin of `source`, and this call appended."""
    result = result.copy(deep=False)
    result.attrs = {
        **source.attrs,
        **result.attrs,
        "history": extended_history(source.attrs, name, parameters),
    }
    result.encoding = dict(source.encoding)
    used = [
        str(path)
        for value in parameters.values()
        if isinstance(value, xr.Dataset | xr.DataArray)
        for path in input_paths(value)
    ]
    if used:
        result.encoding["files"] = sorted({*source.encoding.get("files", ()), *used})
    if "signal" in source and "signal" in result:
        dim, signal = find_spectral_dim(source["signal"]), result["signal"]
        if dim in signal.dims and (dim not in SPECTRAL_AXES or find_spectral_dim(signal) is None):
            result["signal"] = signal.assign_attrs({"spectral_dim": dim, **signal.attrs})
    return result


def _paths_among(function: Callable[..., Any], parameters: dict[str, Any]) -> list[str]:
    """The files that a step has opened by itself. They are part of the input, and never written to."""
    found: list[str] = []

    def note(path: str) -> str:
        expanded = os.path.expanduser(path)
        found.extend(map(os.path.abspath, [expanded] if os.path.exists(expanded) else glob.glob(expanded)))
        return path

    for key, hint in parameter_hints(function).items():
        with_paths(hint, parameters.get(key), note)
    return found


def find_step(name: str) -> Step:
    """The step of this name. A name is only ever looked up: nothing that it spells is imported."""
    for subject in SUBJECTS:
        if name in _steps:
            break
        importlib.import_module(subject)
    if name not in _steps and name not in all_steps():
        raise HyperspecError(f"There is no step {name!r}. {suggest(name, _steps)}")
    return _steps[name]


def all_steps(plugins: bool = True) -> dict[str, Step]:
    """Every step by name, including those of packages with a `hyperspec.steps` entry point."""
    for subject in SUBJECTS:
        importlib.import_module(subject)
    if plugins:
        for entry in entry_points(group="hyperspec.steps"):
            entry.load()
    return dict(_steps)


def foreign_modules() -> set[str]:
    """The modules that have added steps to ours."""
    return {function.__module__ for function in _steps.values() if not _is_built_in(function)}


def _is_built_in(function: Callable[..., Any]) -> bool:
    return function.__module__.startswith("hyperspec.")
