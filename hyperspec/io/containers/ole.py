"""Find the streams of an OLE2 container, so that images are later read without parsing it again."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hyperspec.errors import HyperspecError, require

MAGIC = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"


@dataclass(frozen=True)
class StoredImage:
    """An image as runs of (offset, length) in a file, or as its bytes where the container packs it."""

    path: Path
    content: tuple[tuple[int, int], ...] | bytes
    shape: tuple[int, int]
    dtype: str

    def __call__(self) -> np.ndarray:
        if isinstance(self.content, bytes):
            return np.frombuffer(self.content, self.dtype).reshape(self.shape)
        image = np.empty(self.shape, self.dtype)
        rest = image.data.cast("B")
        try:
            with self.path.open("rb") as file:
                for offset, length in self.content:
                    file.seek(offset)
                    if file.readinto(rest[:length]) != length:
                        raise OSError("it has been cut off")
                    rest = rest[length:]
        except OSError as error:
            raise HyperspecError(
                f"{self.path} changed after it was opened: {error}. Open it again."
            ) from error
        return image


class Container:
    """An open OLE2 file. olefile returns short streams silently; here they are errors."""

    def __init__(self, path: Path, ole: Any) -> None:
        self.path = path
        self._ole = ole
        self._file_size = path.stat().st_size
        self._next_sector = np.asarray(ole.fat, dtype=np.int64)
        jumps = self._next_sector != np.arange(1, self._next_sector.size + 1)
        self._run_ends = np.flatnonzero(jumps)

    def has(self, name: str) -> bool:
        return self._entry(name) is not None

    def read(self, name: str) -> bytes:
        """A whole stream, empty where there is none."""
        entry = self._entry(name)
        if entry is None:
            return b""
        require(entry.size <= self._file_size, f"{name} is cut off")
        content: bytes = self._ole.openstream(name).read()
        require(len(content) == entry.size, f"{name} is cut off")
        return content

    def image(self, name: str, shape: tuple[int, int], dtype: str) -> StoredImage:
        """The place of an image, checked to lie whole in the file."""
        entry = self._entry(name)
        require(entry is not None, f"it is incomplete: {name} is missing")
        size = shape[0] * shape[1] * np.dtype(dtype).itemsize
        require(
            entry.size == size,
            f"{name} holds {entry.size} bytes, where {shape[0]} x {shape[1]} pixels need {size}",
        )
        packed = size < self._ole.minisectorcutoff
        content = self.read(name) if packed else self._runs(name, entry.isectStart, size)
        return StoredImage(self.path, content, shape, dtype)

    def _entry(self, name: str) -> Any:
        entry = self._ole.root
        for part in name.lower().split("/"):
            entry = entry.kids_dict.get(part)
            if entry is None:
                break
        return entry

    def _runs(self, name: str, sector: int, size: int) -> tuple[tuple[int, int], ...]:
        sector_size = self._ole.sectorsize
        runs, seen = [], set()
        while size:
            run = np.searchsorted(self._run_ends, sector)
            require(run < self._run_ends.size and run not in seen, f"{name} is cut off")
            seen.add(run)
            last = int(self._run_ends[run])
            offset, length = (sector + 1) * sector_size, min(size, (last - sector + 1) * sector_size)
            require(offset + length <= self._file_size, f"{name} is cut off")
            runs.append((offset, length))
            sector, size = int(self._next_sector[last]), size - length
        return tuple(runs)


@contextmanager
def open_container(path: Path) -> Iterator[Container]:
    """Open a container. Whatever is wrong with it becomes a `HyperspecError` that gives the reason."""
    import olefile

    try:
        with path.open("rb") as file:
            header = file.read(512)
            require(len(header) == 512 and header.startswith(MAGIC), "its header is cut off or damaged")
            # olefile would allocate whatever sector size a damaged header claims.
            require(header[30:34] in (b"\x09\0\x06\0", b"\x0c\0\x06\0"), "its header is damaged")
            tables = int.from_bytes(header[44:48], "little")
            require(tables * 512 <= path.stat().st_size, "it is cut off or its header is damaged")
            with olefile.OleFileIO(file) as ole:
                yield Container(path, ole)
    except HyperspecError:
        raise
    except Exception as error:  # olefile raises many kinds on damaged tables
        raise HyperspecError(f"it is cut off or damaged ({error})") from error
