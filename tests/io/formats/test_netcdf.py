import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError


@pytest.fixture
def result():
    values = np.random.default_rng(0).random((4, 3, 5), np.float32)
    values[0, 0, 0] = np.nan
    ds = xr.Dataset(
        {
            "signal": (("energy", "y", "x"), values, {"units": "1"}),
            "counts": ("y", np.array([0, 7, 65535], np.uint16)),
            "weight": ("compound", [0.25, 0.75]),
            "kappa": 0.07,
        },
        {"energy": [503.0, 502, 501, 500], "compound": ["Fe₂O₃", "FeO"], "unused": [1, 2], "sample": "A"},
    )
    return ds.hs.mask_valid(at=501, limits=(0.2, 0.8))


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("lazy", [False, True])
def test_round_trip(result, tmp_path, suffix, lazy):
    path = tmp_path / f"out{suffix}"
    hyperspec.save(result.chunk(y=2) if lazy else result, path)
    back = hyperspec.open_dataset(path)
    assert back.signal.chunks
    xr.testing.assert_equal(back, result)
    assert [back[name].dtype for name in ("valid", "signal", "counts")] == [bool, np.float32, np.uint16]
    assert hyperspec.history(back) == hyperspec.history(result) != []
    assert list(tmp_path.iterdir()) == [path]


def test_netcdf_converts_to_netcdf_under_a_cluster(result, tmp_path):
    from distributed import Client

    hyperspec.save(result, tmp_path / "a.nc")
    with Client(
        processes=False, n_workers=1, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ):
        hyperspec.save(hyperspec.open_dataset(tmp_path / "a.nc"), tmp_path / "b.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "b.nc"), result)


def test_attributes_that_netcdf_lacks_become_json(result, tmp_path):
    hyperspec.save(result.assign_attrs(a={"b": 1}, c=None, d=True), tmp_path / "a.nc")
    attrs = hyperspec.open_dataset(tmp_path / "a.nc").attrs
    assert [attrs[key] for key in "acd"] == ['{"b": 1}', "null", "true"]
    assert "a" not in result.attrs


def test_refusals(result, tmp_path):
    path = tmp_path / "a.nc"
    hyperspec.save(result, path)
    with pytest.raises(HyperspecError, match="exists"):
        hyperspec.save(result, path)
    with pytest.raises(HyperspecError, match=r"\.zarr or \.nc"):
        hyperspec.save(result, tmp_path / "a.xyz")
    with pytest.raises(HyperspecError, match="Cannot write"):
        hyperspec.save(result.rename(kappa="a/b"), path, overwrite=True)
    xr.testing.assert_equal(hyperspec.open_dataset(path), result)
    assert list(tmp_path.iterdir()) == [path]
    result.assign_attrs(hyperspec_format_version=99).to_netcdf(path)
    with pytest.raises(HyperspecError, match="Upgrade"):
        hyperspec.open_dataset(path)


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_cut_off_file(tmp_path, format):
    path = tmp_path / "a.nc"
    xr.Dataset({"signal": ("energy", np.ones(5000))}).to_netcdf(path, format=format, engine="netcdf4")
    path.write_bytes(path.read_bytes()[:20000])
    with pytest.raises(HyperspecError, match=r"cut off|whole"):
        hyperspec.open_dataset(path)


@pytest.mark.parametrize("modules", ["h5py, netCDF4", "netCDF4, h5py"])
def test_threads_with_either_hdf5_library_first(tmp_path, modules):
    code = f"""
import {modules}, concurrent.futures, hyperspec, numpy, xarray
hyperspec.save(xarray.DataArray(numpy.ones((8, 50)), dims=("y", "energy")), "a.nc")
with h5py.File("b.h5", "w") as file:
    file["a"] = [1]
with concurrent.futures.ThreadPoolExecutor(4) as pool:
    assert sum(pool.map(lambda y: hyperspec.open_dataset("a.nc").signal[y].values.sum(), range(8))) == 400
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_a_file_that_xarray_has_open_too(tmp_path):
    code = """
import concurrent.futures, hyperspec, numpy, xarray
values = numpy.arange(150.0).reshape(3, 50)
hyperspec.save(xarray.DataArray(values, {"compound": ["a", "b", "c"], "energy": numpy.arange(50.0)}), "a.nc")
def compare(_):
    assert (hyperspec.open_dataset("a.nc").signal.values == values).all()
    assert (theirs.signal.values == values).all()
ours = hyperspec.open_dataset("a.nc")
for _ in range(3):
    with xarray.open_dataset("a.nc", cache=False) as theirs:
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            list(pool.map(compare, range(12)))
        hyperspec.save(theirs, "b.nc", overwrite=True)
    assert (ours.signal.values == values).all()
assert xarray.load_dataset("b.nc").compound.values.tolist() == ["a", "b", "c"]
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, timeout=120)


def test_groups_are_regions(tmp_path):
    path = tmp_path / "tree.nc"
    groups = {
        "/": xr.Dataset(coords={"energy": ("energy", [1.0, 2, 3], {"units": "eV"})}),
        "fresh": xr.Dataset({"signal": ("energy", [4.0, 5, 6])}),
        "aged": xr.Dataset(coords={"x": [0, 7]}),
        "aged/spot": xr.Dataset({"signal": (("x", "energy"), np.eye(2, 3))}),
    }
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="netcdf4")
    assert list(hyperspec.open_datatree(path).children) == ["fresh", "aged_spot"]
    with xr.open_datatree(path) as theirs:
        for name in ("fresh", "aged/spot"):
            xr.testing.assert_identical(hyperspec.open_dataset(path, region=name), theirs[name].to_dataset())
    with pytest.raises(HyperspecError, match="2 regions"):
        hyperspec.open_dataset(path)


def test_a_root_with_variables_stands_for_the_file(tmp_path):
    path, ds = tmp_path / "tree.nc", xr.Dataset({"signal": ("energy", [4.0, 5, 6])})
    xr.DataTree.from_dict({"/": ds, "twice": 2 * ds}).to_netcdf(path, engine="netcdf4")
    xr.testing.assert_equal(hyperspec.open_dataset(path), ds)
    xr.testing.assert_equal(hyperspec.open_dataset(path, region="twice"), 2 * ds)
    assert list(hyperspec.open_datatree(path, groups=True).children) == ["root", "twice"]


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_file_without_variables_is_refused(tmp_path, format):
    xr.Dataset(attrs={"title": "nothing"}).to_netcdf(tmp_path / "a.nc", format=format, engine="netcdf4")
    with pytest.raises(HyperspecError, match="no variables"):
        hyperspec.open_dataset(tmp_path / "a.nc")
