"""One recipe over many inputs: a store for each, and a table of how they went."""

import collections
import contextlib
import contextvars
import functools
import glob
import os
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd

from hyperspec.engine.claims import OutputInUseError
from hyperspec.engine.cluster import ClusterError, active_client, wait_for_worker
from hyperspec.engine.figures import key_figures
from hyperspec.engine.identity import Job
from hyperspec.engine.notes import noted_warnings
from hyperspec.engine.output import writing
from hyperspec.engine.places import Place
from hyperspec.engine.progress import reporting_to
from hyperspec.engine.reading import is_whole_store, open_store
from hyperspec.engine.recipe import Recipe
from hyperspec.engine.run import checked_recipe, output_place, run_opened
from hyperspec.errors import HyperspecError, require, warn
from hyperspec.provenance import input_paths, is_url, without_credentials

SUMMARY_NAME = "summary.csv"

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

    A store that this recipe has already made from the same input is skipped. Any other store of that name is
    replaced only with `overwrite`. An input that fails does not stop the rest. In the recipe's `[input]`,
    `{stem}` stands for the input's name without its suffix, and `{folder}` for the folder that it lies in.

    Returns the table that it writes as `summary.csv`: a row for each input, whose `status` is "done",
    "skipped", "running elsewhere" or "failed". `on_result` is called with each row when it is known.
    """
    from hyperspec.io.downloads import temporary_downloads

    recipe = checked_recipe(recipe)
    out = Place.at(folder, storage_options)
    inputs = _without_references(_expanded(sources, recipe, out), recipe)
    require(not os.path.isfile(out.path), f"{out} is a file. Give a folder for the results.")
    options = getattr(output_place(folder, recipe, inputs[0], storage_options), "options", None)
    out = Place.at(folder, options)
    stopping = threading.Event()

    def one(source: str, name: str) -> Row:
        with temporary_downloads(), noted_warnings() as notes:
            row = _attempt(recipe, source, out / name, overwrite)
        row["message"] = row["message"] or without_credentials(" ".join(dict.fromkeys(notes)))
        if on_result is not None:
            on_result(row)
        return row

    def one_of_several(source: str, name: str) -> Row:
        def stop_if_asked(label: str, share: float) -> None:
            if stopping.is_set():
                raise KeyboardInterrupt

        with reporting_to(stop_if_asked):
            return one(source, name)

    pairs = list(zip(inputs, _output_names(inputs), strict=True))
    if (at_once := min(_at_once(), len(pairs))) == 1:
        rows = [one(*pair) for pair in pairs]
    else:
        with noted_warnings(), contextlib.ExitStack() as stack:
            # The threads undo each other's filters.
            warnings.filterwarnings(
                "ignore", "Consolidated metadata|Failed to open Zarr store with consolidated"
            )
            pool = ThreadPoolExecutor(at_once)
            stack.callback(pool.shutdown, cancel_futures=True)
            stack.callback(stopping.set)
            tasks = [functools.partial(one_of_several, *pair) for pair in pairs]
            futures = [pool.submit(contextvars.copy_context().run, task) for task in tasks]
            rows = [future.result() for future in futures]
    table = pd.DataFrame(rows)
    _write_summary(table, out)
    return table


def _at_once() -> int:
    """One input does not fill a large cluster."""
    if (client := active_client()) is None:
        return 1
    wait_for_worker(client)
    threads = sum(client.nthreads().values())
    with contextlib.suppress(AttributeError, KeyError, TypeError):  # jobs that still wait in a queue
        threads = max(threads, len(client.cluster.plan) * threads // len(client.nthreads()))
    return min(max(threads // _THREADS_AN_INPUT, 1), _MOST_AT_ONCE)


def _expanded(sources: Any, recipe: Recipe, out: Place) -> list[str]:
    from hyperspec.io.sources import natural_key

    found = []
    for source in map(os.fspath, [sources] if isinstance(sources, str | os.PathLike) else sources):
        place = Place.at(source, recipe.input.get("storage_options"))
        if not glob.has_magic(source) or (not place.is_remote and place.exists()):
            found.append(place.path)
            continue
        require(matches := place.matches(), f"Nothing matches {place}. Check the pattern.")
        matches = [path for path in matches if not _may_be_result(path, out)]
        require(matches, f"All that matches {place} lies in the output folder. Choose another folder.")
        found += sorted(matches, key=natural_key)
    require(found, "The list of inputs is empty. Check the pattern that made it.")
    # A shell's pattern, too, may match what an earlier attempt has made.
    made = (out.path, (out / SUMMARY_NAME).path)
    return [path for path in dict.fromkeys(found) if path not in made] or found


def _may_be_result(path: str, out: Place) -> bool:
    if not path.startswith(prefix := (out / "").path):
        return path == out.path
    first = Path(path.removeprefix(prefix)).parts[:1]
    return not first or first[0] == SUMMARY_NAME or first[0].endswith((".zarr", ".partial"))


def _without_references(inputs: list[str], recipe: Recipe) -> list[str]:
    """A pattern often matches the flats too. Divided by themselves, they would pass for a result."""
    given = [recipe.input[key] for key in ("flat", "dark") if key in recipe.input]
    names = [name for item in given for name in (item if isinstance(item, list) else [item])]
    references = set()
    for name in {_filled(name, source) for name in names if isinstance(name, str) for source in inputs}:
        place = Place.at(name, recipe.input.get("storage_options"))
        references.update([place.path, *(place.matches() if glob.has_magic(name) else ())])
    scans = [source for source in inputs if source not in references]
    if not scans or scans == inputs:
        return inputs
    left_out = [Place.at(source).name for source in inputs if source in references]
    warn(f"These inputs are the recipe's flats or darks, and are left out: {', '.join(left_out)}.")
    return scans


def _output_names(inputs: list[str]) -> list[str]:
    """Each input's stem, with as much of its suffix and its folders as tells it from the others."""
    paths = [Path(without_credentials(source).partition("://")[2] or source) for source in inputs]
    names = [path.stem for path in paths]
    for depth in range(2, max(len(path.parts) for path in paths) + 2):
        groups = collections.defaultdict(list)
        for number, name in enumerate(names):
            groups[name.lower()].append(number)  # some file systems ignore case
        for group in (group for group in groups.values() if len(group) > 1):
            one_folder = len({paths[number].parent for number in group}) == 1
            for path, number in ((paths[number], number) for number in group):
                folders = [part.strip("/\\:") for part in path.parts[-depth:-1]]
                names[number] = path.name if one_folder else "_".join([*folders, path.stem])
    repeated = [name for name, count in collections.Counter(map(str.lower, names)).items() if count > 1]
    require(not repeated, f"Several inputs would be saved as {', '.join(repeated)}. Rename them.")
    return [f"{name}.zarr" for name in names]


