import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.errors import warn
from hyperspec.pipeline.inputs import output_names
from hyperspec.places import Place
from hyperspec.steps.registry import all_steps
from hyperspec.store.claims import claim_folder
from tests.pipeline.support import cli, files_of

RECIPE = """
[input]
flat = "{folder}/flats/{stem}.zarr"
[[step]]
use = "absorbance"
[[step]]
use = "mask_valid"
at = 2
limits = [0.5, 5]
[[step]]
use = "ratio_map"
numerator = 2
denominator = 1
"""
RUN = ["run", "recipe.toml", "raw/*.zarr", "-o", "out"]


def write_scan(name, decades):
    """Half of the pixels absorb 1 and `decades`; the others are empty."""
    beam = np.full((2, 4, 4), 1000.0 * decades)
    counts = beam.copy()
    counts[:, :2] *= 10.0 ** -np.array([1, decades])[:, None, None]
    for folder, values in (("raw", counts), ("raw/flats", beam)):
        ds = xr.Dataset({"signal": (("energy", "y", "x"), values)}, {"energy": [1.0, 2.0]})
        hyperspec.save(ds, f"{folder}/{name}.zarr", overwrite=True)


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("recipe.toml").write_text(RECIPE)
    for name, decades in (("scan10", 3), ("scan2", 2), ("=1+1", 1)):
        write_scan(name, decades)


def summary():
    return pd.read_csv("out/summary.csv")


def test_one_store_each_and_a_table():
    assert cli(*RUN).exit_code == 0
    assert sorted(os.listdir("out")) == ["=1+1.zarr", "scan10.zarr", "scan2.zarr", "summary.csv"]
    assert list(summary().output) == ["'=1+1.zarr", "scan2.zarr", "scan10.zarr"]
    np.testing.assert_allclose(summary()["median ratio"], np.arctan([1, 2, 3]))
    assert list(summary()["share valid"]) == [0.5] * 3


def test_done_inputs_are_skipped_and_changed_ones_are_not():
    cli(*RUN)
    before, figures = files_of("out/scan2.zarr"), summary()["median ratio"]
    assert cli(*RUN, "--overwrite").exit_code == 0
    assert set(summary().status) == {"skipped"}
    assert summary()["median ratio"].equals(figures)
    write_scan("scan2", 4)
    result = cli(*RUN)
    assert result.exit_code == 1
    assert "another recipe, input or version" in result.stdout
    assert files_of("out/scan2.zarr") == before
    cli(*RUN, "--overwrite")
    assert list(summary().status) == ["skipped", "done", "skipped"]
    assert summary()["median ratio"][1] == pytest.approx(np.arctan(4))
    cli(*RUN, "--overwrite", "--set", "absorbance.base=e")
    assert set(summary().status) == {"done"}


def test_a_bad_input_and_a_claimed_one_do_not_stop_the_rest():
    shutil.rmtree("raw/flats/=1+1.zarr")
    with claim_folder(Place.at("out/.scan2.zarr.partial"), Place.at("out/scan2.zarr")):
        result = cli(*RUN)
    assert result.exit_code == 1
    assert "1 of 3 inputs failed" in result.stderr
    assert list(summary().status) == ["failed", "running elsewhere", "done"]
    assert "does not exist" in summary().message[0]


def test_inputs_from_the_shell_and_from_a_list():
    Path("raw/list.txt").write_text('\ufeff# today\r\n"scan10.zarr"\r\n\r\n', newline="")
    assert (
        cli("run", "recipe.toml", "raw/scan2.zarr", "--inputs-from", "raw/list.txt", "-o", "out").exit_code
        == 0
    )
    assert list(summary().output) == ["scan2.zarr", "scan10.zarr"]
    assert cli("run", "recipe.toml", "raw/=1+1.zarr", "-o", "out/").exit_code == 0
    assert Path("out/=1+1.zarr").is_dir()


def test_a_pattern_without_matches_and_an_output_over_the_inputs():
    with pytest.raises(HyperspecError, match="matches"):
        hyperspec.run_many("recipe.toml", "raw/*.txrm", "out")
    before = files_of("raw/scan2.zarr")
    table = hyperspec.run_many("recipe.toml", ["raw/scan2.zarr"], "raw", overwrite=True)
    assert "is the input" in table.message[0]
    assert files_of("raw/scan2.zarr") == before


def test_flats_and_earlier_results_among_the_matches():
    with pytest.warns(HyperspecWarning, match="flats or darks.*scan2.zarr"):
        table = hyperspec.run_many("recipe.toml", "raw/**/scan2.zarr", "raw/out")
    assert list(table.input) == [os.path.abspath("raw/scan2.zarr")]
    shutil.move("raw/flats", "flats")
    recipe = hyperspec.load_recipe("recipe.toml").with_settings(["input.flat=flats/{stem}.zarr"])
    for sources in ("raw/*", list(Path("raw").iterdir())):
        assert len(hyperspec.run_many(recipe, sources, "raw/out")) == 3


@pytest.mark.parametrize("at_once", [1, 3])
def test_a_warning_is_noted_beside_its_input(monkeypatch, at_once):
    monkeypatch.setattr("hyperspec.steps.registry._steps", all_steps())
    monkeypatch.setattr("hyperspec.pipeline.batch._at_once", lambda: at_once)

    @hyperspec.step
    def doubt(ds):
        def learn():
            if "scan" in ds.encoding["source"]:
                warn("It is too dark.")
            return xr.Dataset()

        return ds.assign(hyperspec.learned("doubt", learn))

    with pytest.warns(HyperspecWarning, match="too dark") as shown:
        table = hyperspec.run_many(hyperspec.Recipe([{"use": "doubt"}]), "raw/*.zarr", "out")
    assert list(table.message) == ["", "It is too dark.", "It is too dark."]
    assert sum(warning.category is HyperspecWarning for warning in shown) == 2


def test_results_beside_their_inputs():
    hyperspec.save(hyperspec.open_dataset("raw/scan2.zarr"), "scan2.nc")
    command = ["run", "recipe.toml", "scan*", "-o", "./", "--set", "input.flat=raw/flats/scan2.zarr"]
    assert "1 done" in cli(*command).stdout
    assert "1 skipped. See" in cli(*command).stdout


def test_an_output_that_may_or_may_not_be_a_folder():
    single = ["run", "recipe.toml", "raw/scan2.zarr", "-o", "out"]
    assert "or out/ for a folder" in cli(*single).stderr
    os.mkdir("out")
    assert "end it in a slash" in cli(*single).stderr
    assert "is a file" in cli(*RUN[:-1], "recipe.toml").stderr


def test_equal_names_are_told_apart():
    inputs = ["/d/mon/a/s.txrm", "/d/tue/a/s.txrm", "/d/x.h5", "/d/x.txrm", "s3://b/only.zarr"]
    assert output_names(inputs) == ["mon_a_s.zarr", "tue_a_s.zarr", "x.h5.zarr", "x.txrm.zarr", "only.zarr"]
