"""Compressed files and archives, expanded into a temporary folder within fixed limits."""

import bz2
import contextlib
import dataclasses
import gzip
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any

from hyperspec.errors import HyperspecError, require
from hyperspec.io.sniffing import find_reader, head_of
from hyperspec.io.sources import natural_key
from hyperspec.places import Place

FREE_BYTES = 256 * 2**20
MAX_RATIO = 200  # beyond FREE_BYTES; measured data shrinks by 2 to 20
MAX_BYTES = 32 * 2**30
MAX_MEMBERS = 200_000
MAX_DEPTH = 3

_STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_PACKED = re.compile(b"|".join([*_STREAMS, rb"PK\x03\x04", rb".{257}ustar(\x00|  )"]), re.DOTALL)
_SUFFIXES = (".gz", ".bz2", ".xz", ".zip", ".tar", ".tgz")
_ZARR_GROUP_FILES = ("zarr.json", ".zgroup")
DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def check_zip(archive: zipfile.ZipFile, shown: object) -> None:
    """Refuse a zip file that declares too much. `zipfile` yields no more than a member declares."""
    members = archive.infolist()
    _check_count(len(members), shown)
    packed = Path(str(archive.filename)).stat().st_size
    _check_size(sum(member.file_size for member in members), packed, shown)


def store_in_zip(file: Path) -> Place | None:
    """The Zarr store that a zip file holds, at its top or in a folder. It is read in place."""
    if not head_of(file, 4).startswith(b"PK"):
        return None
    try:
        with zipfile.ZipFile(file) as archive:
            members = map(PurePosixPath, archive.namelist())
            groups = {m.parent for m in members if m.name in _ZARR_GROUP_FILES and "__MACOSX" not in m.parts}
            roots = sorted(group for group in groups if groups.isdisjoint(group.parents))
            if roots:
                check_zip(archive, file)
    except HyperspecError:
        raise
    except DAMAGE:  # unpacking it will say so
        return None
    require(len(roots) < 2, f"{file} holds {len(roots)} Zarr stores or arrays. Unpack it, and open one.")
    return Place.in_zip(str(file), "/".join(roots[0].parts)) if roots else None


@dataclasses.dataclass
class Unpacked:
    """Files with each archive replaced by its content."""

    files: list[Path] = dataclasses.field(default_factory=list)
    damaged: dict[Path, HyperspecError] = dataclasses.field(default_factory=dict)
    origins: dict[Path, Path] = dataclasses.field(default_factory=dict)  # temporary file to the user's
    names: dict[str, str] = dataclasses.field(default_factory=dict)  # temporary path to its name in messages

    def as_named(self, text: object) -> str:
        """Text with the user's paths in place of temporary ones."""
        named = str(text)
        for temporary, name in reversed(self.names.items()):
            named = named.replace(temporary, name)
        return named


@contextlib.contextmanager
def unpack_archives(files: Sequence[Path], format: str | None) -> Iterator[Unpacked]:
    """Expand the files that are compressed and in no reader's format. They last as long as the context."""
    packed = {file for file in files if _is_archive(file, format)}
    # An archive that lies beside other data is a backup, unless it is one of them, compressed.
    plain = [file for file in files if file not in packed]
    suffixes = {file.suffix.lower() for file in plain}
    unrelated = {file for file in packed if Path(file.stem).suffix.lower() not in suffixes}
    if len(packed) == len(unrelated) == 1 and plain and find_reader(plain, format):
        packed = set()
    if not packed:
        yield Unpacked(list(files))
        return
    result, twins = Unpacked(), set(plain)
    with tempfile.TemporaryDirectory(prefix="hyperspec-") as scratch:
        try:
            for index, file in enumerate(files):
                if file not in packed:
                    result.files.append(file)
                elif file.with_suffix("") not in twins:
                    _add_content(result, file, Path(scratch, f"{index:07}"), format)
            if not result.files and result.damaged:
                raise next(iter(result.damaged.values()))
            require(result.files, f"{files[0]} holds no files. Pack it again.")
            yield result
        except HyperspecError as error:
            raise type(error)(result.as_named(error)) from error.__cause__


