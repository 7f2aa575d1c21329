"""What makes two runs the same job, so that one may go on from the parts of the other."""

import dataclasses
import uuid
from collections.abc import Iterable
from typing import Any

import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from hyperspec.engine.graph import sources_in
from hyperspec.errors import HyperspecError
from hyperspec.places import DOWNLOADS, Location, Place
from hyperspec.provenance import history, input_paths, origin_of, versions
from hyperspec.store.digests import code_digest, digest
from hyperspec.store.graph_code import users_code_in
from hyperspec.store.users_code import UsersCode


@dataclasses.dataclass(frozen=True)
class Job:
    """`settings`, `inputs` and the user's `code` determine the result. Without `settings`, it is unknown."""

    settings: Any
    inputs: tuple[Place, ...]
    code: UsersCode = dataclasses.field(default_factory=UsersCode)

    @classmethod
    def of_dataset(cls, ds: xr.Dataset) -> "Job":
        """What plain xarray did between the steps is in the Dask arrays' names, which name the parts."""
        inputs, complete = inputs_of(ds)
        if not complete:
            return cls(None, outermost(inputs))
        return cls([origin_of(ds).get("input"), history(ds)], outermost(inputs), users_code_in(_graph_of(ds)))

    def digest(self, strict: bool = True) -> str:
        """Without `strict`, a change of a file's owner, or of our code within one version, does not count.

        With it, the user's code is left out. The workspace compares that itself, to say what has changed.
        """
        stamps = [digest_of_stamps(place, strict) for place in self.inputs if DOWNLOADS not in place.path]
        if self.settings is None or None in stamps:
            return digest(uuid.uuid4().hex)
        software = [versions(), code_digest()] if strict else versions()["hyperspec"]
        users = [self.code.digests] if self.code.digests and not strict else []
        return digest([self.settings, stamps, software, *users])


def files_behind(ds: xr.Dataset) -> list[Location]:
    """Every file and folder that a dataset was opened from, or that computing it will read."""
    return [*input_paths(ds), *outermost(inputs_of(ds)[0])]


def files_to_read(ds: xr.Dataset) -> tuple[Place, ...]:
    """Those that computing it will read. Where another library reads, all that it was opened from."""
    sources, complete = sources_in(_graph_of(ds))
    unknown = [] if complete else [Place.at(path) for path in input_paths(ds)]
    return outermost([*unknown, *(place for source in sources for place in source.places)])


def inputs_of(ds: xr.Dataset) -> tuple[list[Place], bool]:
    """The files behind a dataset, and whether these are all that its lazy variables read."""
    sources, complete = sources_in(_graph_of(ds))
    files = [Place.at(file) for file in origin_of(ds).get("files", ())]
    return [*files, *(place for source in sources for place in source.places)], complete


def outermost(places: Iterable[Place]) -> tuple[Place, ...]:
    """Each place once, and none that lies in another."""
    by_path = {place.path: place for place in places}
    return tuple(place for _, place in sorted(by_path.items()) if place.parent.path not in by_path)


def digest_of_stamps(place: Place, strict: bool) -> str | None:
    """A digest of the sizes and times of the files here, or None where a change could go unseen."""
    try:
        stamps = place.stamps()
    except HyperspecError:
        return None
    if not stamps or (place.is_remote and not all(stamp[2] for stamp in stamps.values())):
        return None  # a web server that does not list its files
    return digest([str(place), stamps if strict else {name: stamp[:2] for name, stamp in stamps.items()}])


def _graph_of(ds: xr.Dataset) -> HighLevelGraph:
    graphs = [variable.data.dask for variable in ds.variables.values() if variable.chunks is not None]
    return HighLevelGraph.merge(*graphs)
