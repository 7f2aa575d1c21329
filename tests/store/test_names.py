"""Every name that xarray allows comes back from a store."""

import sys

import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec.store.storable import escape_names

AWKWARD = ["D/G", "a\\b", "/", "", ".", "..", "__x", "zarr.json", ".zattrs", "a\nb", "µ" * 200, "I(D)/I(G)"]


def saved_and_opened(ds, tmp_path):
    hyperspec.save(ds, tmp_path / "out.zarr")
    return hyperspec.open_dataset(tmp_path / "out.zarr")


@pytest.mark.parametrize("lazy", [False, True])
def test_variables_come_back(tmp_path, lazy):
    names = [*AWKWARD, "D_G", "d_g_2", "two words"]
    ds = xr.Dataset({name: ("x", np.arange(3.0) + number) for number, name in enumerate(names)})
    opened = saved_and_opened(ds.chunk() if lazy else ds, tmp_path)
    xr.testing.assert_equal(opened.compute(), ds)
    assert "hyperspec_names" not in opened.attrs
    plain = xr.open_zarr(tmp_path / "out.zarr")
    assert len(plain) == len(names)
    np.testing.assert_array_equal(plain["two words"], ds["two words"])


def test_coordinates_and_dimensions_come_back(tmp_path):
    coords = {"m/z": [10, 20], "stage x": ("m/z", [1.5, 2.5]), "T/K": 300}
    ds = xr.Dataset({"signal": (("m/z", "a/b"), np.eye(2))}, coords)
    xr.testing.assert_equal(saved_and_opened(ds, tmp_path).compute(), ds)


def test_a_run_counts_under_the_true_name(tmp_path):
    hyperspec.save(xr.DataArray(np.ones((3, 9)), {"q": np.arange(9.0)}, ("x", "q")), tmp_path / "in.zarr")
    recipe = hyperspec.Recipe([{"use": "integrate_band", "window": [2, 6], "name": "D/G"}])
    summary = hyperspec.run(recipe, tmp_path / "in.zarr", tmp_path / "out.zarr")
    assert summary.tallies["D/G"].size == 3
    np.testing.assert_allclose(hyperspec.open_dataset(tmp_path / "out.zarr")["D/G"], 4)


def test_names_that_windows_refuses_or_confuses_get_stand_ins(monkeypatch):
    ds = xr.Dataset(dict.fromkeys(["a:b", "NUL", "end.", "G", "g"], 0))
    monkeypatch.setattr(sys, "platform", "win32")
    assert escape_names(ds)[1] == {"a:b": "a_b", "NUL": "NUL_2", "end.": "end", "g": "g_2"}


def test_a_name_that_is_no_text_is_refused(tmp_path):
    with pytest.raises(hyperspec.HyperspecError, match="must be text"):
        hyperspec.save(xr.Dataset({1350: ("x", [1.0])}), tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())
