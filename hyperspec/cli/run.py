"""`hyperspec run`."""

import glob
import os
from pathlib import Path
from typing import Any

import click
import dask

from hyperspec.cli import options
from hyperspec.cli.display import print_summary, showing_progress
from hyperspec.errors import require
from hyperspec.pipeline.connect import computing_on
from hyperspec.pipeline.recipe import Recipe, load_recipe
from hyperspec.pipeline.running import run


@click.command("run")
@click.argument("recipe")
@click.argument("sources", metavar="INPUT...", nargs=-1)
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="OUT",
    help="The result, such as result.zarr; or a folder, such as results/, for one store an input.",
)
@click.option("--inputs-from", metavar="FILE", help="Take further inputs from this list, one a line.")
@click.option("--workers", type=click.IntRange(min=1), metavar="N", help="Threads. Default: one a core.")
@click.option("--memory", metavar="SIZE", help="The memory to plan for, such as 4GB. Default: all allowed.")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask cluster's address or scheduler file.")
@click.option("--scratch", metavar="FOLDER", help="Keep intermediate arrays here, not beside the output.")
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Change the recipe, as in absorbance.stray_light=0.07 or input.flat=flats.txrm. Repeatable.",
)
@options.overwrite
def command(
    recipe: str,
    sources: tuple[str, ...],
    output: str,
    inputs_from: str | None,
    workers: int | None,
    memory: str | None,
    scheduler: str | None,
    scratch: str | None,
    settings: tuple[str, ...],
    overwrite: bool,
) -> None:
    """Apply a recipe to a file, folder or store, or to many.

    After an interruption, the same command goes on from the finished parts.
    """
    inputs = [*sources, *(_listed_in(inputs_from) if inputs_from else ())]
    if not inputs:
        raise click.UsageError("Missing argument 'INPUT...'.")
    changed = load_recipe(recipe).with_settings(settings)
    changed.check()
    several = len(inputs) > 1 or inputs_from is not None or glob.has_magic(inputs[0])
    into_folder = _is_folder(output, several)
    with (
        dask.config.set({"hyperspec.scratch": scratch} if scratch else {}),
        computing_on(workers, scheduler, memory),
        showing_progress(),
    ):
        if into_folder:
            _run_each(changed, inputs, output, overwrite)
            return
        summary = run(changed, inputs if len(inputs) > 1 else inputs[0], output, overwrite=overwrite)
    print_summary(summary)


def _is_folder(output: str, several: bool) -> bool:
    from hyperspec.io.saving import SUFFIXES

    if (suffix := Path(output).suffix.lower()) in SUFFIXES:
        return False
    is_folder = several or output.endswith(("/", os.sep))
    require(
        is_folder or suffix or os.path.isdir(output),  # the check of the output says what is wrong with that
        f"Cannot tell a format from the name {output}. Write {output}.zarr (or .nc, .csv, .json or .tif), "
        f"or {output}/ for a folder with one store an input.",
    )
    return is_folder


def _listed_in(listing: str) -> list[str]:
    """A relative path in the list counts from the list's folder."""
    from hyperspec.io.text.decoding import read_text
    from hyperspec.provenance import is_url

    lines = [line.strip().strip('"') for line in read_text(Path(listing)).splitlines()]
    names = [line for line in lines if line and not line.startswith("#")]
    require(names, f"{listing} lists no inputs.")
    return [n if is_url(n) else os.path.join(os.path.dirname(listing), os.path.expanduser(n)) for n in names]


def _run_each(recipe: Recipe, inputs: list[str], folder: str, overwrite: bool) -> None:
    from hyperspec.pipeline.batch import run_many
    from hyperspec.pipeline.summary import SUMMARY_NAME

    def show(row: dict[str, Any]) -> None:
        message = "" if row["status"] in ("done", "skipped") else row["message"]  # warnings are shown already
        click.echo(f"{row['output']}: {row['status']}. {message}".rstrip())

    counts = run_many(recipe, inputs, folder, overwrite=overwrite, on_result=show)["status"].value_counts()
    click.echo(", ".join(f"{count} {status}" for status, count in counts.items()) + f". See {SUMMARY_NAME}.")
    require("failed" not in counts, f"{counts.get('failed')} of {counts.sum()} inputs failed.")
