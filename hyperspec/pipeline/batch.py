"""One recipe over many inputs: a store for each, and a table of how they went."""

import contextlib
import contextvars
import dataclasses
import functools
import os
import threading
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pandas as pd

from hyperspec.engine.client import ClusterError, active_client, wait_for_worker
from hyperspec.engine.notes import collect_warnings
from hyperspec.engine.progress import reporting_to
from hyperspec.errors import HyperspecError, require, warn
from hyperspec.io.downloads import temporary_downloads
from hyperspec.io.opening import open_dataset
from hyperspec.pipeline.inputs import expand_inputs, fill_placeholders, output_names, without_references
from hyperspec.pipeline.job import job_of_recipe
from hyperspec.pipeline.recipe import Recipe
from hyperspec.pipeline.running import load_and_check, output_place, run_into
from hyperspec.pipeline.summary import key_figures, write_summary
from hyperspec.places import Place
from hyperspec.provenance import input_paths, without_credentials
from hyperspec.store.claims import OutputInUseError
from hyperspec.store.destination import claim_output
from hyperspec.store.opening import is_whole_store, open_store, root_attributes
from hyperspec.store.seal import read_seal

_JOB_ATTR = "hyperspec_job"
_THREADS_AN_INPUT = 8  # a stack has about twenty blocks
_MOST_AT_ONCE = 32

Row = dict[str, Any]


def run_many(
    recipe: Recipe | str | os.PathLike[str],
    sources: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    on_result: Callable[[Row], None] | None = None,
) -> pd.DataFrame:
    """Apply a recipe to each of `sources` (paths, URLs or globs), and save `<folder>/<name>.zarr` for each.

    A store that this recipe has already made from the same input is skipped, or made again if it has lost
    files. Any other store of that name is replaced only with `overwrite`. An input that fails does not stop
    the rest. In the recipe's `[input]`, `{stem}` stands for the input's name without its suffix, and
    `{folder}` for the folder that it lies in.

    Returns the table that it writes as `summary.csv`: a row for each input, whose `status` is "done",
    "skipped", "running elsewhere" or "failed". `on_result` is called with each row when it is known.
    """
    recipe = load_and_check(recipe)
    out = Place.at(folder, storage_options)
    inputs = without_references(expand_inputs(sources, recipe, out), recipe)
    require(not os.path.isfile(out.path), f"{out} is a file. Give a folder for the results.")
    out = Place.at(output_place(folder, recipe, inputs[0], storage_options))

    def run_one(source: str, name: str) -> Row:
        with temporary_downloads(), collect_warnings() as notes:
            row = _attempt(recipe, source, out / name, overwrite)
        row["message"] = row["message"] or without_credentials(" ".join(dict.fromkeys(notes)))
        if on_result is not None:
            on_result(row)
        return row

    runs = [functools.partial(run_one, *pair) for pair in zip(inputs, output_names(inputs), strict=True)]
    at_once = min(_at_once(), len(runs))
    table = pd.DataFrame([run() for run in runs] if at_once == 1 else _run_side_by_side(runs, at_once))
    write_summary(table, out)
    return table


def _run_side_by_side(runs: Sequence[Callable[[], Row]], at_once: int) -> list[Row]:
    """Each run gets a thread, which only waits for the cluster. Ctrl-C stops all at their next report."""
    stopping = threading.Event()

    def stop_if_asked(label: str, share: float) -> None:
        if stopping.is_set():
            raise KeyboardInterrupt

    def run_stoppably(run: Callable[[], Row]) -> Row:
        with reporting_to(stop_if_asked):
            return run()

    with collect_warnings():
        # Set once for all, since the threads undo each other's filters.
        warnings.filterwarnings("ignore", "Consolidated metadata|Failed to open Zarr store with consolidated")
        pool = ThreadPoolExecutor(at_once)
        try:
            futures = [pool.submit(contextvars.copy_context().run, run_stoppably, run) for run in runs]
            return [future.result() for future in futures]
        finally:
            stopping.set()
            pool.shutdown(cancel_futures=True)


def _at_once() -> int:
    """One input does not fill a large cluster."""
    if (client := active_client()) is None:
        return 1
    wait_for_worker(client)
    threads = sum(client.nthreads().values())
    with contextlib.suppress(AttributeError, KeyError, TypeError):  # jobs that still wait in a queue
        threads = max(threads, len(client.cluster.plan) * threads // len(client.nthreads()))
    return min(max(threads // _THREADS_AN_INPUT, 1), _MOST_AT_ONCE)


def _attempt(recipe: Recipe, source: str, output: Place, overwrite: bool) -> Row:
    """Run one input, and tell how it went. Only a failure of the cluster stops the batch."""
    start = time.perf_counter()
    row: Row = {"input": without_credentials(source), "output": output.name, "status": "done", "message": ""}
    results: Row = {}
    try:
        row["status"] = _run_unless_done(recipe, source, output, overwrite)
        results = key_figures(open_store(output))
    except OutputInUseError as error:
        row |= {"status": "running elsewhere", "message": str(error)}
    except ClusterError:
        raise  # every further input would fail in the same way
    except Exception as error:
        kind = "" if isinstance(error, HyperspecError) else f"{type(error).__name__}: "
        row |= {"status": "failed", "message": without_credentials(f"{kind}{error}")}
    return {**row, "seconds": round(time.perf_counter() - start, 2), **results}


def _run_unless_done(recipe: Recipe, source: str, output: Place, overwrite: bool) -> str:
    ds = open_dataset(
        source, **{key: fill_placeholders(value, source) for key, value in recipe.input.items()}
    )
    job = job_of_recipe(recipe, ds)
    digest = job.digest(strict=False)
    # Claimed before looking, or another batch might finish it meanwhile.
    with claim_output(output, True, input_paths(ds)) as destination:
        exists = is_whole_store(output) if output.is_remote else output.exists()
        if exists and _job_of(output, overwrite) == digest:
            if (seal := read_seal(output)) is None or not seal.has_lost_files():
                return "skipped"
            warn(f"{output} had lost files, and is made again.")
            overwrite = True
        require(
            overwrite or not exists,
            f"{output} was made from another recipe, input or version, or by a single run. "
            "Replace it with --overwrite.",
        )
        run_into(dataclasses.replace(destination, overwrite=overwrite), recipe, ds, job, {_JOB_ATTR: digest})
    return "done"


def _job_of(output: Place, overwrite: bool) -> object:
    """The job that made a store. Where that cannot be read, only `overwrite` lets the run go on."""
    try:
        return root_attributes(output).get(_JOB_ATTR)
    except HyperspecError:
        if overwrite:
            return None
        raise
