"""What makes two runs the same job, so that one may go on from the parts of the other."""

import dataclasses
import functools
import glob
import hashlib
import inspect
import json
import os
import sys
import sysconfig
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.tokenize import tokenize

from hyperspec.engine.graph import sources_in
from hyperspec.engine.places import DOWNLOADS, Place
from hyperspec.engine.recipe import Recipe
from hyperspec.engine.step import find_step, foreign_modules
from hyperspec.errors import HyperspecError
from hyperspec.provenance import history, input_paths, is_url, plain, versions

_PACKAGE = Path(__file__).parents[1]
_LABELS = ("use", "name", "storage_options")
_DATA = (str, int, float, os.PathLike, np.ndarray, np.generic, xr.Dataset, xr.DataArray, type(None))


@dataclasses.dataclass(frozen=True)
class Job:
    """`settings` and `inputs` determine the result. A job with no `settings` never counts as done before."""

    settings: Any
    inputs: tuple[Place, ...]

    @classmethod
    def of_recipe(cls, recipe: Recipe, ds: xr.Dataset) -> "Job":
        opened, arguments = ds.encoding.get("input"), list(_leaves(recipe.steps))
        # `plain` knows functions and other objects by their names alone.
        steps = [inspect.unwrap(find_step(entry["use"])) for entry in recipe.steps]
        own = [function for function in steps if function.__module__ in foreign_modules()]
        own += [value for value in arguments if not isinstance(value, _DATA)]
        settings = [*plain([opened, recipe.steps, recipe.keep]), *map(_content_of, own)]
        options = recipe.input.get("storage_options")
        remote = [place for url in filter(is_url, _leaves(opened)) for place in _named_by(url, options)]
        named = [place for value in arguments for place in _named_by(value)]
        return cls(settings, _unique([*named, *remote, *_inputs_of(ds)[0]]))

    @classmethod
    def of_dataset(cls, ds: xr.Dataset) -> "Job":
        """What plain xarray did between the steps is in the Dask arrays' names, which name the parts."""
        inputs, complete = _inputs_of(ds)
        return cls([ds.encoding.get("input"), history(ds)] if complete else None, _unique(inputs))

    def digest(self, strict: bool = True) -> str:
        """Without `strict`, a change of a file's owner, or of the code within one version, does not count."""
        stamps = [_stamps(place, strict) for place in self.inputs if DOWNLOADS not in place.path]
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


def _leaves(value: Any) -> Iterator[Any]:
    """Each single value in lists and tables, but for the labels."""
    if isinstance(value, Mapping) and not isinstance(value, xr.Dataset):
        value = [item for key, item in value.items() if key not in _LABELS]
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def _named_by(value: Any, options: Mapping[str, Any] | None = None) -> list[Place]:
    """The files that may be opened for an argument."""
    if isinstance(value, xr.Dataset | xr.DataArray):
        return [Place.at(path) for path in input_paths(value)]
    if is_url(value):
        place = Place.at(value, options)
        is_pattern = value.startswith("s3://") and glob.has_magic(value)
        return [Place(match, place.options) for match in place.matches()] if is_pattern else [place]
    if isinstance(value, str | os.PathLike) and (path := os.path.expanduser(value)):
        return [Place.at(match) for match in ([path] if os.path.exists(path) else glob.glob(path))]
    return []


def _content_of(value: Any) -> list[str]:
    """Dask's token holds the code of a lambda or a script's function, but only the name of a module's."""
    name = getattr(value, "__module__", None) or "__main__"
    path = None if name == "__main__" else getattr(sys.modules.get(name), "__file__", None)
    return [tokenize(value), file_digest(path or "")]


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
