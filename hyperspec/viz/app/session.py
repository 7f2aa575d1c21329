"""Everything that one tab holds: its data, settings, running job and result."""

import copy
import dataclasses
import os
import shutil
from pathlib import Path
from typing import Any

import xarray as xr

from hyperspec.errors import require
from hyperspec.io import open_dataset
from hyperspec.model import as_dataset, axis_values
from hyperspec.pipeline.recipe import Recipe, load_recipe
from hyperspec.provenance import is_url, without_credentials
from hyperspec.viz.app.job import Job, Result
from hyperspec.viz.app.notices import Unfinished
from hyperspec.viz.app.preview import Previewer
from hyperspec.viz.app.settings import Settings, file_settings, require_complete, without_files
from hyperspec.viz.app.workspace import Workspace


@dataclasses.dataclass(frozen=True)
class Opened:
    """Data, with the source and the reading options that gave it."""

    source: Any
    options: dict[str, Any]
    previewer: Previewer
    first_position: dict[str, int]

    @property
    def ds(self) -> xr.Dataset:
        return self.previewer.ds


class Session:
    def __init__(self) -> None:
        self.settings, self.workspace = Settings(), Workspace()
        self.opened: Opened | None = None
        self.position: dict[str, int] = {}
        self.job: Job | None = None
        self.result: Result | None = None

    @property
    def ds(self) -> xr.Dataset | None:
        return None if self.opened is None else self.opened.ds

    def read(self, source: Any) -> Opened:
        """Open data with the reading options of the settings. Nothing changes until `use` takes it."""
        options = copy.deepcopy(self.settings.input)
        if isinstance(source, xr.Dataset | xr.DataArray):
            require(not options, f"A dataset is open already and takes no {', '.join(options)}. Clear that.")
            ds = source = as_dataset(source)
        else:
            Recipe(input=options).check()
            ds = open_dataset(source, **options)
        axis_values(ds)
        previewer = Previewer(ds)
        return Opened(source, options, previewer, previewer.first_position())

    def use(self, opened: Opened) -> None:
        if self.opened is None or self.opened.previewer.sizes != opened.previewer.sizes:
            self.position = dict(opened.first_position)
        self.opened = opened
        self.settings.suit(opened.ds)

    def load_recipe(self, path: str) -> None:
        self.settings.load(load_recipe(os.path.expanduser(path)))

    def finished_recipe(self) -> Recipe:
        """The settings as a recipe that is complete and checked."""
        recipe = self.settings.recipe()
        for entry in recipe.steps:
            require_complete(entry)
        Recipe.from_table({"output": {"keep": recipe.keep}})
        without_files(recipe).check()
        return recipe

    def recipe_text(self, recipe: Recipe) -> str:
        """A recipe for use elsewhere. An uploaded file goes by its name, since its folder will be gone."""
        require(recipe != Recipe(), "There are no steps to save. Choose a pipeline.")
        recipe = copy.deepcopy(recipe)
        for table, key in file_settings(recipe):
            if self.workspace.holds(table[key]):
                table[key] = Path(table[key]).name
            elif os.path.exists(table[key]):
                table[key] = os.path.abspath(table[key])
        return recipe.to_toml()

    def new_job(self, output: str = "") -> Job:
        """A run of the present settings, into `output` or else into the temporary folder."""
        if self.opened is None:
            raise Unfinished("Open your data first: type its path, or upload it.")
        require(self.job is None, "A run is under way. Wait for it, or cancel it.")
        require(
            self.opened.options == self.settings.input,
            "The data has not opened with the present reading options. Correct them under Data.",
        )
        recipe = self.finished_recipe()
        if output.strip():
            target = new_path(output)
            require(target.suffix.lower() == ".zarr", f"End the name {output} in .zarr, or leave it empty.")
        else:
            target = self.workspace.new_folder() / "result.zarr"
        self.job = Job(recipe, self.opened.source, self.opened.ds, target)
        return self.job

    def finish_job(self, result: Result | None) -> None:
        """Take the result, if the job gave one, in place of the last."""
        job, self.job = self.job, None
        if result is None:
            spent = None if job is None else job.output
        else:
            spent, self.result = None if self.result is None else self.result.path, result
        if spent is not None and self.workspace.holds(spent):
            shutil.rmtree(spent.parent, ignore_errors=True)

    def result_is_current(self) -> bool:
        """Whether a run would now give the result that is held."""
        if self.result is None or self.opened is None or self.result.source is not self.opened.source:
            return False
        return self.result.recipe == self.settings.recipe()

    def close(self, keep_running: bool = False) -> bool:
        """Stop and clean up. False if `keep_running` has spared a run that writes to the user's path."""
        if self.job is not None:
            if keep_running and not self.workspace.holds(self.job.output):
                return False
            self.job.cancel()
        self.workspace.close()
        return True


def new_path(text: str) -> Path:
    """A typed path at which nothing exists yet."""
    require(text.strip() and not is_url(text.strip()), "Type a path to save to, such as result.zarr.")
    path = Path(os.path.abspath(os.path.expanduser(text.strip())))
    require(not path.exists(), f"{path} exists, and the app replaces nothing. Choose another name.")
    return path


def name_of(source: Any) -> str:
    """What the page calls a source."""
    if isinstance(source, str | os.PathLike):
        return Path(without_credentials(os.fspath(source))).name or str(source)
    return "dataset" if isinstance(source, xr.Dataset) else "files"
