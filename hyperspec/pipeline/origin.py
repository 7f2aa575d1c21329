"""How a dataset was made, as far as it says so itself."""

import contextlib
import json
from typing import Any

import xarray as xr

from hyperspec.errors import HyperspecError
from hyperspec.pipeline.recipe import Recipe
from hyperspec.provenance import as_json, history, is_url
from hyperspec.steps.arguments import check_arguments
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
    options = stored.get("input") if stored else ds.encoding.get("input", {}).get("options")
    return Recipe(history(ds), dict(options or {}))


def with_known_paths(recipe: Recipe) -> Recipe:
    """A history only describes a dataset that a step was given open, and released stores do so for paths too.

    This puts the path back, if the file there still holds the same data.
    """
    steps = [dict(entry) for entry in recipe.steps]
    for entry in steps:
        use, given = entry["use"], {key: _as_paths(value) for key, value in entry.items() if key != "use"}
        for key in [key for key in given if given[key] != entry[key]]:
            with contextlib.suppress(HyperspecError):
                if as_json(check_arguments(find_step(use), use, (), given)[key]) == entry[key]:
                    entry[key] = given[key]
    return Recipe(steps, recipe.input, recipe.keep)


def describe_missing_paths(recipe: Recipe) -> str:
    """What the user must still fill in, in words: data that was given in memory."""
    tables = [{"use": "input", **recipe.input}, *recipe.steps]
    keys = [f"{table['use']}.{key}" for table in tables for key in table if _is_described(table[key])]
    return f"Before you run the recipe, put a path or a number in place of {', '.join(keys)}." if keys else ""


def _is_described(value: Any) -> bool:
    if isinstance(value, dict):
        return "token" in value or any(map(_is_described, value.values()))
    return isinstance(value, list) and any(map(_is_described, value))


def _as_paths(value: Any) -> Any:
    if isinstance(value, list):
        return [_as_paths(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "token" in value:  # looking at a file must not reach out to an address that it names
        return value["source"] if value.get("source") and not is_url(value["source"]) else value
    return {key: _as_paths(item) for key, item in value.items()}
