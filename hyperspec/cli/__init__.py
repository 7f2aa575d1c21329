"""The `hyperspec` command. Each subcommand is `command` in the module of its name, imported when used.

It may import every other package, and none imports it. Start reading at `run`.
"""

import gc
import importlib
import signal
import sys
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import Any

import click

from hyperspec.engine.memory import reuse_freed_memory
from hyperspec.errors import HyperspecError
from hyperspec.provenance import without_credentials
from hyperspec.version import __version__

COMMANDS = ("demo", "info", "convert", "init", "run", "export", "verify", "report", "auto", "app")


class _Stopped(KeyboardInterrupt):
    """Ctrl-C or SIGTERM. Its argument is the signal's number."""


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return importlib.import_module(f"{__name__}.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly on it
        except (HyperspecError, OSError) as error:
            raise click.ClickException(without_credentials(str(error))) from None
        except MemoryError:
            raise click.ClickException("Out of memory. Run with fewer --workers.") from None
        except _Stopped as stop:
            click.echo("\nStopped. Nothing is half-written. A run goes on if you repeat it.", err=True)
            ctx.exit(128 + stop.args[0])


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="hyperspec")
def main() -> None:
    """Process spectral maps, operando series and X-ray microscope stacks. Start with `hyperspec demo`."""


def console(args: Sequence[str] | None = None) -> None:
    """Run `main` as the whole process."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    # Imports make many objects and no garbage: collect rarely, and never scan them again, even at exit.
    gc.freeze()
    gc.set_threshold(200_000)
    reuse_freed_memory()
    try:
        main(args, prog_name="hyperspec")
    finally:
        gc.freeze()


def _stop(number: int, frame: FrameType | None) -> None:
    if not isinstance(sys.exception(), _Stopped):  # a second signal must not cut the clean-up short
        raise _Stopped(number)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    click.echo(f"Warning: {' '.join(str(message).split())}", err=True)
