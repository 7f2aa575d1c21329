"""`hyperspec export`."""

from typing import Any

import click
import numpy as np
import xarray as xr

from hyperspec.cli import options
from hyperspec.cli.display import showing_progress
from hyperspec.cli.inputs import spectra_or_log
from hyperspec.errors import HyperspecError, require, suggest
from hyperspec.io import open_dataset, save
from hyperspec.io.export.tables import LAYOUTS
from hyperspec.io.saving import output_suffix
from hyperspec.provenance import without_credentials


@click.command("export")
@click.argument("source", metavar="INPUT")
@click.argument("second", metavar="[OUT]", required=False)
@click.option("-o", "--output", metavar="OUT", help="A .csv, .json, .tif, .nc, .zarr or .ome.zarr.")
@click.option(
    "--layout",
    type=click.Choice(LAYOUTS),
    help="For CSV: results in rows, spectra in columns, or one spectrum with its fit. Default: by the data.",
)
@click.option("-v", "--variable", "variables", multiple=True, metavar="NAME", help="Write this. Repeatable.")
@click.option(
    "--select",
    "labels",
    multiple=True,
    metavar="DIM=LABEL",
    help="Keep one label, or the nearest position, as in peak=G or x=12.5. Repeatable.",
)
@click.option("--index", "indices", multiple=True, metavar="DIM=N", help="The same by number, from 0.")
@options.input_settings
@options.overwrite
def command(
    source: str,
    second: str | None,
    output: str | None,
    layout: Any,
    variables: tuple[str, ...],
    labels: tuple[str, ...],
    indices: tuple[str, ...],
    settings: tuple[str, ...],
    overwrite: bool,
) -> None:
    """Write results as a table, JSON or an image."""
    target = output or second
    if not target or (output and second):
        raise click.UsageError("Give one input and one output, as in: export result.zarr -o peaks.csv")
    output_suffix(target)
    given = options.input_options(settings)
    ds = spectra_or_log(source, given, lambda: open_dataset(source, **given), lambda log: log)
    for choices, find in ((labels, _index_of_label), (indices, _index)):
        for choice in choices:
            dim, equals, value = choice.partition("=")
            require(equals, f"{choice!r} is not of the form DIM=VALUE, as in x=12.5.")
            require(dim in ds.dims, f"There is no dimension {dim!r}. {suggest(dim, ds.dims)}")
            ds = ds.isel({dim: find(ds[dim], value)})
    names = [name.strip() for listed in variables for name in listed.split(",")]
    with showing_progress():
        save(ds, target, overwrite, variables=names or None, layout=layout)
    click.echo(f"Wrote {without_credentials(target)}")


def _index(axis: xr.DataArray, text: str) -> int:
    require(
        text.removeprefix("-").isdecimal() and -axis.size <= int(text) < axis.size,
        f"--index {axis.name}={text} must be a whole number from 0 to {axis.size - 1}.",
    )
    return int(text)


def _index_of_label(axis: xr.DataArray, text: str) -> int:
    values, shown = axis.values, f"--select {axis.name}={text}"
    if values.dtype.kind not in "iufM":
        found = np.flatnonzero(values.astype(str) == text)
        require(found.size, f"{shown} matches no label. {suggest(text, values[:50])}")
        require(found.size == 1, f"{shown} matches the numbers {found.tolist()}. Pick one with --index.")
        return int(found[0])
    try:
        wanted: Any = np.datetime64(text) if values.dtype.kind == "M" else float(text)
    except ValueError:
        raise HyperspecError(f"{shown} must be a position, such as {values[0]}.") from None
    ordered = np.sort(values if values.dtype.kind == "M" else values.astype(float))
    reach = np.diff(ordered, append=ordered[-1:]).max() / 2
    require(
        ordered[0] - reach <= wanted <= ordered[-1] + reach,
        f"{shown} lies off the axis, which runs from {ordered[0]} to {ordered[-1]}.",
    )
    return int(np.abs(values - wanted).argmin())
