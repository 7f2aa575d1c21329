"""Compute a graph in passes, so that memory stays bounded: first its checkpoints, then its results."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph, Layer

from hyperspec.engine.graph import Checkpoint, array_in, checkpoints_in, reading_layer, with_layers
from hyperspec.engine.parts import check_space, read_back, scratch_part, write_parts
from hyperspec.engine.progress import compute
from hyperspec.engine.workspace import Workspace, active_workspace
from hyperspec.model import as_dataset

_SETTLED_BYTES = 512 * 2**20


@dataclasses.dataclass
class Pass:
    """What one trip over the data computes. The caller sets `finished` for each of `checkpoints`."""

    checkpoints: dict[Checkpoint, da.Array]
    results: dict[str, da.Array]
    finished: dict[str, Layer] = dataclasses.field(default_factory=dict)

    @property
    def label(self) -> str:
        if self.results:
            return "writing the cube" if "signal" in self.results else "writing results"
        return ", ".join(dict.fromkeys(mark.label for mark in self.checkpoints))


def passes(results: Mapping[str, da.Array]) -> Iterator[Pass]:
    """Each pass in turn. Results come as late as they can, so that they share their work."""
    waiting = dict(results)
    graph = HighLevelGraph.merge(*(array.dask for array in waiting.values()))
    while waiting:
        pending = checkpoints_in(graph, [array.name for array in waiting.values()])
        early = checkpoints_in(graph, [mark.name for mark in pending if not mark.late])
        ready = [mark for mark in early or pending if not checkpoints_in(graph, [mark.written_name])]
        due = [] if early else [key for key, a in waiting.items() if not checkpoints_in(graph, [a.name])]
        current = _checkpoint_pass(graph, ready)
        current.results = {key: _rebuilt(waiting.pop(key), graph) for key in due}
        yield current
        graph = with_layers(graph, current.finished)


def settle(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The same dataset, with what its steps learn from all the data (drift, line fits) computed once.

    The cubes stay lazy. Use it before looking at single frames or spectra of a result that is not saved yet:
    otherwise each look repeats those passes. A step that computes when called uses it too: in a run, those
    passes then go through the run's scratch store, in bounded memory and once only.
    """
    ds = as_dataset(data)
    lazy = {name: variable.data for name, variable in ds.variables.items() if variable.chunks is not None}
    if not lazy:
        return ds
    graph = HighLevelGraph.merge(*(array.dask for array in lazy.values()))
    names = [array.name for array in lazy.values()]
    workspace = active_workspace()
    if workspace is not None and workspace.keeps_parts:
        graph = _settled_in(workspace, graph, names)
    while ready := _small_and_ready(graph, names):
        current = _checkpoint_pass(graph, ready)
        held = zip(ready, compute(list(current.checkpoints.values()), current.label), strict=True)
        graph = with_layers(graph, {m.name: reading_layer(m.name, _Held(v), m.chunks) for m, v in held})
    settled = ds.copy(deep=False)
    for name, array in lazy.items():
        settled.variables[name].data = _rebuilt(array, graph)
    return settled


def _settled_in(workspace: Workspace, graph: HighLevelGraph, names: list[str]) -> HighLevelGraph:
    check_space(workspace, checkpoints_in(graph, names), workspace.parts, 0)
    while pending := checkpoints_in(graph, names):
        current = _checkpoint_pass(graph, [m for m in pending if not checkpoints_in(graph, [m.written_name])])
        write_parts([scratch_part(workspace, *item) for item in current.checkpoints.items()], current.label)
        graph = with_layers(graph, {mark.name: read_back(workspace, mark) for mark in current.checkpoints})
    return graph


def _checkpoint_pass(graph: HighLevelGraph, ready: list[Checkpoint]) -> Pass:
    return Pass(
        {mark: array_in(graph, mark.written_name, mark.written_chunks, mark.dtype) for mark in ready}, {}
    )


def _small_and_ready(graph: HighLevelGraph, names: list[str]) -> list[Checkpoint]:
    small = [
        mark for mark in checkpoints_in(graph, names) if mark.nbytes <= _SETTLED_BYTES and not mark.is_turn
    ]
    return [mark for mark in small if not set(checkpoints_in(graph, [mark.written_name])) & set(small)]


def _rebuilt(array: da.Array, graph: HighLevelGraph) -> da.Array:
    return array_in(graph, array.name, array.chunks, array.dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class _Held:
    values: Any

    def __call__(self, region: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(self.values)[region]
