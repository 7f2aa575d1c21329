"""Checked access to the bytes, numbers, XML and archives of instrument files."""

import functools
import re
import struct
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar
from xml.etree.ElementTree import Element, TreeBuilder

import numpy as np

from hyperspec.errors import HyperspecError, warn
from hyperspec.io.archives import check_zip
from hyperspec.io.text.decoding import decode
from hyperspec.io.text.numbers import is_missing, parse_number

MAX_NESTING = 100
_ZIP = b"PK\x03\x04"

Options = ParamSpec("Options")
Result = TypeVar("Result")


class Unreadable(Exception):
    """What is wrong with a file, and where. `reads` adds the file's name and the remedy."""


def check(condition: object, reason: str) -> None:
    if not condition:
        raise Unreadable(reason)


def reads(
    kind: str,
) -> Callable[[Callable[Concatenate[Path, Options], Result]], Callable[Concatenate[Path, Options], Result]]:
    """Make every failure of a reader, a library's too, a `HyperspecError` that names the file."""

    def decorate(read: Callable[Concatenate[Path, Options], Result]) -> Any:
        @functools.wraps(read)
        def guarded(path: Path, *args: Options.args, **options: Options.kwargs) -> Result:
            try:
                with np.errstate(all="ignore"):  # damaged numbers overflow before they are refused
                    regions = read(path, *args, **options)
                check(regions, "it holds no spectra")
                return regions
            except HyperspecError as error:
                if path.name in str(error):
                    raise
                raise HyperspecError(f"{path}: {error}") from error
            except Exception as error:
                reason = error if isinstance(error, Unreadable) else f"it is cut off or damaged ({error})"
                raise HyperspecError(
                    f"{path} cannot be read as {kind}: {reason}. Copy it again, or export it as text."
                ) from error

        return guarded

    return decorate


class Binary:
    """A file's bytes. Each read is checked against their end first, and `what` names it in the error."""

    def __init__(self, path: Path, order: str = "<") -> None:
        self.path, self.order, self.size = path, order, path.stat().st_size
        self._bytes = np.memmap(path, np.uint8, "r") if self.size > 2**24 else np.fromfile(path, np.uint8)

    def need(self, offset: int, length: int, what: str) -> None:
        check(
            offset >= 0 and 0 <= length <= self.size - offset,
            f"{length} bytes of {what} are declared at byte {offset}, but the file ends at byte {self.size}",
        )

    def fields(self, codes: str, offset: int, what: str = "the header") -> tuple[Any, ...]:
        self.need(offset, struct.calcsize(self.order + codes), what)
        return struct.unpack_from(self.order + codes, self._bytes.data, offset)

    def number(self, code: str, offset: int, what: str = "the header") -> Any:
        return self.fields(code, offset, what)[0]

    def array(self, dtype: Any, count: int, offset: int, what: str) -> np.ndarray:
        dtype = np.dtype(dtype).newbyteorder(self.order)  # type: ignore[call-overload]
        self.need(offset, count * dtype.itemsize, what)
        return np.frombuffer(self._bytes, dtype, count, offset).astype(dtype.newbyteorder("="))

    def text(self, offset: int, length: int) -> str:
        return decode(self.number(f"{length}s", offset).partition(b"\0")[0]).strip()


def to_number(text: object) -> float:
    """A number with either decimal mark, or NaN for anything else."""
    value = parse_number(str(text).strip().strip("\"'"))
    return np.nan if value is None else value


def to_numbers(words: str | Sequence[str] | None, what: str) -> np.ndarray:
    """Numbers with either decimal mark: instruments follow the locale but write no thousands marks."""
    words = words.split() if isinstance(words, str) else words or []
    marks = "".join(words)
    if "#" in marks:  # the point of "1.#QNAN" is no decimal mark
        marks = "".join(word for word in words if not is_missing(word))
    check("," not in marks or "." not in marks, f"points and commas are mixed in {what}")
    try:
        return np.array([word.replace(",", ".") for word in words], dtype=np.float64)
    except ValueError:
        return np.array([_number_or_gap(word.strip(), what) for word in words])


def _number_or_gap(word: str, what: str) -> float:
    value = parse_number(word)
    # Instruments leave no cell empty, and a lone minus sign is a number that was cut off.
    if value is None or word in ("", "-"):
        raise Unreadable(f"{word[:40]!r} in {what} is not a number")
    return value


def to_rows(lines: Sequence[tuple[int, str]], least_columns: int = 2) -> np.ndarray:
    """Numbered lines of equally many numbers, as (rows, columns)."""
    rows = []
    for number, line in lines:
        rows.append(to_numbers(_split_numbers(line), f"line {number}"))
        width = max(rows[0].size, least_columns)
        check(rows[-1].size == width, f"line {number} has {rows[-1].size} values in place of {width}")
    return np.array(rows) if rows else np.empty((0, least_columns))


def _split_numbers(line: str) -> list[str]:
    """The words of a row of numbers. A comma separates them only where it cannot be a decimal mark."""
    words = re.sub(r"[;\"]|,(?=\s|$)", " ", line).split()
    return words[0].split(",") if len(words) == 1 else words


def warn_if_unfinished(path: Path, text: str) -> None:
    """Where a format has no closing mark, only a missing line end shows a cut inside the last number."""
    if re.search(r"[\d.,][eE]?[+-]?\Z", text[-3:]):
        warn(
            f"{path.name} has no line end after its last number, so it may be cut off. Check its last point."
        )


class _ShallowTree(TreeBuilder):
    """Drops namespaces, which change with a format's version, and limits nesting."""

    depth = 0

    def start(self, tag: Any, attrs: Any) -> Element:
        self.depth += 1
        check(self.depth <= MAX_NESTING, f"its XML is nested more than {MAX_NESTING} deep")
        return super().start(tag.rpartition("}")[2], attrs)

    def end(self, tag: Any) -> Element:
        self.depth -= 1
        return super().end(tag.rpartition("}")[2])


def parse_xml(raw: bytes) -> Element:
    """XML without entities, in the encoding that it has, whichever it declares."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import DefusedXMLParser

    parser = DefusedXMLParser(target=_ShallowTree())
    try:
        parser.feed(re.sub(r"^\s*<\?xml[^>]*>", "", decode(raw)))
        return parser.close()
    except DefusedXmlException as error:
        raise Unreadable("its XML defines entities, which are never expanded") from error


@contextmanager
def open_zip(path: Path) -> Iterator[zipfile.ZipFile]:
    """An archive whose members are within the limits. Read them with `read_member`."""
    with zipfile.ZipFile(path) as archive:
        check_zip(archive, path)
        # zipfile bounds the output of no other method.
        methods = {member.compress_type for member in archive.infolist()}
        check(methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}, "it is packed by an unusual method")
        yield archive


def read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)  # a plain read() trusts the packed stream


def zip_holds(path: Path, head: bytes, pattern: str) -> bool:
    """Whether a file is an archive with such a member. A cut-off one is judged by its first bytes."""
    if not head.startswith(_ZIP):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            names = "\n".join(archive.namelist())
    except Exception:  # zipfile raises many kinds on a damaged directory
        names = head.decode("latin-1")
    return re.search(pattern, names, re.IGNORECASE) is not None
