"""Run a recipe from an input to an output."""

import dataclasses
import os
import time
from collections.abc import Mapping
from typing import Any

import xarray as xr

from hyperspec.engine.graph import is_lazy
from hyperspec.engine.identity import Job
from hyperspec.engine.output import Location, save_zarr, writing
from hyperspec.engine.places import Place
from hyperspec.engine.recipe import Recipe, load_recipe
from hyperspec.engine.store import Tally
from hyperspec.provenance import input_paths, is_url, without_credentials


@dataclasses.dataclass(frozen=True)
class Summary:
    """What a run wrote. For a Zarr store, `tallies` counts NaN in each variable, or true values in a mask."""

    output: str
    tallies: dict[str, Tally]
    seconds: float
    variables: dict[str, xr.Variable] = dataclasses.field(default_factory=dict, repr=False, compare=False)


def run(
    recipe: Recipe | str | os.PathLike[str],
    source: Any,
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Summary:
    """Open `source`, apply a recipe (or the path of one) and save the result, as `hyperspec run` does.

    After an interruption, the same call goes on from the finished parts. `storage_options` are those of an
    `s3://` output.
    """
    from hyperspec.io import open_dataset
    from hyperspec.io.downloads import temporary_downloads
    from hyperspec.io.saving import output_suffix

    start = time.perf_counter()
    recipe = checked_recipe(recipe)
    target = output_place(output, recipe, source, storage_options)
    inputs = [source] if isinstance(source, str | os.PathLike) else []
    with writing(target, overwrite, inputs), temporary_downloads():
        output_suffix(output)
        summary = run_opened(recipe, open_dataset(source, **recipe.input), target, overwrite)
    return dataclasses.replace(summary, seconds=time.perf_counter() - start)


def run_opened(
    recipe: Recipe, ds: xr.Dataset, output: Location, overwrite: bool, attrs: Mapping[str, Any] | None = None
) -> Summary:
    """Apply a recipe to a dataset as `open_dataset` returned it, and save the result with further `attrs`."""
    from hyperspec.io import save

    start = time.perf_counter()
    job = Job.of_recipe(recipe, ds)
    with writing(output, overwrite, input_paths(ds)) as workspace:
        workspace.job, workspace.keeps_parts = job, True
        if is_lazy(ds):
            workspace.check_cluster()  # before any step learns, or plans blocks by the workers' memory
        result = recipe.apply(ds).assign_attrs(attrs or {})
        tallies = {}
        if workspace.output.name.lower().endswith(".zarr"):
            tallies = save_zarr(result, output, overwrite)
        else:
            save(result, workspace.output.path, overwrite)
    variables = {str(name): array.variable for name, array in result.data_vars.items()}
    return Summary(without_credentials(str(output)), tallies, time.perf_counter() - start, variables)


def checked_recipe(recipe: Recipe | str | os.PathLike[str]) -> Recipe:
    recipe = recipe if isinstance(recipe, Recipe) else load_recipe(recipe)
    recipe.check()
    return recipe


def output_place(
    output: str | os.PathLike[str], recipe: Recipe, source: Any, options: Mapping[str, Any] | None
) -> Location:
    """An output in the input's bucket is reached as the input is, unless it has options of its own."""
    if not is_url(output):
        return output
    if options is None and is_url(source) and source.split("/")[:3] == str(output).split("/")[:3]:
        options = recipe.input.get("storage_options")
    return Place.at(output, options)
