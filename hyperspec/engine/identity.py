"""What makes two runs the same job, so that one may go on from the parts of the other."""

import dataclasses
import functools
import glob
import hashlib
import json
import os
import sys
import sysconfig
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from hyperspec.engine.graph import sources_in
from hyperspec.engine.places import Place
from hyperspec.errors import HyperspecError
from hyperspec.provenance import history, is_url, plain, versions

_PACKAGE = Path(__file__).parents[1]
_LABELS = ("use", "name")


@dataclasses.dataclass(frozen=True)
class Job:
    """`settings` and `inputs` determine the result. A job with no `settings` never counts as done before."""

    settings: Any
    inputs: tuple[Place, ...]

    @classmethod
    def of_recipe(cls, steps: list[dict[str, Any]], keep: list[str] | None, ds: xr.Dataset) -> "Job":
        settings = plain([ds.encoding.get("input"), steps, keep])
        return cls(settings, _unique([*_inputs_of(ds)[0], *_named_in(steps)]))

    @classmethod
    def of_dataset(cls, ds: xr.Dataset) -> "Job":
        """What plain xarray did between the steps is in the Dask arrays' names, which name the parts."""
        inputs, complete = _inputs_of(ds)
        return cls([ds.encoding.get("input"), history(ds)] if complete else None, _unique(inputs))

    def digest(self, strict: bool = True) -> str:
        """Without `strict`, a change of a file's owner, or of the code within one version, does not count."""
        stamps = [_stamps(place, strict) for place in self.inputs]
        if self.settings is None or None in stamps:
            return digest(uuid.uuid4().hex)
        software = [versions(), code_digest()] if strict else versions()["hyperspec"]
        return digest([self.settings, stamps, software])


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:24]


@functools.cache
def code_digest() -> str:
    """Tells apart two checkouts that carry one version number."""
    files = sorted(path for path in _PACKAGE.rglob("*.py") if path.parent != _PACKAGE / "workflows")
    return hashlib.sha256(b"".join(map(_source, files))).hexdigest()[:24]


def users_code() -> dict[str, str]:
    """A digest of each loaded module that users may edit, since Dask knows its functions by name only."""
    from hyperspec.engine.step import foreign_modules

    installed = (*{sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")},)
    plugins, found = foreign_modules(), {}
    for name, module in list(sys.modules.items()):
        path = getattr(module, "__dict__", {}).get("__file__")
        if not isinstance(path, str) or name.partition(".")[0] == "hyperspec":
            continue
        is_own = not path.startswith(installed) and "site-packages" not in path and "main__" not in name
        if is_own or name in plugins:
            found[path] = file_digest(path)
    return found


def file_digest(path: str) -> str:
    return hashlib.sha256(_source(Path(path))).hexdigest()[:24] if os.path.isfile(path) else ""


def _source(path: Path) -> bytes:
    return path.read_bytes().replace(b"\r\n", b"\n")


def _inputs_of(ds: xr.Dataset) -> tuple[list[Place], bool]:
    """The files behind a dataset, and whether these are all that its lazy variables read."""
    graphs = [variable.data.dask for variable in ds.variables.values() if variable.chunks is not None]
    sources, complete = sources_in(HighLevelGraph.merge(*graphs))
    files = [Place.at(file) for file in ds.encoding.get("files", ())]
    return [*files, *(place for source in sources for place in source.places)], complete


def _named_in(value: Any) -> Iterator[Place]:
    """The files that a recipe's steps may open."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from () if key in _LABELS else _named_in(item)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _named_in(item)
    elif isinstance(value, xr.Dataset | xr.DataArray):
        yield from map(Place.at, value.encoding.get("files", ()))
    elif is_url(value):
        yield Place.at(value)
    elif isinstance(value, str | os.PathLike) and (path := os.path.expanduser(value)):
        yield from map(Place.at, [path] if os.path.exists(path) else glob.glob(path))


def _unique(places: Iterable[Place]) -> tuple[Place, ...]:
    """Each place once, and none that lies in another."""
    by_path = {place.path: place for place in places}
    return tuple(place for _, place in sorted(by_path.items()) if place.parent.path not in by_path)


def _stamps(place: Place, strict: bool) -> str | None:
    try:
        stamps = place.stamps()
    except HyperspecError:
        return None
    if not stamps or (place.is_remote and not all(stamp[2] for stamp in stamps.values())):
        return None  # a web server that does not list its files
    return digest([str(place), stamps if strict else {name: stamp[:2] for name, stamp in stamps.items()}])
