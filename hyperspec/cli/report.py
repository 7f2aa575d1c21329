"""`hyperspec report`."""

import click

from hyperspec.cli import options
from hyperspec.cli.display import showing_progress


@click.command("report")
@click.argument("store", metavar="STORE")
@click.option("-o", "--output", metavar="OUT", default="report.html", show_default=True, help="The page.")
@options.input_settings
@options.overwrite
def command(store: str, output: str, settings: tuple[str, ...], overwrite: bool) -> None:
    """Write a result's maps, trends, flags and recipe as one web page."""
    from hyperspec.io import open_dataset
    from hyperspec.viz.reporting import write_report

    with showing_progress():
        write_report(open_dataset(store, **options.input_options(settings)), output, overwrite=overwrite)
    click.echo(f"Wrote {output}")