def _attempt(recipe: Recipe, source: str, output: Place, overwrite: bool) -> Row:
    from hyperspec.io import open_dataset

    start = time.perf_counter()
    row: Row = {"input": without_credentials(source), "output": output.name, "status": "done", "message": ""}
    results: Row = {}
    try:
        ds = open_dataset(source, **{key: _filled(value, source) for key, value in recipe.input.items()})
        job = Job.of_recipe(recipe, ds).digest(strict=False)
        with writing(output, True, input_paths(ds)):  # first, or another job may finish it meanwhile
            exists = is_whole_store(output)
            if exists and open_store(output).attrs.get(_JOB_ATTR) == job:
                row["status"] = "skipped"
            else:
                require(
                    overwrite or not exists,
                    f"{output} was made from another recipe, input or version, or by a single run. "
                    "Replace it with --overwrite.",
                )
                run_opened(recipe, ds, output, overwrite, {_JOB_ATTR: job})
        results = key_figures(open_store(output))
    except OutputInUseError as error:
        row |= {"status": "running elsewhere", "message": str(error)}
    except ClusterError:
        raise  # every further input would fail in the same way
    except Exception as error:
        kind = "" if isinstance(error, HyperspecError) else f"{type(error).__name__}: "
        row |= {"status": "failed", "message": without_credentials(f"{kind}{error}")}
    return {**row, "seconds": round(time.perf_counter() - start, 2), **results}


def _filled(value: Any, source: str) -> Any:
    if isinstance(value, list):
        return [_filled(item, source) for item in value]
    if not isinstance(value, str):
        return value
    folder = source.rpartition("/")[0] if is_url(source) else os.path.dirname(source)
    return value.replace("{stem}", Path(source).stem).replace("{folder}", folder)


def _write_summary(table: pd.DataFrame, out: Place) -> None:
    from hyperspec.io.export.cells import cells_of, quoted

    cells = [[quoted(str(name)), *cells_of(column.to_numpy())] for name, column in table.items()]
    content = "".join(",".join(row) + "\n" for row in zip(*cells, strict=True)).encode("utf-8-sig")
    if out.is_remote:
        (out / SUMMARY_NAME).write(content)
        return
    new = out / f".{uuid.uuid4().hex}.csv"  # several jobs may share the folder
    new.write(content)
    os.replace(new.path, (out / SUMMARY_NAME).path)
