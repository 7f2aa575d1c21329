"""Compute a graph in passes, so that memory stays bounded: first its checkpoints, then its results."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph, Layer

from hyperspec.engine.graph import Checkpoint, array_in_graph, checkpoints_in, reading_layer, with_layers
from hyperspec.engine.memory import held_bytes
from hyperspec.engine.progress import compute
from hyperspec.model import as_dataset
from hyperspec.store.parts import write_parts
from hyperspec.store.scratch import read_back, scratch_part
from hyperspec.store.space import check_space
from hyperspec.store.workspace import Workspace, active_workspace

_SETTLED_BYTES = 512 * 2**20  # the largest checkpoint that `settle` keeps in memory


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


def plan_passes(results: Mapping[str, da.Array]) -> Iterator[Pass]:
    """Each pass in turn. Results come as late as they can, so that they share their work."""
    waiting = dict(results)
    graph = HighLevelGraph.merge(*(array.dask for array in waiting.values()))
    defer_late = _can_defer_late(graph, [array.name for array in waiting.values()])
    while waiting:
        pending = checkpoints_in(graph, [array.name for array in waiting.values()])
        urgent = checkpoints_in(graph, [mark.name for mark in pending if not (mark.late and defer_late)])
        current = _checkpoint_pass(graph, _ready_among(urgent or pending, graph))
        if not urgent:
            due = [key for key, array in waiting.items() if not checkpoints_in(graph, [array.name])]
            current.results = {key: _in_graph(waiting.pop(key), graph) for key in due}
        yield current
        graph = with_layers(graph, current.finished)


def _can_defer_late(graph: HighLevelGraph, names: list[str]) -> bool:
    """Whether late checkpoints may share the pass that writes the cube, which saves a pass.

    They pull every block in. So no block may have to wait for a checkpoint that is too large to be held in
    memory: Dask might read that last.
    """
    needed = checkpoints_in(graph, names, nearest=True)
    return all(mark.nbytes <= held_bytes() for mark in needed if not mark.is_turn)


def _ready_among(marks: list[Checkpoint], graph: HighLevelGraph) -> list[Checkpoint]:
    """Those that wait for no other checkpoint."""
    return [mark for mark in marks if not checkpoints_in(graph, [mark.written_name])]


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
        graph = _settle_in_workspace(workspace, graph, names)
    while ready := _small_and_ready(graph, names):
        current = _checkpoint_pass(graph, ready)
        values = compute(list(current.checkpoints.values()), current.label)
        for mark, held in zip(ready, values, strict=True):
            current.finished[mark.name] = reading_layer(mark.name, _Held(held), mark.chunks)
        graph = with_layers(graph, current.finished)
    settled = ds.copy(deep=False)
    for name, array in lazy.items():
        settled.variables[name].data = _in_graph(array, graph)
    return settled


def _settle_in_workspace(workspace: Workspace, graph: HighLevelGraph, names: list[str]) -> HighLevelGraph:
    check_space(workspace, checkpoints_in(graph, names), workspace.parts, 0)
    while pending := checkpoints_in(graph, names):
        current = _checkpoint_pass(graph, _ready_among(pending, graph))
        write_parts([scratch_part(workspace, *item) for item in current.checkpoints.items()], current.label)
        graph = with_layers(graph, {mark.name: read_back(workspace, mark) for mark in current.checkpoints})
    return graph


def _checkpoint_pass(graph: HighLevelGraph, ready: list[Checkpoint]) -> Pass:
    return Pass(
        {mark: array_in_graph(graph, mark.written_name, mark.written_chunks, mark.dtype) for mark in ready},
        {},
    )


def _small_and_ready(graph: HighLevelGraph, names: list[str]) -> list[Checkpoint]:
    small = [
        mark for mark in checkpoints_in(graph, names) if mark.nbytes <= _SETTLED_BYTES and not mark.is_turn
    ]
    return [mark for mark in small if not set(checkpoints_in(graph, [mark.written_name])) & set(small)]


def _in_graph(array: da.Array, graph: HighLevelGraph) -> da.Array:
    return array_in_graph(graph, array.name, array.chunks, array.dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class _Held:
    """Reads blocks from an array in memory. It compares by identity, so Dask never hashes the values."""

    values: Any

    def __call__(self, region: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(self.values)[region]
