"""An awkward name comes back from every format, or is refused before anything is computed."""

import json

import dask
import netCDF4
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr

import hyperspec
from hyperspec import HyperspecError

HELD_BY_NETCDF = ["a,b", 'a "b"', "it's", "a [b]", "a (b)", "µ 試料", "a | b", "a`b", "5%2F", "a=b: c", "G"]
NOT_HELD_BY_NETCDF = ["D/G", "a\nb", "=A1", "-a", " a", "a ", "(a)", "", "e\u0301", "é" * 128]
NAMES = HELD_BY_NETCDF + NOT_HELD_BY_NETCDF
VALUES = np.arange(6.0).reshape(2, 3)


def maps(name):
    return xr.Dataset(
        {name: (("y", "x"), VALUES), "other": (("y", "x"), -VALUES)}, {"y": [0, 1], "x": [0, 1, 2]}
    )


def spectra():
    return xr.Dataset({"signal": (("time", "energy"), VALUES)}, {"time": [0, 1], "energy": [700.0, 701, 702]})


def named(kind, name):
    ds = spectra()
    return {
        "variable": lambda: ds.assign({name: ds.signal + 1}),
        "dimension": lambda: ds.rename(time=name),
        "coordinate": lambda: ds.assign_coords({name: ("time", [5.0, 6.0])}),
        "attribute": lambda: ds.assign_attrs({name: "text"}),
    }[kind]()


def reopened(ds, path, **options):
    hyperspec.save(ds, path, **options)
    return hyperspec.open_dataset(path)


def never_compute(*args, **kwargs):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("kind", ["variable", "dimension", "coordinate", "attribute"])
@pytest.mark.parametrize("name", NOT_HELD_BY_NETCDF)
def test_netcdf_refuses_before_computing(tmp_path, kind, name):
    ds = named(kind, name).chunk()
    with dask.config.set(scheduler=never_compute), pytest.raises(HyperspecError) as error:
        hyperspec.save(ds, tmp_path / "a.nc")
    assert str(error.value).startswith("Cannot write")
    assert f"{kind} {name!r}" in str(error.value)
    assert ".zarr" in str(error.value)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["variable", "dimension", "coordinate", "attribute"])
def test_zarr_holds_what_netcdf_refuses(tmp_path, kind):
    ds = named(kind, "D/G")
    back = reopened(ds, tmp_path / "a.zarr")
    xr.testing.assert_equal(back, ds)
    assert back.attrs.items() >= ds.attrs.items()


@pytest.mark.parametrize("kind", ["variable", "dimension", "coordinate", "attribute"])
@pytest.mark.parametrize("name", HELD_BY_NETCDF)
def test_netcdf_gives_names_back(tmp_path, kind, name):
    ds = named(kind, name)
    back = reopened(ds, tmp_path / "a.nc")
    xr.testing.assert_equal(back, ds)
    assert back.attrs.items() >= ds.attrs.items()


@pytest.mark.parametrize("name", ["NAME", "CLASS", "DIMENSION_LIST", "_NCProperties", "_Netcdf4Dimid"])
def test_attributes_that_the_netcdf_library_reserves(tmp_path, name):
    with netCDF4.Dataset(tmp_path / "plain.nc", "w") as file, pytest.raises(AttributeError):
        file.createVariable("signal", "f4").setncattr(name, "text")
    ds = spectra()
    ds.signal.attrs[name] = "text"
    with pytest.raises(HyperspecError, match=f"attribute '{name}' of 'signal' is reserved"):
        hyperspec.save(ds, tmp_path / "a.nc")


@pytest.mark.parametrize("layout", ["tidy", "wide"])
@pytest.mark.parametrize("kind", ["variable", "dimension", "coordinate"])
@pytest.mark.parametrize("name", NAMES)
def test_csv_gives_names_back(tmp_path, layout, kind, name):
    ds = named(kind, name)
    back = reopened(ds, tmp_path / "a.csv", layout=layout)
    xr.testing.assert_equal(back.reset_coords(), ds.reset_coords())


@pytest.mark.parametrize("name", NAMES)
def test_csv_gives_back_the_name_of_a_lone_result(tmp_path, name):
    ds = xr.Dataset({name: ("spectrum", [1.5, 2.5])}, {"spectrum": np.array(["a", "b"], object)})
    xr.testing.assert_equal(reopened(ds, tmp_path / "a.csv"), ds)


def test_csv_keeps_similar_names_apart(tmp_path):
    ds = maps("D/G").rename(other="D_G")
    xr.testing.assert_equal(reopened(ds.chunk(), tmp_path / "a.csv"), ds)
    assert list(pd.read_csv(tmp_path / "a.csv")) == ["y", "x", "`D/G` [1]", "D_G [1]"]


def test_csv_gives_back_the_name_of_the_axis(tmp_path):
    ds = spectra().rename(energy="m/z")
    ds.signal.attrs["spectral_dim"] = "m/z"
    assert hyperspec.spectral_dim(reopened(ds, tmp_path / "a.csv")) == "m/z"


@pytest.mark.parametrize("name", NAMES)
def test_json_and_tiff_hold_names(tmp_path, name):
    ds = maps(name).assign_attrs({name: "text"}).chunk()
    hyperspec.save(ds, tmp_path / "a.json")
    document = json.loads((tmp_path / "a.json").read_text())
    assert document["data_vars"][name]["data"] == VALUES.tolist()
    assert document["attrs"][name] == "text"
    hyperspec.save(ds, tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.imagej_metadata["Labels"] == [name, "other"]
        assert tiff.asarray()[0].tolist() == VALUES.tolist()
