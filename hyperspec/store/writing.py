"""Write a dataset to a Zarr store, pass by pass and block by block."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks, slices_from_chunks
from dask.highlevelgraph import HighLevelGraph
from dask.tokenize import tokenize
from zarr.storage import MemoryStore

from hyperspec.engine.chunks import Chunks, plan_blocks
from hyperspec.engine.graph import array_in_blocks, checkpoints_in, is_lazy, without_watch
from hyperspec.engine.lazy_warnings import LIMIT_ATTR, warn_of_stored
from hyperspec.model import find_spectral_dim
from hyperspec.places import Place
from hyperspec.store.chunking import plan_store
from hyperspec.store.flushing import is_flushing
from hyperspec.store.parts import Part, count_notable, write_parts
from hyperspec.store.scratch import read_back, scratch_part
from hyperspec.store.seal import ROOT_FILE, sealed
from hyperspec.store.space import check_space
from hyperspec.store.stages import plan_passes
from hyperspec.store.storable import escape_names, make_storable
from hyperspec.store.workspace import Workspace, require_permit
from hyperspec.store.zarr_arrays import ZarrArray, compressors

# The least that measured data shrinks to, as a rule: noise fills the low bits of floats.
_COMPRESSED_SHARE = {"f": 0.7, "i": 0.25, "u": 0.25, "b": 0.0}


@dataclasses.dataclass(frozen=True)
class Tally:
    """How many values a variable has, and how many of them are NaN, true in a mask, or a status but ok."""

    size: int
    marked: int

    @property
    def share(self) -> float:
        return self.marked / max(self.size, 1)


def write_store(ds: xr.Dataset, store: Place, workspace: Workspace, is_result: bool) -> dict[str, Tally]:
    """Write every variable into a store, going on from the blocks that an earlier attempt has finished.

    Unless it `is_result`, the store is only read by the writer of another format, and need not be flushed.
    """
    lazy = is_lazy(ds)
    if lazy:
        workspace.check_cluster()
    stored, stand_ins = escape_names(make_storable(ds))
    arrays, chunks = _plan_arrays(stored)
    skeleton = _skeleton(stored, chunks)
    root = skeleton.pop(ROOT_FILE)

    # Records of blocks count only for a store with this very metadata and these very computations.
    contents = tokenize(store.name, skeleton, {name: array.name for name, array in arrays.items()})
    records = workspace.parts / "done" / f"store-{contents[:12]}"
    if not records.children():
        _forget_other_contents(store, workspace)
    workspace.has_written = True
    is_flushed = is_result and is_flushing() and not store.is_remote
    parts = {
        name: Part(ZarrArray(store, name), chunks[name], records / str(number), workspace.permit, is_flushed)
        for number, name in enumerate(arrays)
    }
    counts = {
        str(name): count_notable(v.values) for name, v in stored.data_vars.items() if name not in arrays
    }
    counts |= _counts_of_finished(parts, arrays)
    waiting = {name: array for name, array in arrays.items() if name not in counts}

    graph = HighLevelGraph.merge(*(array.dask for array in waiting.values()))
    size = sum(int(array.nbytes * _COMPRESSED_SHARE[array.dtype.kind]) for array in arrays.values())
    check_space(workspace, checkpoints_in(graph, [array.name for array in waiting.values()]), store, size)
    for name, content in skeleton.items():
        (store / name).write(content)
    counts |= _write_in_passes(parts, waiting, workspace, here=not lazy)

    for name, array in arrays.items():
        if lazy and LIMIT_ATTR in stored[name].attrs:
            warn_of_stored(_read_blocks(parts[name].target, array), array.size, stored[name].attrs)
    require_permit(workspace.permit)
    workspace.check_inputs()
    # Last, since without it no reader takes the store for whole.
    (store / ROOT_FILE).write(sealed(root, store))
    return {
        str(name): Tally(v.size, counts[stand_ins.get(name, str(name))]) for name, v in ds.data_vars.items()
    }


def _plan_arrays(ds: xr.Dataset) -> tuple[dict[str, da.Array], dict[str, Chunks]]:
    """The variables that are written block by block, and the Zarr chunks of each."""
    dim = find_spectral_dim(ds["signal"]) if "signal" in ds else None
    arrays, chunks = {}, {}
    for name, variable in ds.variables.items():
        if name not in ds.xindexes and _is_streamed(variable):
            arrays[str(name)], chunks[str(name)] = plan_store(_as_lazy(variable), dim)
    return arrays, chunks


def _counts_of_finished(parts: Mapping[str, Part], arrays: Mapping[str, da.Array]) -> dict[str, int]:
    """The count of each array that an earlier attempt has written whole. Its checkpoints are not needed."""
    recorded = {name: array for name, array in arrays.items() if parts[name].is_all_recorded(array)}
    finished = {name: parts[name].finished(array) for name, array in recorded.items()}
    return {
        name: sum(blocks.values())
        for name, blocks in finished.items()
        if len(blocks) == arrays[name].npartitions
    }


def _write_in_passes(
    parts: Mapping[str, Part], arrays: Mapping[str, da.Array], workspace: Workspace, here: bool
) -> dict[str, int]:
    """Write the arrays, each after the checkpoints that it needs, and give their counts."""
    counts: dict[str, int] = {}
    for current in plan_passes(arrays):
        results = [(parts[name], array) for name, array in current.results.items()]
        checkpoints = [scratch_part(workspace, mark, array) for mark, array in current.checkpoints.items()]
        written = write_parts(results + checkpoints, current.label, here)
        counts.update(zip(current.results, written[: len(results)], strict=True))
        current.finished = {mark.name: read_back(workspace, mark) for mark in current.checkpoints}
    return counts


def _read_blocks(stored: ZarrArray, array: da.Array) -> Iterator[np.ndarray]:
    blocks = normalize_chunks(plan_blocks(array.shape, array.dtype, ()), array.shape)
    return map(stored.read, slices_from_chunks(blocks))


def _forget_other_contents(store: Place, workspace: Workspace) -> None:
    done = workspace.parts / "done"
    others = [done / name for name in done.children() if name.startswith("store-")]
    if others and not workspace.has_written:
        workspace.say_why_afresh(
            "Dask's tasks are not those of the last attempt. The code between the steps or the memory budget "
            "has changed, or Dask cannot recognise one of your functions"
        )
    for records in others:
        records.remove()
    store.remove()


def _is_streamed(variable: xr.Variable) -> bool:
    """Whether a variable is written by blocks. The others are small, or text, and go with the metadata."""
    numeric = variable.dtype.kind in "iufb" and variable.size > 0
    return numeric and (variable.chunks is not None or variable.nbytes > 2**20)


def _as_lazy(variable: xr.Variable) -> xr.Variable:
    if variable.chunks is not None:
        # The stored values are counted at the end, so a warning from each block would only repeat that.
        return xr.Variable(variable.dims, without_watch(variable.data), variable.attrs)
    dim = find_spectral_dim(variable)
    framed = dim is not None and variable.dims[-1] != dim and {"y", "x"} <= set(variable.dims)
    whole = [variable.dims.index(dim)] if dim and not framed else []
    blocks = array_in_blocks(variable.values, plan_blocks(variable.shape, variable.dtype, whole))
    return xr.Variable(variable.dims, blocks, variable.attrs)


def _skeleton(ds: xr.Dataset, chunks: Mapping[str, Chunks]) -> dict[str, bytes]:
    """The files of metadata and small variables. xarray makes them, so it reads them back unchanged."""
    skeleton = ds.copy(deep=False)
    for name, variable in skeleton.variables.items():
        if name in chunks:
            # With no name, Dask would pickle a function to make one, which takes long.
            variable.data = da.empty(variable.shape, dtype=variable.dtype, chunks=-1, name=f"empty-{name}")
        else:
            variable.load()
    encoding: dict[Any, dict[str, Any]] = {name: {"compressors": compressors()} for name in ds.variables}
    for name, size in chunks.items():
        encoding[name]["chunks"] = size
    files: dict[str, Any] = {}
    store: Any = MemoryStore(files)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # without it, open_zarr warns instead
        options: dict[str, Any] = {"compute": False, "safe_chunks": False, "write_empty_chunks": True}
        skeleton.to_zarr(store, mode="w", encoding=encoding, zarr_format=3, consolidated=True, **options)
    return {name: content.to_bytes() for name, content in files.items()}
