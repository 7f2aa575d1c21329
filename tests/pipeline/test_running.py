import numpy as np
import xarray as xr

import hyperspec
from hyperspec.pipeline.origin import recipe_of
from hyperspec.simulate import txm_stack
from hyperspec.store import destination


def test_paths_given_to_steps_and_to_the_input_are_kept(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw = txm_stack((8, 16, 16))[0]
    hyperspec.save(raw.signal, "raw.zarr")
    hyperspec.save(xr.full_like(raw.signal, 3), "dark.zarr")
    hyperspec.save(raw.flat.mean(["y", "x"]), "i0.nc")
    result = hyperspec.open_dataset("raw.zarr", dark="dark.zarr").hs.absorbance(0, 10, "i0.nc")
    assert hyperspec.history(result)[0]["i0"] == str(tmp_path / "i0.nc")
    hyperspec.save(result, "first.zarr")

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    first = hyperspec.open_dataset("../first.zarr")
    hyperspec.run(hyperspec.Recipe.from_toml(recipe_of(first).to_toml()), "../raw.zarr", "again.zarr")
    np.testing.assert_array_equal(hyperspec.open_dataset("again.zarr").signal, first.signal)


def test_a_run_claims_its_output_once(tmp_path, monkeypatch):
    hyperspec.save(xr.DataArray(np.ones((3, 9)), dims=("x", "q")), tmp_path / "in.zarr")
    claims = []
    monkeypatch.setattr(destination.publishing, "recover_from_kill", claims.append)
    for name in ("out.zarr", "out.nc", "out.csv"):
        hyperspec.run(hyperspec.Recipe(), tmp_path / "in.zarr", tmp_path / name)
    hyperspec.run_many(hyperspec.Recipe(), [tmp_path / "in.zarr"], tmp_path / "results")
    assert [workspace.output.name for workspace in claims] == ["out.zarr", "out.nc", "out.csv", "in.zarr"]
