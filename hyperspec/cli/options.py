"""Options that several commands share."""

from collections.abc import Iterable
from typing import Any

import click

from hyperspec.pipeline.recipe import Recipe

overwrite = click.option("--overwrite", is_flag=True, help="Replace the output, once the new one is whole.")

input_settings = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="An option for reading the input, such as flat=flats.txrm or axis=raman_shift. Repeatable.",
)


def input_options(settings: Iterable[str]) -> dict[str, Any]:
    """Arguments of `open_dataset` from `KEY=VALUE` settings, with or without `input.` in front."""
    return Recipe().with_settings(f"input.{setting.removeprefix('input.')}" for setting in settings).input
