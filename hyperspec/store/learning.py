"""Keep what a step learns from the data, so that a resumed run does not learn it again."""

import contextlib
import contextvars
import dataclasses
import io
import json
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import dask
import numpy as np
import xarray as xr

from hyperspec.engine.client import active_client
from hyperspec.engine.graph import checkpoints_in
from hyperspec.engine.memory import held_bytes
from hyperspec.engine.notes import collect_warnings
from hyperspec.errors import warn
from hyperspec.places import Place
from hyperspec.store.checksums import with_checksum, without_checksum
from hyperspec.store.digests import digest
from hyperspec.store.identity import Job
from hyperspec.store.workspace import active_workspace, workspace_for


@dataclasses.dataclass
class _Count:
    """A job makes the same calls in the same order each time, so a call's number names its result."""

    owner: object
    prefix: str
    calls: int = 0


_count: contextvars.ContextVar[_Count | None] = contextvars.ContextVar("count", default=None)


def learned(name: str, learn: Callable[[], xr.Dataset]) -> xr.Dataset:
    """`learn()`, a small dataset in memory. In a run, it is kept with its warnings until the run is whole."""
    workspace = active_workspace()
    if workspace is None or not workspace.keeps_parts:
        return learn()
    count = _count.get()
    if count is None or count.owner is not workspace:
        _count.set(count := _Count(workspace, "learned"))
    count.calls += 1
    place = workspace.parts / "done" / f"learned-{digest([count.prefix, count.calls, name])[:12]}"
    if (content := without_checksum(place.read())) is not None:
        model, messages = _decode(content)
        for message in messages:
            warn(message)
        return model
    inner = _count.set(_Count(workspace, place.name))
    try:
        with collect_warnings() as messages:
            content = _encode(learn().compute(), messages)
    finally:
        _count.reset(inner)
    place.write(with_checksum(content))
    return _decode(content)[0]  # so that the first attempt and a resumed one go on from the same objects


@contextlib.contextmanager
def scratch_for_passes(signal: xr.DataArray) -> Iterator[bool]:
    """For a step that reads `signal` many times: inside, `settle` keeps its large checkpoints on disk.

    It gives whether it has made a scratch store. A run has one already, and small checkpoints need none.
    """
    marks = [] if signal.chunks is None else checkpoints_in(signal.data.dask, [signal.data.name])
    all_small = all(mark.nbytes <= held_bytes() for mark in marks)
    # Workers may not share this machine's disk.
    out_of_reach = active_client() is not None and dask.config.get("hyperspec.scratch", None) is None
    if active_workspace() or out_of_reach or all_small:
        yield False
        return
    with tempfile.TemporaryDirectory() as folder, workspace_for(Place.at(folder) / "turned") as workspace:
        workspace.begin_run(Job.of_dataset(signal.to_dataset(name="signal")))
        yield True


def _encode(model: xr.Dataset, messages: list[str]) -> bytes:
    """An .npz file: the arrays, and JSON for all else. It needs no pickle, and keeps every bit."""
    arrays: dict[str, Any] = {}

    def set_aside(value: Any) -> dict[str, str]:
        array = np.asarray(value)
        arrays[key := f"array{len(arrays)}"] = array.astype(str) if array.dtype == object else array
        return {"object array" if array.dtype == object else "plain array": key}

    table: dict[str, Any] = {"attrs": model.attrs}
    for kind, variables in (("coords", model.coords), ("data_vars", model.data_vars)):
        table[kind] = {k: {"dims": v.dims, "data": v.values, "attrs": v.attrs} for k, v in variables.items()}
    text = json.dumps([table, messages], default=set_aside)
    buffer = io.BytesIO()
    np.savez(buffer, text=np.array(text), **arrays)
    return buffer.getvalue()


def _decode(content: bytes) -> tuple[xr.Dataset, list[str]]:
    arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))

    def restore(table: dict[str, Any]) -> Any:
        if "object array" in table:
            return arrays[table["object array"]].astype(object)
        return arrays[table["plain array"]][()] if "plain array" in table else table

    model, messages = json.loads(str(arrays["text"]), object_hook=restore)
    return xr.Dataset.from_dict(model), messages
