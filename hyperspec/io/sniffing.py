"""The choice of a reader by the content of files."""

import re
from collections.abc import Sequence
from pathlib import Path

from hyperspec.errors import HyperspecError, require
from hyperspec.io.registry import Reader, load_reader, reader_names

HEAD_BYTES = 16384
_SNIFF_ALL_UP_TO = 100
_NUMERALS = b"0123456789+-.,;eE \t\r\n"
_UNSIGNED_FORMATS = ("text", "xsp")


def head_of(file: Path, size: int = HEAD_BYTES) -> bytes:
    try:
        with open(file, "rb", buffering=0) as stream:
            return stream.read(size)
    except OSError as error:
        raise HyperspecError(f"Cannot read {file}: {error.strerror}. Check the file.") from error


def find_reader(files: Sequence[Path], format: str | None = None) -> tuple[Reader, list[Path]] | None:
    """The first reader that recognises any of these files, and those that it recognises."""
    samples = {file: head for file in _one_of_each_kind(files) if (head := head_of(file))}
    for name in [format] if format else reader_names():
        reader = load_reader(name)
        chosen = [file for file, head in samples.items() if reader.sniff(file, head)]
        if chosen and len(files) > _SNIFF_ALL_UP_TO:
            chosen = [file for file in files if (head := head_of(file)) and reader.sniff(file, head)]
        if chosen:
            return reader, chosen
    return None


def choose_reader(files: Sequence[Path], format: str | None, shown: str) -> tuple[Reader, list[Path]]:
    """As `find_reader`, but none is an error. `shown` names the source in it."""
    if found := find_reader(files, format):
        return found if format else _most_numerous(found, files)
    require(any(head_of(file, 1) for file in files), f"{shown} is empty. Copy or export it again.")
    if format in _UNSIGNED_FORMATS and len(files) == 1:  # no signature marks these, so the user's word counts
        return load_reader(format), list(files)
    if format:
        raise HyperspecError(f"{shown} holds no {format} data. Leave out format= to choose by content.")
    raise HyperspecError(f"{shown} is in no format that hyperspec reads. {_advice(files[0])}")


def _most_numerous(found: tuple[Reader, list[Path]], files: Sequence[Path]) -> tuple[Reader, list[Path]]:
    """A workbook of notes, a photograph or an export hides no folder of spectra, though sniffed first."""
    reader, taken = found[0], set(found[1])
    # A TIFF stack often has a list of energies and an I0 beside it.
    needed = {"export": len(taken), "tiff": 2 * len(taken) + 1}.get(reader.name, len(taken) + 1)
    rest = [file for file in files if file not in taken]
    if len(rest) < needed or not (reader.by_file or reader.name in ("tiff", "netcdf")):
        return found
    other = find_reader(rest)
    other = other and _most_numerous(other, rest)
    return other if other and other[0].by_file and len(other[1]) >= needed else found


def _advice(file: Path) -> str:
    from hyperspec.io.text.decoding import decode, is_text

    if file.suffix.lower() == ".xim":
        return "Open the .hdr file beside it."
    head = head_of(file)
    if is_text(decode(head)):
        return (
            f"{file.name} is text, but no line near its start is a row of numbers. Check that it is "
            "whole, and that no number carries a unit. A cycler's log opens with open_cycler_log."
        )
    return (
        f"{file.name} starts with {head[:8]!r}. Check that it is whole, or export it as text, TIFF or HDF5. "
        "A cycler's log opens with open_cycler_log."
    )


def _one_of_each_kind(files: Sequence[Path]) -> Sequence[Path]:
    """Files whose names and first bytes differ in numbers alone need not all be shown to every reader."""
    if len(files) <= _SNIFF_ALL_UP_TO:
        return files
    kinds: dict[tuple[str, bytes], list[Path]] = {}
    for file in files:
        kind = re.sub(r"\d+", "", file.name), head_of(file, 256).translate(None, _NUMERALS)
        kinds.setdefault(kind, []).append(file)
    # Several of a kind, since any one of them may be damaged.
    return [file for same in kinds.values() for file in same[:: len(same) // 4 + 1]]
