"""Blocks of Zarr arrays, read and written by path so that no open handle enters a graph."""

import dataclasses
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from hyperspec.errors import HyperspecError
from hyperspec.places import Place

_opening = threading.Lock()


def compressor() -> BloscCodec:
    """LZ4 with shuffle writes noisy floats several times as fast as Zarr's default, at the same size."""
    return BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")


@dataclasses.dataclass(frozen=True)
class ZarrArray:
    """The address of one array in a store."""

    store: Place
    name: str

    def __dask_tokenize__(self) -> Any:
        return self.store.__dask_tokenize__(), self.name

    def open(self, mode: Any = "r") -> zarr.Array:
        path = (self.store / self.name).path
        if self.store.is_remote:
            array = zarr.open_array(path, mode=mode, storage_options=dict(self.store.options or {}))
            return array.with_config({"write_empty_chunks": True})
        # The faster zarrs pipeline is bound when an array is opened, so the setting need not outlast that.
        settings = {"codec_pipeline.path": "zarrs.ZarrsCodecPipeline", "threading.max_workers": 1}
        with _opening, zarr.config.set(settings):
            return zarr.open_array(path, mode=mode)

    def read(self, region: tuple[slice, ...]) -> np.ndarray:
        advice = "The store is damaged, cut off or gone; copy it again."
        with self.store.explained(f"read {self.name!r} in", advice):
            return np.asarray(self.open()[region])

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




def open_group(store: Place) -> zarr.Group:
    """The root group of a store, for reading its attributes and members."""
    with store.explained("open"):
        return zarr.open_group(store.path, mode="r", storage_options=dict(store.options or {}) or None)
