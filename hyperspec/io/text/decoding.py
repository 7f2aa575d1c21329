"""Text and tables of numbers, as instruments, Windows and spreadsheets write them."""

import codecs
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from hyperspec.errors import HyperspecError
from hyperspec.io.text.dialect import find_dialect, has_misspelt_rows
from hyperspec.io.text.respelling import has_quoted_rows, unquote_rows
from hyperspec.io.text.rows import Spelling, Table, parse_table

BLOCK_BYTES = 2**22
_LINES_IN_FIRST_BLOCK = 16  # it must reach past the header, however long the lines are
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN_CHARACTERS = {0xFEFF: None, 0x2212: ord("-")} | {0xFEE0 + code: code for code in range(33, 127)}
_ODD_CHARACTER = re.compile("[\ufeff\u2212\uff01-\uff5e]+")
_PLAIN_ROW = re.compile(rb"^ *-?\d[\d.]*([eE][+-]?\d+)?[ \t,;]+-?\d[\d.eE+-]*\r?$", re.MULTILINE)
_TEXT_BYTES = bytes(range(9, 256))


def decode(raw: bytes) -> str:
    """Text with "\\n" line ends. Any code page is read as Windows-1252: digits are the same in all."""
    encoding = _wide_encoding(raw)
    return _tidy_text(raw.decode(encoding, errors="replace") if encoding else _decode_narrow(raw))


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file in any common encoding, with "\\n" line ends."""
    try:
        return decode(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise _unreadable(path, error) from error


def read_numbers(path: str | os.PathLike[str], decimal: str | None = None) -> np.ndarray:
    """The numbers of a text file as (rows, columns), without its header and comments."""
    return read_table(path, decimal).values


def read_table(
    path: str | os.PathLike[str], decimal: str | None = None, thousands: str | None = None, workload: int = 0
) -> Table:
    """The one table of a file. `decimal` and `thousands` are needed only where the file leaves them open.

    `workload` is the size of all the files that are being opened, which decides whether compiling pays.
    """
    spelling = Spelling(decimal, thousands)
    try:
        with open(os.path.expanduser(path), "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            lines = 1
            while raw := stream.read(min(BLOCK_BYTES, size)):
                lines += _count_character(raw, "\n") + _count_character(raw, "\r")
            stream.seek(0)
            return parse_table(
                _read_blocks(stream, size), path, spelling, lines=lines, size=size, workload=workload
            )
    except OSError as error:
        raise _unreadable(path, error) from error


def holds_numbers(head: bytes) -> bool:
    """Whether the start of a file is text with a row of numbers in it."""
    if _PLAIN_ROW.search(head, 0, 256) and not head.translate(None, _TEXT_BYTES):
        return True
    text = decode(head)
    lines = (unquote_rows(plain).decode() if has_quoted_rows(plain := text.encode()) else text).split("\n")
    return is_text(text) and (find_dialect(lines, None) is not None or has_misspelt_rows(lines))


def is_text(text: str) -> bool:
    return not re.search(r"[\x00-\x08]", text)


def _count_character(raw: bytes, character: str) -> int:
    return int(np.count_nonzero(np.frombuffer(raw, np.uint8) == ord(character)))


def _read_blocks(stream: IO[bytes], size: int) -> Iterator[bytes]:
    """A file as blocks of whole lines, in UTF-8 and with "\\n" line ends."""
    raw = stream.read(min(BLOCK_BYTES, size))
    encoding = _wide_encoding(raw)
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace") if encoding else None
    pending, lines = b"", 0
    while raw:
        following = stream.read(BLOCK_BYTES) if stream.tell() < size else b""
        pending += decoder.decode(raw, not following).encode() if decoder else raw
        raw = following
        if following and lines < _LINES_IN_FIRST_BLOCK:
            lines += pending.count(b"\n") + pending.count(b"\r")
            if lines < _LINES_IN_FIRST_BLOCK:
                continue
        end = _end_of_last_line(pending) if following else len(pending)
        block, pending = pending[:end], pending[end:]
        if block:
            yield _tidy_block(block)


def _end_of_last_line(text: bytes) -> int:
    # A "\r" at the very end may be the first half of "\r\n".
    return text.rfind(b"\n") + 1 or text.rstrip(b"\r").rfind(b"\r") + 1


def _tidy_block(block: bytes) -> bytes:
    if not block.isascii():
        return _tidy_text(_decode_narrow(block)).encode()
    if b"\r" in block:
        block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return block.rstrip(b"\x1a")


def _wide_encoding(raw: bytes) -> str | None:
    start = raw[:200]
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if encoding is None and start.count(0) > len(start) / 3:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return encoding


def _decode_narrow(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _tidy_text(text: str) -> str:
    if not text.isascii():
        text = _ODD_CHARACTER.sub(lambda odd: odd[0].translate(_PLAIN_CHARACTERS), text)
    text = text.rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _unreadable(path: object, error: OSError) -> HyperspecError:
    return HyperspecError(f"Cannot read {path}: {error.strerror}. Check the path.")
