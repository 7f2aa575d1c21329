"""Run a recipe from an input to an output."""

import dataclasses
import os
import time
from collections.abc import Mapping
from typing import Any

import xarray as xr

from hyperspec.curves.normalized import STATUS, VARIABLES, succeeded
from hyperspec.engine import compute
from hyperspec.engine.graph import is_lazy
from hyperspec.io.downloads import temporary_downloads
from hyperspec.io.opening import open_dataset
from hyperspec.io.saving import output_suffix, write_result
from hyperspec.pipeline.job import job_of_recipe
from hyperspec.pipeline.recipe import Recipe, load_recipe
from hyperspec.places import Location, Place
from hyperspec.provenance import input_paths, is_url, without_credentials
from hyperspec.store import settle
from hyperspec.store.destination import Destination, claim_output
from hyperspec.store.identity import Job, files_behind, files_to_read
from hyperspec.store.output import protect_inputs
from hyperspec.store.writing import Tally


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
    start = time.perf_counter()
    recipe = load_and_check(recipe)
    target = output_place(output, recipe, source, storage_options)
    inputs = [source] if isinstance(source, str | os.PathLike) else []
    # The claim comes first, so that a taken output is refused before a slow input is opened.
    with claim_output(target, overwrite, inputs) as destination, temporary_downloads():
        output_suffix(output)
        ds = open_dataset(source, **recipe.input)
        summary = run_into(destination, recipe, ds, job_of_recipe(recipe, ds))
    return dataclasses.replace(summary, seconds=time.perf_counter() - start)


def run_opened(recipe: Recipe, ds: xr.Dataset, output: Location, overwrite: bool) -> Summary:
    """As `run`, on a dataset that is open already."""
    with claim_output(output, overwrite, input_paths(ds)) as destination:
        return run_into(destination, recipe, ds, job_of_recipe(recipe, ds))


def run_into(
    destination: Destination, recipe: Recipe, ds: xr.Dataset, job: Job, attrs: Mapping[str, Any] | None = None
) -> Summary:
    """Apply a recipe to a dataset as `open_dataset` returned it, and write the result with more `attrs`."""
    start = time.perf_counter()
    protect_inputs(destination.path, input_paths(ds))
    destination.workspace.begin_run(job)
    destination.workspace.watch_inputs(files_to_read(ds))
    if is_lazy(ds):
        destination.workspace.check_cluster()  # before any step learns, or plans by the workers' memory
    everything = Recipe(recipe.steps).apply(ds)
    result = recipe.keep_results(everything).assign_attrs(attrs or {})
    protect_inputs(destination.path, files_behind(result))  # the steps may have opened more
    _check_normalization(everything, result)
    tallies = write_result(result, destination)
    variables = {str(name): array.variable for name, array in result.data_vars.items()}
    seconds = time.perf_counter() - start
    return Summary(without_credentials(str(destination.path)), tallies, seconds, variables)


def _check_normalization(everything: xr.Dataset, kept: xr.Dataset) -> None:
    """Computing the status is what warns of a failed normalisation, so it is computed even if not kept."""
    if STATUS not in everything or STATUS in kept:
        return
    if any(name in VARIABLES or succeeded(everything, name) is not None for name in kept.data_vars):
        compute([settle(everything[STATUS].max().to_dataset())], "checking the normalisation")


def load_and_check(recipe: Recipe | str | os.PathLike[str]) -> Recipe:
    """A recipe, read if it is a path, whose steps and arguments are sound."""
    recipe = recipe if isinstance(recipe, Recipe) else load_recipe(recipe)
    recipe.check()
    return recipe


def output_place(
    output: str | os.PathLike[str], recipe: Recipe, source: Any, options: Mapping[str, Any] | None
) -> Location:
    """An output in the input's bucket is reached as the input is, unless it has options of its own."""
    if not is_url(output):
        return output
    same_bucket = is_url(source) and source.split("/")[:3] == str(output).split("/")[:3]
    if options is None and same_bucket:
        options = recipe.input.get("storage_options")
    return Place.at(output, options)
