"""Checkpoints on disk: written in one pass, and read back by the next."""

import functools
import uuid
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from zarr.codecs import Crc32cCodec

from hyperspec.engine.chunks import rechunk
from hyperspec.engine.graph import Checkpoint, array_in_graph, reading_layer
from hyperspec.engine.memory import held_bytes
from hyperspec.places import Place
from hyperspec.store.chunking import divisor_near
from hyperspec.store.parts import Part, Region
from hyperspec.store.workspace import Workspace, require_permit
from hyperspec.store.zarr_arrays import ZarrArray


def scratch_part(workspace: Workspace, mark: Checkpoint, array: da.Array) -> tuple[Part, da.Array]:
    """The array that holds a checkpoint, in chunks that suit both its writers and its readers."""
    array = rechunk(array, array.chunksize)
    chunks = tuple(
        divisor_near(int(written), min(int(written), max(read)), exact=blocks > 1)
        for written, blocks, read in zip(array.chunksize, array.numblocks, mark.chunks, strict=True)
    )
    name = _scratch_name(mark)
    metadata: dict[str, Any] = {}
    zarr.create_array(
        metadata, shape=array.shape, dtype=array.dtype, chunks=chunks, compressors=Crc32cCodec()
    )
    (workspace.scratch / name / "zarr.json").write(metadata["zarr.json"].to_bytes())
    target = ZarrArray(workspace.scratch, name)
    return Part(target, chunks, workspace.parts / "done" / name, workspace.permit), array


def read_back(workspace: Workspace, mark: Checkpoint) -> Layer:
    """A small checkpoint is loaded at once: Dask might run it last, and hold every block until then."""
    scratch = ZarrArray(workspace.scratch, _scratch_name(mark), has_all_chunks=True)
    read = functools.partial(_read, scratch, workspace.permit)
    if mark.is_turn or mark.nbytes > held_bytes():
        return reading_layer(mark.name, read, mark.chunks)
    # A new name, since a cluster may still hold an earlier run's, from data that has changed since.
    name = f"held-{uuid.uuid4().hex}"
    graph = HighLevelGraph.from_collections(name, reading_layer(name, read, mark.chunks))
    held = dict(array_in_graph(graph, name, mark.chunks, mark.dtype).persist().dask)
    return MaterializedLayer({(mark.name, *key[1:]): block for key, block in held.items()})


def _read(scratch: ZarrArray, permit: Place, region: Region) -> np.ndarray:
    try:
        return scratch.read(region)
    finally:
        require_permit(permit)  # the better explanation of chunks that are gone


def _scratch_name(mark: Checkpoint) -> str:
    return mark.name[: len("checkpoint-") + 12]