def _add_content(result: Unpacked, file: Path, folder: Path, format: str | None) -> None:
    try:
        content = _Expansion(file, folder, format).expand(file, 1)
    except HyperspecError as error:
        result.damaged[file] = error
        return
    result.files += content
    result.origins |= dict.fromkeys(content, file)
    result.names[str(folder)] = str(file)
    if len(content) == 1:
        result.names[str(content[0])] = str(file)


def _is_archive(file: Path, format: str | None) -> bool:
    head = head_of(file, 265)
    if not _PACKED.match(head):
        return False
    if file.suffix.lower() in _SUFFIXES:
        return True
    return not head.startswith(b"PK") and not find_reader([file], format)  # many formats are zips inside


@dataclasses.dataclass
class _Expansion:
    """One of the user's files on its way out. The limits hold for all its levels together."""

    source: Path
    folder: Path
    format: str | None
    written: int = 0
    members: int = 0

    def expand(self, file: Path, depth: int) -> list[Path]:
        require(
            depth <= MAX_DEPTH,
            f"{self.source} has archives nested more than {MAX_DEPTH} deep. Unpack it yourself.",
        )
        try:
            content = sorted(self._extract(file, head_of(file, 265)), key=natural_key)
        except HyperspecError:
            raise
        except (*DAMAGE, tarfile.TarError) as error:
            raise HyperspecError(
                f"Cannot unpack {self.source}, which may be cut off or damaged: {error}. Copy it again."
            ) from error
        nested = (self.expand(f, depth + 1) if _is_archive(f, self.format) else [f] for f in content)
        return [inner for files in nested for inner in files]

    def _extract(self, file: Path, head: bytes) -> Iterator[Path]:
        # The content of an inner archive goes beside it, so that members keep their neighbours.
        folder = self.folder if file == self.source else file.parent
        opener = next((opener for magic, opener in _STREAMS.items() if re.match(magic, head)), None)
        if opener:
            with open(file, "rb") as raw, opener(raw) as stream:
                name = file.stem + (".tar" if file.suffix.lower() == ".tgz" else "")
                consumed = raw.tell if file == self.source else None
                yield self._write(stream, folder / (name if file.suffix else f"{name}.unpacked"), consumed)
        elif head.startswith(b"PK"):
            with zipfile.ZipFile(file) as archive:
                check_zip(archive, self.source)
                for member in archive.infolist():
                    if not member.is_dir() and (target := _unpacked_path(folder, member.filename)):
                        with archive.open(member) as stream:
                            yield self._write(stream, target)
        else:
            with tarfile.open(file, "r:") as tar:
                for count, entry in enumerate(tar):
                    _check_count(count, self.source)
                    if entry.isfile() and (target := _unpacked_path(folder, entry.name)):
                        yield self._write(tar.extractfile(entry), target)  # type: ignore[arg-type]

    def _write(self, stream: IO[bytes], target: Path, consumed: Callable[[], int] | None = None) -> Path:
        self.members += 1
        _check_count(self.members, self.source)
        require(not target.exists(), f"{self.source} holds {target.name} twice. Unpack it yourself.")
        target.parent.mkdir(parents=True, exist_ok=True)
        size = self.source.stat().st_size
        with open(target, "wb") as out:
            while block := stream.read(2**22):
                self.written += len(block)
                _check_size(self.written, consumed() if consumed else size, self.source)
                out.write(block)
        return target


def _unpacked_path(folder: Path, name: str) -> Path | None:
    """Where a member goes, always inside `folder`; None for hidden files."""
    parts = [part for part in PurePosixPath(name.replace("\\", "/")).parts if part.strip("/.")]
    if not parts or any(part.startswith(".") or part == "__MACOSX" for part in parts):
        return None
    return folder.joinpath(*(part.replace(":", "_") for part in parts))


def _check_count(members: int, shown: object) -> None:
    require(members <= MAX_MEMBERS, f"{shown} holds more than {MAX_MEMBERS} files. Unpack it yourself.")


def _check_size(expanded: int, packed: int, shown: object) -> None:
    require(
        expanded <= min(FREE_BYTES + MAX_RATIO * packed, MAX_BYTES),
        f"{shown} expands past the limit of {MAX_RATIO} times its size plus {FREE_BYTES // 2**20} MiB, "
        f"at most {MAX_BYTES // 2**30} GiB. If you trust it, unpack it yourself.",
    )
