"""What identifies the run of a recipe, so that another attempt can recognise it."""

import glob
import inspect
import os
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from hyperspec.pipeline.recipe import Recipe
from hyperspec.places import Place
from hyperspec.provenance import as_json, input_paths, is_url, origin_of
from hyperspec.steps.registry import find_step
from hyperspec.store.digests import file_digest
from hyperspec.store.identity import Job, inputs_of, outermost
from hyperspec.store.users_code import examine, foreign_steps

_LABELS = ("use", "name", "storage_options")  # keys whose values name no file
_DATA = (str, int, float, os.PathLike, np.ndarray, np.generic, xr.Dataset, xr.DataArray, type(None))


def job_of_recipe(recipe: Recipe, ds: xr.Dataset) -> Job:
    """The job of applying a recipe to a dataset as `open_dataset` returned it."""
    opened_with = origin_of(ds).get("input")
    arguments = list(_leaves(recipe.steps))
    steps = [inspect.unwrap(find_step(entry["use"])) for entry in recipe.steps]
    # JSON knows functions and other objects by their names alone, so their content is added.
    users_objects = [function for function in steps if function.__name__ in foreign_steps]
    users_objects += [value for value in arguments if not isinstance(value, _DATA)]
    settings = [*as_json([opened_with, recipe.steps, recipe.keep]), *map(_content_of, users_objects)]

    options = recipe.input.get("storage_options")
    remote = [place for url in filter(is_url, _leaves(opened_with)) for place in _named_by(url, options)]
    named = [place for value in arguments for place in _named_by(value)]
    read, _ = inputs_of(ds)
    # Any text may name a file that the user's steps read.
    texts = [value for value in arguments if isinstance(value, str | os.PathLike)]
    code = examine([*users_objects, *texts] if users_objects else [])
    return Job(settings, outermost([*named, *remote, *read]), code)


def _leaves(value: Any) -> Iterator[Any]:
    """Each single value in lists and tables, but for the labels."""
    if isinstance(value, Mapping) and not isinstance(value, xr.Dataset):
        value = [item for key, item in value.items() if key not in _LABELS]
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def _named_by(value: Any, options: Mapping[str, Any] | None = None) -> list[Place]:
    """The files that may be opened for an argument."""
    if isinstance(value, xr.Dataset | xr.DataArray):
        return [Place.at(path) for path in input_paths(value)]
    if is_url(value):
        place = Place.at(value, options)
        is_pattern = value.startswith("s3://") and glob.has_magic(value)
        return [Place(match, place.options) for match in place.matches()] if is_pattern else [place]
    if isinstance(value, str | os.PathLike) and (path := os.path.expanduser(value)):
        return [Place.at(match) for match in ([path] if os.path.exists(path) else glob.glob(path))]
    return []


def _content_of(value: Any) -> list[str]:
    """Dask's token holds the code of a lambda or a script's function, but only the name of a module's."""
    name = getattr(value, "__module__", None) or "__main__"
    path = None if name == "__main__" else getattr(sys.modules.get(name), "__file__", None)
    return [tokenize(value), file_digest(path or "")]
