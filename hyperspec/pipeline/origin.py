"""How a dataset was made, as far as it says so itself."""

import contextlib
import json
import os
from typing import Any

import xarray as xr

from hyperspec.errors import HyperspecError
from hyperspec.pipeline.recipe import Recipe
from hyperspec.provenance import INPUT_PATHS, as_json, history, is_url, origin_of
from hyperspec.steps.arguments import open_argument, parameter_hints, paths_in
from hyperspec.steps.registry import find_step


def stored_table(ds: xr.Dataset, key: str) -> dict[str, Any]:
    """A table that `save` noted. Other programs' files have none, and an edited one may be damaged."""
    try:
        table = json.loads(ds.attrs[key])
    except (KeyError, TypeError, ValueError):
        return {}
    return table if isinstance(table, dict) else {}


def recipe_of(ds: xr.Dataset) -> Recipe:
    """The steps so far, and the options with which their input was opened."""
    stored = stored_table(ds, "hyperspec_recipe")
    # The history of a stored result begins at that result's own input. That of raw data begins here.
    options = stored.get("input") if stored.get("step") else origin_of(ds).get("input", {}).get("options")
    return Recipe(history(ds), dict(options or {}))


def with_known_paths(recipe: Recipe) -> Recipe:
    """A history only describes a dataset that a step was given open, and released stores do so for paths too.

    This puts the path back, if the file there still holds the same data.
    """
    steps = [{key: _with_paths_restored(value) for key, value in entry.items()} for entry in recipe.steps]
    return Recipe(steps, recipe.input, recipe.keep)


def describe_missing_paths(recipe: Recipe) -> str:
    """What the user must still fill in, in words: data that was given in memory, and relative paths."""
    keys = [f"input.{key}" for key in recipe.input if _is_missing(recipe.input[key], key in INPUT_PATHS)]
    for entry in recipe.steps:
        hints = {}
        with contextlib.suppress(HyperspecError):  # a step that is not installed
            hints = parameter_hints(find_step(entry["use"]))
        for key, value in entry.items():
            if _is_missing(value, bool(paths_in(hints.get(key), value))):
                keys.append(f"{entry['use']}.{key}")
    return f"Before you run the recipe, put a path or a number in place of {', '.join(keys)}." if keys else ""


def _is_missing(value: Any, holds_paths: bool) -> bool:
    if isinstance(value, dict):
        return "token" in value or any(_is_missing(item, holds_paths) for item in value.values())
    if isinstance(value, list):
        return any(_is_missing(item, holds_paths) for item in value)
    # Released stores kept a path as it was typed, which leads from a folder that they do not name.
    return holds_paths and isinstance(value, str) and not is_url(value) and not os.path.isabs(value)


def _with_paths_restored(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_paths_restored(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "token" in value:
        return value["source"] if _still_holds(value) else value
    return {key: _with_paths_restored(item) for key, item in value.items()}


def _still_holds(description: dict[str, Any]) -> bool:
    """Whether the file that a dataset came from gives that very dataset."""
    source = description.get("source")
    if not isinstance(source, str) or is_url(source):  # a look at a file must not reach out to an address
        return False
    for kind in (xr.Dataset, xr.DataArray):
        with contextlib.suppress(HyperspecError):
            if as_json(open_argument(source, kind)) == description:
                return True
    return False
