"""The recipe on a report's page runs as printed, from any folder."""

import html
import re

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import hyperspec
from hyperspec.cli import main
from hyperspec.pipeline.origin import describe_missing_paths
from hyperspec.provenance import history

ENERGY = np.arange(520.0, 540)
BANDS = np.exp(-(((ENERGY - np.array([[526], [533]])) / 2) ** 2))
WEIGHTS = np.random.default_rng(0).uniform(0.2, 1, (3, 4, 2))
ABSORBANCE = np.moveaxis(WEIGHTS @ BANDS, -1, 0)
BEAM = 1000 + 10 * (ENERGY - 520)

UNMIX = '[[step]]\nuse = "unmix"\nreferences = "references.nc"\n'
RECIPES = {
    "i0": '[[step]]\nuse = "absorbance"\ni0 = "beam.csv"\n' + UNMIX,
    "flat": '[input]\nflat = "flat.nc"\n[[step]]\nuse = "absorbance"\n' + UNMIX,
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The current folder, with a stack and the files that its recipes name."""
    (folder := tmp_path / "measured").mkdir()
    monkeypatch.chdir(folder)
    flat = np.broadcast_to(BEAM[:, None, None], ABSORBANCE.shape)
    for name, values in (("stack.nc", flat * 10**-ABSORBANCE), ("flat.nc", flat)):
        hyperspec.save(xr.DataArray(values, {"energy": ENERGY}, ("energy", "y", "x")), name)
    hyperspec.save(xr.DataArray(BEAM, {"energy": ENERGY}), "beam.csv")
    hyperspec.save(xr.DataArray(BANDS, {"compound": ["a", "b"], "energy": ENERGY}), "references.nc")
    return folder


def command(*arguments):
    outcome = CliRunner().invoke(main, list(map(str, arguments)))
    assert outcome.exit_code == 0, outcome.output


def assert_page_runs_elsewhere(folder, monkeypatch):
    page = (folder / "page.html").read_text("utf-8")
    assert "Before you run" not in page
    (elsewhere := folder.parent / "elsewhere").mkdir()
    monkeypatch.chdir(elsewhere)
    printed = html.unescape(re.search("<pre>(.*?)</pre>", page, re.DOTALL)[1])
    (elsewhere / "printed.toml").write_text(printed, "utf-8")
    command("run", "printed.toml", folder / "stack.nc", "-o", "again.zarr")
    again = hyperspec.open_dataset("again.zarr")
    np.testing.assert_allclose(again["weight"].transpose("y", "x", "compound"), WEIGHTS, atol=1e-5)
    return again


@pytest.mark.parametrize("beam", RECIPES)
def test_after_a_run_with_relative_paths(beam, folder, monkeypatch):
    (folder / "recipe.toml").write_text(RECIPES[beam])
    command("run", "recipe.toml", "stack.nc", "-o", "result.zarr")
    command("report", "result.zarr", "-o", "page.html")
    again = assert_page_runs_elsewhere(folder, monkeypatch)
    xr.testing.assert_equal(again, hyperspec.open_dataset(folder / "result.zarr"))


def test_after_steps_in_python(folder, monkeypatch):
    ds = hyperspec.open_dataset("stack.nc").hs.absorbance(i0="beam.csv").hs.unmix("references.nc")
    hyperspec.viz.write_report(ds, "page.html")
    assert_page_runs_elsewhere(folder, monkeypatch)


def test_with_flats_before_the_result_is_saved(folder, monkeypatch):
    ds = hyperspec.open_dataset("stack.nc", flat="flat.nc").hs.absorbance().hs.unmix("references.nc")
    hyperspec.viz.write_report(ds, "page.html")
    assert_page_runs_elsewhere(folder, monkeypatch)


def test_with_references_that_were_given_open(folder, monkeypatch):
    references = hyperspec.open_dataset("references.nc")
    ds = hyperspec.open_dataset("stack.nc").hs.absorbance(i0="beam.csv").hs.unmix(references)
    hyperspec.viz.write_report(ds, "page.html")
    assert_page_runs_elsewhere(folder, monkeypatch)


def test_a_history_that_only_describes_a_file_gets_its_path_back(folder, monkeypatch):
    beam = hyperspec.open_dataset("beam.csv")
    ds = hyperspec.open_dataset("stack.nc").hs.absorbance(i0=beam).hs.unmix("references.nc")
    assert "token" in history(ds)[0]["i0"]  # as the first release wrote it, also for a path
    hyperspec.save(ds, "older.zarr")
    command("report", "older.zarr", "-o", "page.html")
    assert_page_runs_elsewhere(folder, monkeypatch)


def test_data_in_memory_gets_a_note_on_what_to_fill_in(folder):
    flat = xr.load_dataset("flat.nc").drop_encoding()
    references = hyperspec.open_dataset("references.nc").isel(compound=[0])  # no longer what its file holds
    ds = hyperspec.open_dataset("stack.nc", flat=flat).hs.absorbance().hs.unmix(references)
    hyperspec.save(ds, "result.zarr")
    command("report", "result.zarr", "-o", "page.html")
    page = (folder / "page.html").read_text("utf-8")
    assert "put a path or a number in place of input.flat, unmix.references." in page


def test_relative_paths_of_a_released_store_get_that_note_too():
    steps = [{"use": "absorbance", "i0": "auto"}, {"use": "unmix", "references": "references.nc"}]
    note = describe_missing_paths(hyperspec.Recipe(steps, {"flat": "flat.nc", "axis": "energy"}))
    assert note.endswith("in place of input.flat, unmix.references.")
