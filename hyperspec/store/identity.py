"""What makes two runs the same job, so that one may go on from the parts of the other."""

import dataclasses
import functools
import hashlib
import json
import os
import sys
import sysconfig
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from hyperspec.engine.graph import sources_in
from hyperspec.errors import HyperspecError
from hyperspec.places import DOWNLOADS, Location, Place
from hyperspec.provenance import history, input_paths, versions

_PACKAGE = Path(__file__).parents[1]

foreign_modules: set[str] = set()
"""The modules that have added steps to ours. `@step` reports them, and an edit to one starts a job afresh."""


@dataclasses.dataclass(frozen=True)
class Job:
    """`settings` and `inputs` determine the result. A job with no `settings` never counts as done before."""

    settings: Any
    inputs: tuple[Place, ...]

    @classmethod
    def of_dataset(cls, ds: xr.Dataset) -> "Job":
        """What plain xarray did between the steps is in the Dask arrays' names, which name the parts."""
        inputs, complete = inputs_of(ds)
        return cls([ds.encoding.get("input"), history(ds)] if complete else None, outermost(inputs))

    def digest(self, strict: bool = True) -> str:
        """Without `strict`, a change of a file's owner, or of the code within one version, does not count."""
        stamps = [_digest_of_stamps(place, strict) for place in self.inputs if DOWNLOADS not in place.path]
        if self.settings is None or None in stamps:
            return digest(uuid.uuid4().hex)
        software = [versions(), code_digest()] if strict else versions()["hyperspec"]
        return digest([self.settings, stamps, software])


def digest(value: Any) -> str:
    """A short hash of plain data, the same in every process."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:24]


@functools.cache
def code_digest() -> str:
    """Tells apart two checkouts that carry one version number."""
    files = sorted(path for path in _PACKAGE.rglob("*.py") if path.parent != _PACKAGE / "workflows")
    return hashlib.sha256(b"".join(map(_source_bytes, files))).hexdigest()[:24]


def users_code() -> dict[str, str]:
    """A digest of each loaded module that users may edit, since Dask knows its functions by name only."""
    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
    found = {}
    for name, module in list(sys.modules.items()):
        path = getattr(module, "__dict__", {}).get("__file__")
        if not isinstance(path, str) or name.partition(".")[0] == "hyperspec":
            continue
        is_own = not path.startswith(installed) and "site-packages" not in path and "main__" not in name
        if is_own or name in foreign_modules:
            found[path] = file_digest(path)
    return found


def file_digest(path: str) -> str:
    return hashlib.sha256(_source_bytes(Path(path))).hexdigest()[:24] if os.path.isfile(path) else ""


def _source_bytes(path: Path) -> bytes:
    return path.read_bytes().replace(b"\r\n", b"\n")


def files_behind(ds: xr.Dataset) -> list[Location]:
    """Every file and folder that a dataset was opened from, or that computing it will read."""
    return [*input_paths(ds), *outermost(inputs_of(ds)[0])]


def inputs_of(ds: xr.Dataset) -> tuple[list[Place], bool]:
    """The files behind a dataset, and whether these are all that its lazy variables read."""
    graphs = [variable.data.dask for variable in ds.variables.values() if variable.chunks is not None]
    sources, complete = sources_in(HighLevelGraph.merge(*graphs))
    files = [Place.at(file) for file in ds.encoding.get("files", ())]
    return [*files, *(place for source in sources for place in source.places)], complete


def outermost(places: Iterable[Place]) -> tuple[Place, ...]:
    """Each place once, and none that lies in another."""
    by_path = {place.path: place for place in places}
    return tuple(place for _, place in sorted(by_path.items()) if place.parent.path not in by_path)


def _digest_of_stamps(place: Place, strict: bool) -> str | None:
    """A digest of the sizes and times of the files here, or None where a change could go unseen."""
    try:
        stamps = place.stamps()
    except HyperspecError:
        return None
    if not stamps or (place.is_remote and not all(stamp[2] for stamp in stamps.values())):
        return None  # a web server that does not list its files
    return digest([str(place), stamps if strict else {name: stamp[:2] for name, stamp in stamps.items()}])
