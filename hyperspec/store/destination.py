"""An output that this process has claimed, and the ways of writing to it."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import xarray as xr

from hyperspec.engine.graph import is_lazy
from hyperspec.places import Location, Place
from hyperspec.provenance import with_provenance
from hyperspec.store import publishing
from hyperspec.store.flushing import flush_all
from hyperspec.store.identity import Job, files_to_read
from hyperspec.store.opening import is_whole_store, open_store
from hyperspec.store.output import check_output
from hyperspec.store.workspace import Workspace, workspace_for
from hyperspec.store.writing import Tally, write_store


@dataclasses.dataclass(frozen=True)
class Destination:
    """What `claim_output` gives. `path` is the output as the user named it, for messages."""

    path: Location
    overwrite: bool
    workspace: Workspace

    @property
    def place(self) -> Place:
        return self.workspace.output

    @property
    def name(self) -> str:
        """The last part of `path`. Its suffix chooses the format, also where it is a link."""
        return Place.at(self.path).name

    def write_zarr(self, ds: xr.Dataset) -> dict[str, Tally]:
        """Compute a dataset into a Zarr store, in bounded memory, going on from an interrupted attempt."""
        workspace, store = self.workspace, self._parts_for(ds) / "result"
        # Object storage cannot rename, and copying takes long: only an earlier result is worth that.
        in_place = self.place.is_remote and not is_whole_store(self.place) and not store.children()
        if in_place:
            workspace.in_place_mark.write(b"")
        target = self.place if in_place else store
        tallies = write_store(with_provenance(ds), target, workspace, is_result=True)
        if not in_place:
            self._check_name_again()
            publishing.publish_store(store, workspace)
        return tallies

    @contextlib.contextmanager
    def staged_file(self) -> Iterator[Path]:
        """A local path to write to, in a folder of its own. It takes the output's place on success."""
        remote = self.place.is_remote
        with tempfile.TemporaryDirectory() if remote else publishing.staging_folder(self.workspace) as folder:
            file = Path(folder) / self.place.name
            yield file
            self._check_name_again()
            if remote:
                self.place.upload(file)
            else:
                flush_all(str(file))
                publishing.move_into_place(file, self.workspace)

    def compute_once(self, ds: xr.Dataset) -> xr.Dataset:
        """The dataset with no step left to run: as it is if in memory, else read from a store of parts.

        Writers of other formats use it to get each block once, in any order, in bounded memory.
        """
        if not is_lazy(ds):
            return ds
        store = self._parts_for(ds) / "computed"
        write_store(ds, store, self.workspace, is_result=False)
        return open_store(store)[list(ds.data_vars)]

    def _parts_for(self, ds: xr.Dataset) -> Place:
        """A run has named its job by its recipe. A plain `save` has only the dataset to go by."""
        if self.workspace.job is None:
            self.workspace.job = Job.of_dataset(ds)
        self.workspace.watch_inputs(files_to_read(ds))
        return self.workspace.parts

    def _check_name_again(self) -> None:
        """Something may have taken the name while the result was computed."""
        check_output(self.path, self.overwrite)


@contextlib.contextmanager
def claim_output(path: Location, overwrite: bool, inputs: Iterable[Location] = ()) -> Iterator[Destination]:
    """Check an output and keep other runs away from it. A run or a `save` does this once."""
    with workspace_for(check_output(path, True, inputs)) as workspace:
        publishing.recover_from_kill(workspace)
        check_output(path, overwrite)  # only now, since the recovery may have brought an old result back
        yield Destination(path, overwrite, workspace)


@contextlib.contextmanager
def staged_file(path: Location, overwrite: bool, inputs: Iterable[Location] = ()) -> Iterator[Path]:
    """Claim an output that is one file, and give the path to write it to."""
    with claim_output(path, overwrite, inputs) as destination, destination.staged_file() as file:
        yield file
