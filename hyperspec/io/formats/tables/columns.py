"""Spectra as a table in a text file, in any of the layouts."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from hyperspec.errors import HyperspecError
from hyperspec.io.assembly.spectrum import Spectrum
from hyperspec.io.formats.tables.layouts import Choices, interpret
from hyperspec.io.sniffing import HEAD_BYTES, head_of
from hyperspec.io.text.decoding import BLOCK_BYTES, decode, holds_numbers, is_text, read_table

_MANY_SEPARATORS = 1000
_DOCUMENT = re.compile(rb"\W{0,8}(<\?xml|<!doctype|<html|%PDF-|%!PS)", re.IGNORECASE)


def sniff(path: Path, head: bytes) -> bool:
    if path.suffix.lower() in (".xim", ".json") or _DOCUMENT.match(head):
        return False
    if holds_numbers(head):
        return True
    if (
        len(head) < HEAD_BYTES
        or not is_text(text := decode(head))
        or text.lstrip().startswith(("<", "{", "[{"))
    ):
        return False
    # The headings of a wide table, or a long header, fill the head.
    longer = head_of(path, BLOCK_BYTES // 4)
    last_line = decode(longer).rpartition("\n")[2]
    return max(map(last_line.count, ",;\t")) > _MANY_SEPARATORS or holds_numbers(longer)


def read_regions(
    path: Path,
    *,
    column: int | str | None = None,
    layout: str | None = None,
    positions: Sequence[str] | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
) -> dict[str, xr.Dataset]:
    """Read a spectrum, series or map.

    Parameters
    ----------
    column
        One column as the signal, by heading or by number from 0.
    layout
        "columns" or "rows", whichever are spectra, or "long" for one spectrum below the other.
    positions
        Names of the columns that come before the spectra, such as ["y", "x"] or ["time (min)"].
    decimal, thousands
        The marks in the numbers, where the file leaves them open.
    """
    choices = Choices(column, layout, positions)
    found = interpret(read_table(path, decimal, thousands), path, choices)
    return {path.stem: found.to_dataset() if isinstance(found, Spectrum) else found}


def read_spectra(
    paths: Sequence[Path], *, decimal: str | None = None, thousands: str | None = None, **options: Any
) -> Iterator[dict[str, Spectrum | xr.Dataset] | HyperspecError]:
    """What `read_regions` gives or raises for each file, without building a dataset for each."""
    choices = Choices(**options)
    workload = len(paths) * os.path.getsize(paths[0])
    for path in paths:
        try:
            yield {path.stem: interpret(read_table(path, decimal, thousands, workload), path, choices)}
        except HyperspecError as error:
            yield error
