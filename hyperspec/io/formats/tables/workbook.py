"""Excel workbooks. Each sheet with numbers is a region, in any of the layouts of a text table."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from hyperspec.errors import HyperspecError, require, warn
from hyperspec.io.archives import check_zip
from hyperspec.io.assembly.spectrum import Spectrum
from hyperspec.io.formats.tables.layouts import Choices, interpret
from hyperspec.io.text.decoding import decode
from hyperspec.io.text.rows import Spelling, parse_table

MAX_CELLS = 100_000_000  # of a sheet, empty ones included
_MAX_ROWS = 2**20  # Excel's own limit
_OLE_MAGIC = b"\xd0\xcf\x11\xe0"


def sniff(path: Path, head: bytes) -> bool:
    if head.startswith(_OLE_MAGIC):
        return path.suffix.lower() in (".xls", ".xlsx")
    if not head.startswith(b"PK\x03\x04"):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except Exception:  # reading says what is wrong with it
        return path.suffix.lower() in (".xlsx", ".xlsm")


def read_regions(
    path: Path,
    *,
    column: int | str | None = None,
    layout: str | None = None,
    positions: Sequence[str] | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    region: int | str | None = None,
) -> dict[str, xr.Dataset]:
    """Read the sheets. The options are those of text tables; the marks are for numbers stored as text."""
    choices = Choices(column, layout, positions)
    mark = decimal or ("," if thousands == "." else ".")
    regions, errors = {}, {}
    for name, text in sheets(path, mark):
        # Rows that were pasted into a single column keep their own separator.
        pasted = len(next(csv.reader([text.partition(b"\n")[0].decode()]))) < 2
        spelling = Spelling(decimal, thousands, None if pasted else ",")
        shown = path.with_name(f"{path.name} (sheet {name.replace('/', '_')})")
        try:
            table = parse_table([text], shown, spelling, lines=text.count(b"\n") + 1, size=len(text))
            found = interpret(table, shown, choices)
            regions[name] = found.to_dataset() if isinstance(found, Spectrum) else found
        except HyperspecError as error:
            errors[name] = error
    if region in errors:
        raise errors[str(region)]
    require(regions or errors, f"{path} has no sheet with numbers. Check that it is the right file.")
    if not regions:
        raise next(iter(errors.values()))
    for failure in errors.values() if not isinstance(region, str) else ():
        warn(f"A sheet is left out. {failure}")
    return regions


def sheets(path: Path, mark: str) -> Iterator[tuple[str, bytes]]:
    """The name of each sheet that has digits, and its cells as CSV."""
    import openpyxl  # parses with defusedxml, which refuses entities

    try:
        with open(path, "rb") as file:
            require(
                file.read(4) != _OLE_MAGIC,
                f"{path} is an old or password-protected workbook. Save it as plain .xlsx or CSV.",
            )
            with zipfile.ZipFile(file) as archive:
                check_zip(archive, path)
            with warnings.catch_warnings(action="ignore"):  # of styles and extensions that are not read
                book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # the declared size may be wrong, either way
                text, has_numbers = _as_csv(sheet.iter_rows(values_only=True), mark, path)
                if has_numbers:
                    yield sheet.title, text
    except HyperspecError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part causes
        cause = error.__cause__ or error
        raise HyperspecError(
            f"Cannot read the workbook {path}, which may be cut off or damaged: {cause}. Save it again."
        ) from error


def _as_csv(rows: Iterable[Sequence[Any]], mark: str, path: Path) -> tuple[bytes, bool]:
    kept, count, has_numbers = [], 0, False
    for number, row in enumerate(rows):
        count += len(row)
        require(
            number < _MAX_ROWS and count <= MAX_CELLS,
            f"A sheet of {path} has more than {_MAX_ROWS} rows or {MAX_CELLS} cells. Save it as CSV.",
        )
        texts = [_cell_text(value, mark) for value in row]
        has_numbers = has_numbers or any(text.lstrip("+-")[:1].isdigit() for text in texts)
        line = io.StringIO()
        csv.writer(line, lineterminator="").writerow(texts)
        kept.append((line.getvalue(), len(row)))
    width = max((length for _, length in kept), default=0)
    require(
        width * len(kept) <= MAX_CELLS, f"A sheet of {path} spans over {MAX_CELLS} cells. Save it as CSV."
    )
    text = "".join(f"{line}{',' * (width - max(length, 1))}\n" for line, length in kept)
    return decode(text.encode(errors="replace")).encode(), has_numbers


def _cell_text(value: Any, mark: str) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text if mark == "." or "." not in text else f"{value:.16e}".replace(".", mark)
    return "" if value is None else " ".join(str(value).splitlines())
