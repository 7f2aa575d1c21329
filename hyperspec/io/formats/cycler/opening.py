"""`open_cycler_log`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import xarray as xr

from hyperspec.errors import require
from hyperspec.provenance import note_input

_CLOSED_FORMATS = {
    b"BIO-LOGIC MODULAR FILE": "a BioLogic .mpr file. In EC-Lab, export it as text (.mpt)",
    b"NEWARE": "a Neware .nda file. In BTSDA, export it as CSV",
    b"\0\1\0\0Standard Jet": "an Arbin .res database. In MITS Pro, export it as CSV",
}


def is_log(path: str) -> bool:
    """Whether a file is a Neware .ndax, or text with the headings of a log."""
    from hyperspec.io.formats.cycler.table import find_headings
    from hyperspec.io.sniffing import head_of
    from hyperspec.io.text.decoding import decode, is_text

    if not os.path.isfile(path):
        return False
    text = decode(head_of(Path(path), 2**16))
    if path.lower().endswith(".ndax"):
        return True
    return is_text(text) and bool(find_headings(text.split("\n"), path, {}))


def open_cycler_log(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, int | str] | None = None,
    units: Mapping[str, str] | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
) -> xr.Dataset:
    """Read a BioLogic, Arbin or Neware log, or a plain table of voltage or temperature over time.

    The result has `voltage` in V over `time` in elapsed seconds. Where the file has them, it also has
    `current`, `temperature`, `cycle`, `step` and the coordinate `timestamp`.

    Parameters
    ----------
    columns
        Headings, or numbers from 0, of columns that are not recognised, as in `{"voltage": "Ece/V"}`. The
        keys are time, step_time, date, voltage, current, temperature, cycle and step.
    units
        Units that the file does not give, as in `{"time": "h", "current": "mA"}`.
    decimal
        The decimal mark, where every mark in the file might also separate thousands.
    date_order
        The order of day, month and year, where the dates leave it open.
    """
    from hyperspec.io.archives import unpack_archives
    from hyperspec.io.formats.cycler.ndax import read_ndax
    from hyperspec.io.formats.cycler.text_logs import read_log, read_sheets
    from hyperspec.io.formats.tables import workbook
    from hyperspec.io.sniffing import head_of
    from hyperspec.io.text.dates import ORDERS
    from hyperspec.io.text.decoding import decode, is_text, read_text

    require(isinstance(path, str | os.PathLike), f"Give the path of one log, not {type(path).__name__}.")
    require(decimal in (None, ".", ","), f"decimal must be '.' or ',', not {decimal!r}.")
    require(date_order in (None, *ORDERS), f"date_order must be one of {ORDERS}, not {date_order!r}.")
    options = {"columns": columns, "units": units, "decimal": decimal, "date_order": date_order}
    for key in ("columns", "units"):
        require(isinstance(options[key], Mapping | None), f"{key} must be a dict with keys such as 'time'.")
    given = {key: value for key, value in options.items() if value is not None}
    source = Path(path).expanduser()
    with unpack_archives([source], None) as content:
        require(len(content.files) == 1, f"{path} holds {len(content.files)} files. Unpack it and open one.")
        file = content.files[0]
        head = head_of(file)
        require(head.strip(), f"{path} is empty. Copy or export it again.")
        textual = is_text(decode(head))
        for signature, advice in _CLOSED_FORMATS.items():
            require(textual or not head.startswith(signature), f"{path} is {advice}, and open that.")
        settings = (columns or {}, units or {}, decimal, date_order)
        if workbook.sniff(file, head):
            records = read_sheets(workbook.sheets(file, decimal or "."), str(path), *settings)
        elif head.startswith(b"PK\3\4"):
            require(not given, f"{path} is no text file, so it takes no {', '.join(given)}. Leave that out.")
            records = read_ndax(file, str(path))
        else:
            require(
                textual, f"{path} is neither text, workbook nor Neware .ndax. Export the log as text or CSV."
            )
            records = read_log(read_text(file), str(path), *settings)
    ds = records.to_dataset()
    note_input(ds, path, given, [source])
    return ds
