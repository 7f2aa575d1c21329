"""What `init` and `auto` do with an X-ray microscope stack."""

import os
import warnings
from pathlib import Path
from typing import Any

import click
import xarray as xr

from hyperspec.auto.stacks.suggestion import suggest_recipe
from hyperspec.cli.display import print_summary, showing_progress
from hyperspec.engine.notes import collect_warnings
from hyperspec.errors import HyperspecError, require
from hyperspec.io import open_dataset
from hyperspec.io.registry import READERS
from hyperspec.io.sniffing import choose_reader
from hyperspec.io.sources import list_files
from hyperspec.model import FRAME_DIMS
from hyperspec.pipeline.running import run
from hyperspec.provenance import absolute_path, input_paths, is_url
from hyperspec.store import is_whole_store
from hyperspec.store.destination import staged_file
from hyperspec.store.output import check_output

STORE, RECIPE, REPORT = "result.zarr", "recipe.toml", "report.html"


def is_stack(source: str, options: dict[str, Any]) -> bool:
    """Whether this is a stack. A folder of spectra may hold a few pictures or stores too."""
    try:
        if is_url(source) or is_whole_store(source):
            return _has_frames(open_dataset(source, **_reading_options(options)))
        files = list_files(source)
        reader, paths = choose_reader(files, options.get("format"), source)
        is_stack_format = READERS.get(reader.name, "").startswith("formats.stacks.")
        if is_stack_format and 2 * len(paths) > len(files):
            return True
        if not is_stack_format and reader.name != "netcdf":
            return False
        with warnings.catch_warnings(action="ignore"):  # they come when it is opened for its recipe
            ds = open_dataset(source, **_reading_options(options))
    except HyperspecError:
        return False
    # A header may name a file for each frame.
    return _has_frames(ds) and 2 * len(input_paths(ds)) >= len(files)


def _has_frames(ds: xr.Dataset) -> bool:
    return "signal" in ds and {"energy", *FRAME_DIMS} <= set(ds["signal"].dims)


def write_recipe(source: str, options: dict[str, Any], output: str | Path, overwrite: bool) -> None:
    """Write the recipe that suits a stack, with its reasons. `options` may hold `i0` and `edge` too."""
    check_output(output, overwrite, [source])
    i0 = options.get("i0")
    with showing_progress():
        ds = open_dataset(source, **_reading_options(options))
        recipe = suggest_recipe(
            ds, i0=absolute_path(i0) if isinstance(i0, str) else i0, edge=options.get("edge")
        )
    with staged_file(output, overwrite, [source]) as path:
        path.write_text(recipe.to_toml(), encoding="utf-8")
    edge = next(entry["edge"] for entry in recipe.steps if entry["use"] == "find_edge")
    click.echo(f"Wrote {output}, for the {edge} edge")


def analyze_stack(source: str, options: dict[str, Any], folder: str, overwrite: bool) -> None:
    """Write a stack's recipe, its result and the report into a folder."""
    from hyperspec.viz.reporting import write_report

    require(not is_url(folder) and not os.path.isfile(folder), f"The output {folder} must be a local folder.")
    recipe, store, report = (Path(folder, name) for name in (RECIPE, STORE, REPORT))
    for output in (store, report):
        check_output(output, overwrite, [source])
    # An interrupted run has left its recipe and no result. The same command must then go on.
    is_resumed = Path(folder, f".{STORE}.partial").exists()
    with collect_warnings() as notes:
        write_recipe(source, options, recipe, overwrite or is_resumed)
        with showing_progress():
            summary = run(recipe, source, store, overwrite=overwrite)
            write_report(open_dataset(store), report, overwrite=overwrite, warnings=notes)
    print_summary(summary)
    click.echo(f"Wrote {report}")


def _reading_options(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key not in ("i0", "edge")}
