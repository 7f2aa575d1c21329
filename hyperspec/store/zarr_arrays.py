"""Blocks of Zarr arrays, read and written by path so that no open handle enters a graph."""

import contextlib
import dataclasses
import os
import re
import threading
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from hyperspec.errors import HyperspecError
from hyperspec.places import Place
from hyperspec.store.checksums import DamagedStoreError, require_sound
from hyperspec.store.chunking import chunk_indices

_CHUNK_FILE = re.compile(r".*/c(/\d+)*")
_UNREADABLE = "The store may be damaged, cut off or gone, or use a codec that the installed Zarr lacks."
_WITH_ZARRS = {
    "codec_pipeline.path": "zarrs.ZarrsCodecPipeline",
    "codec_pipeline.strict": True,  # an error, and not a warning, for an array that zarrs does not know
    "threading.max_workers": 1,
}

_opening = threading.Lock()


def compressors() -> list[Any]:
    """LZ4 with shuffle writes noisy floats several times as fast as Zarr's default, at the same size."""
    return [BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()]


def reading_store(store: Place, is_sealed: bool = False) -> Store:
    """A store as Zarr and xarray take it. Of a sealed one, a lost or changed chunk is an error."""
    if store.is_remote:
        plain: Store = FsspecStore.from_url(store.path, dict(store.options or {}), read_only=True)
    else:
        plain = LocalStore(store.path, read_only=True)
    return _SealedStore(plain, store) if is_sealed else plain


def open_group(store: Place) -> zarr.Group:
    """The root group of a store, for reading its attributes and members."""
    with store.explained("open", "It must be a Zarr store of labelled arrays."):
        return zarr.open_group(reading_store(store), mode="r")


@dataclasses.dataclass(frozen=True)
class ZarrArray:
    """The address of one array in a store. If it `has_all_chunks`, an absent one is lost, and not empty."""

    store: Place
    name: str
    has_all_chunks: bool = False

    def __dask_tokenize__(self) -> Any:
        return self.store.__dask_tokenize__(), self.name

    def open(self, mode: Any = "r") -> zarr.Array:
        if self.store.is_remote:
            return self._open_plainly(mode)
        # The faster zarrs pipeline is bound when an array is opened, so the setting need not outlast that.
        with _opening:
            # Whatever zarrs refuses, Zarr's own pipeline either reads or explains.
            with contextlib.suppress(Exception), zarr.config.set(_WITH_ZARRS):
                if _suits_zarrs(array := zarr.open_array((self.store / self.name).path, mode=mode)):
                    return array
            return self._open_plainly(mode)

    def _open_plainly(self, mode: Any) -> zarr.Array:
        if mode == "r":
            return zarr.open_array(reading_store(self.store, self.has_all_chunks), path=self.name, mode=mode)
        options = dict(self.store.options or {}) or None
        array = zarr.open_array((self.store / self.name).path, mode=mode, storage_options=options)
        return array.with_config({"write_empty_chunks": True})

    def read(self, region: tuple[slice, ...]) -> np.ndarray:
        """The block, in this machine's byte order."""
        with self.store.explained(f"read {self.name!r} in", _UNREADABLE):
            array = self.open()
            files = [] if self.store.is_remote else self._files_in(array, region)
            self._check(files, array)
            block = np.asarray(array[region])
            for file in files:
                if self.has_all_chunks and not file.exists():  # it went meanwhile
                    require_sound(file, None)
        return block.astype(block.dtype.newbyteorder("="), copy=False)

    def write(self, region: tuple[slice, ...], block: np.ndarray, files: Sequence[str] = ()) -> None:
        """`files` are the chunks that the block replaces whole."""
        try:
            self._write(region, block)
        except HyperspecError:
            # A chunk at the array's edge is read before it is written, and a killed writer may have cut it.
            for file in files:
                (self.store / self.name / file).remove()
            self._write(region, block)

    def _write(self, region: tuple[slice, ...], block: np.ndarray) -> None:
        with self.store.explained(f"write {self.name!r} in"):
            array = self.open("r+")
            array[region] = np.asarray(block, array.dtype, order="C")
            if not self.store.is_remote:
                self._write_empty_chunks(array, region)

    def _write_empty_chunks(self, array: zarr.Array, region: tuple[slice, ...]) -> None:
        """zarrs leaves out a chunk that holds only the fill value, whatever `write_empty_chunks` says."""
        files = {index: self._file_of(array, index) for index in chunk_indices(region, array.chunks)}
        if absent := [index for index, file in files.items() if not file.exists()]:
            with _opening:
                plain = self._open_plainly("r+")
            plain.blocks[absent[0]] = array.fill_value
            content = files[absent[0]].read() or b""
            for index in absent[1:]:
                files[index].write(content)

    def _file_of(self, array: zarr.Array, index: tuple[int, ...]) -> Place:
        return self.store / self.name / array.metadata.encode_chunk_key(index)

    def _check(self, files: list[Place], array: zarr.Array) -> None:
        """zarrs takes an absent chunk for an empty one, and checks none that it reads only in part."""
        last_codec = None if array.shards or not array.compressors else array.compressors[-1]
        for file in files:
            if isinstance(last_codec, Crc32cCodec):
                if (content := file.read()) is not None or self.has_all_chunks:
                    require_sound(file, content)
            elif isinstance(last_codec, BloscCodec) or getattr(last_codec, "codec_id", None) == "blosc":
                _require_full_length(file)

    def _files_in(self, array: zarr.Array, region: tuple[slice, ...]) -> list[Place]:
        whole = (*region, *[slice(None)] * (array.ndim - len(region)))
        bounded = tuple(slice(*axis.indices(size)[:2]) for axis, size in zip(whole, array.shape, strict=True))
        indices = chunk_indices(bounded, array.shards or array.chunks)
        return [self._file_of(array, index) for index in indices]


def _require_full_length(file: Place) -> None:
    """Blosc reads on past the end of a chunk that is cut off. Its header tells the true length."""
    with contextlib.suppress(FileNotFoundError), open(file.path, "rb") as chunk:
        header = chunk.read(16)
        if len(header) < 16 or os.fstat(chunk.fileno()).st_size < int.from_bytes(header[12:], "little"):
            raise DamagedStoreError.about([f"{file} is cut off"])


def _suits_zarrs(array: zarr.Array) -> bool:
    """It reads neither foreign byte orders, nor Fortran's order or the filters of Zarr 2."""
    is_plain = array.metadata.zarr_format == 3 or (array.order == "C" and not array.filters)
    return is_plain and array.dtype.isnative and array.dtype.kind in "iufb" and array.fill_value is not None


class _SealedStore(WrapperStore[Store]):
    def __init__(self, store: Store, place: Place) -> None:
        super().__init__(store)
        self.inner, self.place = store, place

    def with_read_only(self, read_only: bool = False) -> Self:
        return type(self)(self.inner.with_read_only(read_only), self.place)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        if byte_range is None and _CHUNK_FILE.fullmatch(key):
            require_sound(self.place / key, None if content is None else content.to_bytes())
        return content
