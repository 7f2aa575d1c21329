import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError


@pytest.fixture
def ds():
    coords = {
        "sample": ["fresh", "cycled", "aged"],
        "energy": np.float32([529.1, 529.3, 529.5, 529.7]),
        "x": [0.0, 0.5, 1.0, 1.5, 2.0],
        "started": ("sample", np.array(["2024-01-01", "2024-02-01", "2024-03-01"], "M8[ns]")),
    }
    return xr.Dataset({"signal": (("sample", "energy", "x"), np.arange(1.0, 61).reshape(3, 4, 5))}, coords)


@pytest.mark.parametrize(
    ("arguments", "places"),
    [
        ({"ranges": {"x": (1.6, 0.5), "energy": (529.1, 529.3)}}, {"x": [1, 2, 3], "energy": [0, 1]}),
        ({"values": {"sample": ["aged", "fresh"]}}, {"sample": [0, 2]}),
        ({"values": {"energy": 529.32}, "drop": True}, {"energy": [0, 2, 3]}),
        ({"indices": {"x": -1}}, {"x": [4]}),
        ({"indices": {"x": 0}, "index_ranges": {"x": (3, -1)}}, {"x": [0, 3, 4]}),
        ({"ranges": {"started": ("2024-01-15", "2024-03-01")}}, {"sample": [1, 2]}),
    ],
)
def test_choices(ds, arguments, places):
    xr.testing.assert_equal(ds.hs.select(**arguments), ds.isel(places))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "nothing is chosen"),
        ({"ranges": {"enrgy": (1, 2)}}, "Did you mean 'energy'"),
        ({"ranges": {"x": (5, 6)}}, "runs from 0 to 2"),
        ({"ranges": {"sample": (0, 1)}}, "holds labels"),
        ({"values": {"energy": 540}}, "no point at 540"),
        ({"values": {"energy": "high"}}, "cannot be compared"),
        ({"values": {"sample": "new"}}, "fresh, cycled, aged"),
        ({"indices": {"x": [5]}}, "no index 5"),
        ({"ranges": {"x": (0, 2)}, "drop": True}, "nothing would be left"),
    ],
)
def test_bad_choices(ds, arguments, message):
    with pytest.raises(HyperspecError, match=message):
        ds.hs.select(**arguments)


def test_flats_on_their_own_axis_follow(ds):
    flat_energy = np.repeat(ds.energy.values + np.array([0.01, 0.01, -0.01, -0.01]), 2)
    ds = ds.assign(flat=("flat_energy", np.arange(100.0, 900, 100))).assign_coords(flat_energy=flat_energy)
    chosen = ds.hs.select(indices={"energy": [0, 3]})
    xr.testing.assert_allclose(chosen.hs.absorbance().signal, ds.hs.absorbance().signal.isel(energy=[0, 3]))


def test_in_a_recipe(ds, tmp_path):
    hyperspec.save(ds.drop_vars("started"), tmp_path / "in.nc")
    (tmp_path / "recipe.toml").write_text(
        '[[step]]\nuse = "select"\nvalues = {energy = [529.3]}\ndrop = true'
    )
    hyperspec.run(tmp_path / "recipe.toml", tmp_path / "in.nc", tmp_path / "out.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out.zarr").signal, ds.signal[:, [0, 2, 3]])
