"""Write a dataset to a Zarr store, pass by pass and block by block."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks, slices_from_chunks
from dask.highlevelgraph import HighLevelGraph
from dask.tokenize import tokenize
from zarr.storage import MemoryStore

from hyperspec.engine.chunks import Chunks, plan_blocks, plan_store
from hyperspec.engine.graph import checkpoints_in, in_blocks, is_lazy
from hyperspec.engine.parts import Part, check_space, count_marked, read_back, scratch_part, write_parts
from hyperspec.engine.places import Place
from hyperspec.engine.stages import passes
from hyperspec.engine.workspace import Workspace, require_permit
from hyperspec.engine.zarr_arrays import ZarrArray, compressor
from hyperspec.errors import warn
from hyperspec.model import find_spectral_dim
from hyperspec.provenance import plain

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


def write_store(ds: xr.Dataset, store: Place, workspace: Workspace) -> dict[str, Tally]:
    """Write every variable into a store, going on from the blocks that an earlier attempt has finished."""
    ds, lazy = storable(ds), is_lazy(ds)
    if lazy:
        workspace.check_cluster()
    dim = find_spectral_dim(ds["signal"]) if "signal" in ds else None
    plans = {
        str(name): plan_store(_as_lazy(variable), dim)
        for name, variable in ds.variables.items()
        if name not in ds.xindexes and _is_streamed(variable)
    }
    skeleton = _skeleton(ds, {name: chunks for name, (_, chunks) in plans.items()})
    root = skeleton.pop("zarr.json")
    arrays = {name: array for name, (array, _) in plans.items()}
    contents = tokenize(store.name, skeleton, {name: array.name for name, array in arrays.items()})
    records = workspace.parts / "done" / f"store-{contents[:20]}"
    if not records.children():
        _forget_other_contents(store, workspace)
    parts = {
        name: Part(ZarrArray(store, name), chunks, records / str(number), workspace.permit)
        for number, (name, (_, chunks)) in enumerate(plans.items())
    }
    counts = {str(name): count_marked(v.values) for name, v in ds.data_vars.items() if name not in plans}
    for name, array in arrays.items():
        if len(finished := parts[name].finished(array)) == array.npartitions:
            counts[name] = sum(finished.values())
    waiting = {name: array for name, array in arrays.items() if name not in counts}
    graph = HighLevelGraph.merge(*(array.dask for array in waiting.values()))
    size = sum(int(array.nbytes * _COMPRESSED_SHARE[array.dtype.kind]) for array in arrays.values())
    check_space(workspace, checkpoints_in(graph, [array.name for array in waiting.values()]), store, size)
    for name, content in skeleton.items():
        (store / name).write(content)
    for current in passes(waiting):
        results = [(parts[name], array) for name, array in current.results.items()]
        kept = [scratch_part(workspace, mark, array) for mark, array in current.checkpoints.items()]
        written = write_parts(results + kept, current.label, here=not lazy)
        counts.update(zip(current.results, written, strict=False))
        current.finished = {mark.name: read_back(workspace, mark) for mark in current.checkpoints}
    for name, array in arrays.items():
        if lazy and "warn_above" in ds[name].attrs:
            _warn_of_excess(parts[name].target, array, ds[name].attrs)
    require_permit(workspace.permit)
    (store / "zarr.json").write(root)  # last, since without it no reader takes the store for whole
    return {str(name): Tally(variable.size, counts[str(name)]) for name, variable in ds.data_vars.items()}


def _warn_of_excess(stored: ZarrArray, array: da.Array, attrs: Mapping[str, Any]) -> None:
    """A lazy step cannot warn of its own result. It leaves a limit and a sentence in the attributes."""
    regions = slices_from_chunks(normalize_chunks(plan_blocks(array.shape, array.dtype, ()), array.shape))
    above = sum(np.count_nonzero(stored.read(region) > attrs["warn_above"]) for region in regions)
    if above:
        warn(str(attrs.get("warning")).replace("{share}", f"{100 * above / array.size:.3g}%"))


def _forget_other_contents(store: Place, workspace: Workspace) -> None:
    for name in (workspace.parts / "done").children():
        if name.startswith("store-"):
            (workspace.parts / "done" / name).remove()
    store.remove()


def storable(ds: xr.Dataset) -> xr.Dataset:
    """The dataset without inherited encoding, and with labels and attributes that any store can hold."""
    stacked = [dim for dim in ds.dims if len(ds.xindexes.get_all_coords(dim, errors="ignore")) > 1]
    ds = ds.reset_index(stacked).drop_encoding() if stacked else ds.drop_encoding()
    labels = {name: v.astype(object) for name, v in ds.variables.items() if v.dtype.kind in "UT"}
    ds = ds.assign_coords({name: v for name, v in labels.items() if name in ds.coords})
    ds = ds.assign({name: v for name, v in labels.items() if name not in ds.coords})
    holders: list[Any] = [ds, *ds.variables.values()]
    for holder in holders:
        holder.attrs = {key: _storable_attr(value) for key, value in holder.attrs.items()}
    return ds


def _storable_attr(value: Any) -> Any:
    if isinstance(value, str):
        return value
    return value.tolist() if isinstance(value, np.ndarray) and value.dtype.kind in "iufb" else plain(value)


def _is_streamed(variable: xr.Variable) -> bool:
    numeric = variable.dtype.kind in "iufb" and variable.size > 0
    return numeric and (variable.chunks is not None or variable.nbytes > 2**20)


def _as_lazy(variable: xr.Variable) -> xr.Variable:
    if variable.chunks is not None:
        return variable
    dim = find_spectral_dim(variable)
    framed = dim is not None and variable.dims[-1] != dim and {"y", "x"} <= set(variable.dims)
    whole = [variable.dims.index(dim)] if dim and not framed else []
    blocks = in_blocks(variable.values, plan_blocks(variable.shape, variable.dtype, whole))
    return xr.Variable(variable.dims, blocks, variable.attrs)


def _skeleton(ds: xr.Dataset, chunks: Mapping[str, Chunks]) -> dict[str, bytes]:
    """The files of metadata and small variables. xarray makes them, so it reads them back unchanged."""
    skeleton = ds.copy(deep=False)
    for name, variable in skeleton.variables.items():
        if name in chunks:
            variable.data = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
        else:
            variable.load()
    encoding = {name: {"chunks": size, "compressors": [compressor()]} for name, size in chunks.items()}
    files: dict[str, Any] = {}
    store: Any = MemoryStore(files)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # without it, open_zarr warns instead
        skeleton.to_zarr(store, mode="w", encoding=encoding, compute=False, safe_chunks=False, zarr_format=3)
    return {name: content.to_bytes() for name, content in files.items()}
