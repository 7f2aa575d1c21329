"""`hyperspec convert`."""

import click

from hyperspec.cli import options
from hyperspec.cli.display import print_summary, showing_progress
from hyperspec.cli.inputs import spectra_or_log
from hyperspec.io.assembly.measurements import SeveralRegions
from hyperspec.io.opening import open_all
from hyperspec.io.saving import output_suffix
from hyperspec.io.trees import save_regions
from hyperspec.pipeline.recipe import Recipe
from hyperspec.pipeline.running import run, run_opened


@click.command("convert")
@click.argument("source", metavar="INPUT")
@click.argument("second", metavar="[OUT]", required=False)
@click.option("-o", "--output", metavar="OUT", help="The new file. Its suffix chooses the format.")
@options.input_settings
@options.overwrite
def command(
    source: str, second: str | None, output: str | None, settings: tuple[str, ...], overwrite: bool
) -> None:
    """Save an input in another format. A .zarr store takes all regions of a file that has several."""
    target = output or second
    if not target or (output and second):
        raise click.UsageError("Give one input and one output, as in: convert scan.txrm -o scan.zarr")
    recipe = Recipe(input=options.input_options(settings))
    try:
        with showing_progress():
            summary = spectra_or_log(
                source,
                recipe.input,
                lambda: run(recipe, source, target, overwrite=overwrite),
                lambda log: run_opened(Recipe(), log, target, overwrite),
            )
    except SeveralRegions:
        if output_suffix(target) != ".zarr":
            raise
        regions = open_all(source, **recipe.input)
        save_regions(regions, target, overwrite)
        click.echo(f"Wrote {target} with {len(regions)} regions: {', '.join(regions)}")
        return
    print_summary(summary)
