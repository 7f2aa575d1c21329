import shutil

import dask
import pytest

import hyperspec
from hyperspec.pipeline.workflows import shipped_file
from hyperspec.simulate import txm_stack
from tests.pipeline.support import SMALL_BLOCKS, files_of


@pytest.fixture(scope="session")
def prepared(tmp_path_factory):
    """A raw stack, the shipped recipe, and the files that an undisturbed run on threads writes."""
    folder = tmp_path_factory.mktemp("prepared")
    txm_stack((60, 96, 96))[0].chunk(energy=1).to_zarr(folder / "raw.zarr", consolidated=False)
    shutil.copy(shipped_file("txm"), folder / "txm.toml")
    with dask.config.set(SMALL_BLOCKS):
        hyperspec.run(folder / "txm.toml", folder / "raw.zarr", folder / "whole.zarr")
    return folder


@pytest.fixture
def job(prepared, tmp_path, monkeypatch):
    """The recipe and the input, from an empty folder."""
    monkeypatch.chdir(tmp_path)
    with dask.config.set(SMALL_BLOCKS):
        yield str(prepared / "txm.toml"), str(prepared / "raw.zarr")


@pytest.fixture(scope="session")
def whole(prepared):
    return files_of(prepared / "whole.zarr")
