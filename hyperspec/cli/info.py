"""`hyperspec info`."""

import json

import click
import xarray as xr
from dask.utils import format_bytes

from hyperspec.cli import options
from hyperspec.cli.display import describe_sizes, print_table
from hyperspec.cli.inputs import spectra_or_log
from hyperspec.io.opening import open_all
from hyperspec.model import spectral_dim
from hyperspec.provenance import history, without_credentials


@click.command("info")
@click.argument("path")
@options.input_settings
def command(path: str, settings: tuple[str, ...]) -> None:
    """Show what a file, folder or store holds."""
    given = options.input_options(settings)
    regions = spectra_or_log(path, given, lambda: open_all(path, **given), lambda log: {"log": log})
    size = format_bytes(sum(ds.nbytes for ds in regions.values()))
    click.echo(f"{without_credentials(path)}: {size} in memory")
    if len(regions) == 1:
        _show(*regions.values())
        return
    click.echo(f"{len(regions)} regions. Pick one with --set region=NAME, or by number.")
    print_table([[str(number), name, *_summary(ds)] for number, (name, ds) in enumerate(regions.items())])


def _summary(ds: xr.Dataset) -> list[str]:
    signal = ds["signal"]
    return [describe_sizes(signal.dims, signal.shape), _describe(ds[spectral_dim(ds)])[-1]]


def _show(ds: xr.Dataset) -> None:
    for title, arrays in (("Variables", ds.data_vars), ("Coordinates", ds.coords)):
        if arrays:
            click.echo(title)
            print_table([_describe(array) for array in arrays.values()])
    if steps := history(ds):
        click.echo("Steps")
        print_table([[step.pop("use"), _arguments(step)] for step in steps])


def _describe(array: xr.DataArray) -> list[str]:
    extent = ""
    if array.dims == (array.name,) and array.size:
        ends = array.values[[0, -1]]
        extent = " to ".join(f"{end:g}" if array.dtype.kind == "f" else str(end) for end in ends)
    units = str(array.attrs.get("units", ""))
    sizes = describe_sizes(array.dims, array.shape)
    return [str(array.name), sizes, str(array.dtype), f"{extent} {'' if units == '1' else units}".strip()]


def _arguments(step: dict[str, object]) -> str:
    return ", ".join(f"{key}={json.dumps(value)}" for key, value in step.items() if value is not None)
