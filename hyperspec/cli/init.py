"""`hyperspec init`."""

import shutil

import click

from hyperspec.cli import options
from hyperspec.cli.display import print_table
from hyperspec.errors import require
from hyperspec.pipeline.workflows import description, shipped, shipped_file
from hyperspec.store.destination import staged_file


@click.command("init")
@click.argument("name", required=False)
@click.argument("stack", required=False)
@click.option("-o", "--output", metavar="OUT", help="Where to write it. Default: its own name, here.")
@options.input_settings
@options.overwrite
def command(
    name: str | None, stack: str | None, output: str | None, settings: tuple[str, ...], overwrite: bool
) -> None:
    """Write out a shipped recipe or script, or list them. `init txm STACK` suits it to a stack."""
    require(stack is None or name == "txm", "Only `hyperspec init txm` takes a stack.")
    require(stack is not None or not settings, "--set says how to open a stack: hyperspec init txm STACK.")
    if stack is not None:
        from hyperspec.cli.stacks import write_recipe

        write_recipe(stack, options.input_options(settings), output or "txm.toml", overwrite)
        return
    if name is None:
        click.echo("`hyperspec init NAME` writes one of these into the current folder:")
        print_table([[key, description(path)] for key, path in shipped().items()])
        return
    source = shipped_file(name)
    output = output or source.name
    with staged_file(output, overwrite, [source]) as path:
        shutil.copyfile(source, path)
    click.echo(f"Wrote {output}")
    if source.suffix == ".toml":
        click.echo(f"Edit it, then: hyperspec run {output} INPUT -o result.zarr")
