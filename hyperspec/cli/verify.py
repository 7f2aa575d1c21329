"""`hyperspec verify`."""

import click

from hyperspec.cli.display import showing_progress
from hyperspec.errors import HyperspecError
from hyperspec.io.verifying import verify
from hyperspec.provenance import without_credentials


@click.command("verify")
@click.argument("paths", metavar="STORE...", nargs=-1, required=True)
def command(paths: tuple[str, ...]) -> None:
    """Check that stored results are whole and unchanged. The exit status is 1 if one is not."""
    all_sound = True
    for path in paths:
        try:
            with showing_progress():
                checked = verify(path)
        except HyperspecError as error:
            click.echo(f"Error: {without_credentials(str(error))}", err=True)
            all_sound = False
        else:
            state = "as they were written" if checked.checksums else "readable"
            click.echo(f"{without_credentials(path)}: all {checked.variables} variables are {state}.")
    if not all_sound:
        raise SystemExit(1)
