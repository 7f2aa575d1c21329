import json
import sys

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.cli.export import command

ngff = pytest.importorskip("ngff_zarr")


@pytest.fixture
def series():
    values = np.arange(2 * 3 * 4 * 5, dtype=np.float32).reshape(2, 3, 4, 5)
    values[0, 0, 0, 0] = values[0, 0, 2:, :2] = np.nan
    return xr.Dataset(
        {
            "signal": (("time", "energy", "y", "x"), values, {"units": "1", "long_name": "Absorbance"}),
            "valid": (("y", "x"), np.eye(4, 5, dtype=bool)),
            "D/G": (("peak", "y", "x"), np.arange(40, dtype=np.int16).reshape(2, 4, 5)),
            "kappa": 0.07,
        },
        {
            "time": ("time", [0.0, 2], {"units": "min"}),
            "energy": ("energy", [710.1, 708.123456789, 700], {"units": "eV"}),
            "y": ("y", [100.0, 120, 140, 160], {"units": "nm"}),
            "x": ("x", np.arange(5) * 0.5, {"units": "µm"}),
            "exposure": ("energy", [1, 1, 2]),
            "peak": ["D", "G"],
            "unused": [1, 2],
        },
        {"edge": "Fe L3"},
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.ome.zarr"


def as_viewers_see(path):
    attrs = json.loads((path / ".zattrs").read_text())
    ngff.validate(attrs, version="0.4")
    assert attrs["multiscales"][0]["version"] == "0.4"
    return ngff.from_ome_zarr(path, validate=True).images, attrs["omero"]["channels"]


@pytest.mark.parametrize("lazy", [False, True])
def test_a_series_is_an_image_and_comes_back_whole(series, path, lazy):
    hyperspec.save(series.chunk(energy=2, y=3) if lazy else series, path)
    (full, half), channels = as_viewers_see(path)
    assert list(full.dims) == ["t", "z", "y", "x"] and full.axes_units["x"] == "micrometer"
    np.testing.assert_array_equal(full.data, series.signal)
    assert full.scale == pytest.approx({"t": 120, "z": 1, "y": 0.02, "x": 0.5})
    assert half.translation == pytest.approx({"t": 0, "z": 0, "y": 0.11, "x": 0.25})
    np.testing.assert_array_equal(half.data[0, 0], [[4, 5, 6.5], [np.nan, 15, 16.5]])
    assert channels[0]["window"] == {"min": 1, "max": 119, "start": 1, "end": 119}
    back = hyperspec.open_dataset(path)
    assert back.attrs["edge"] == "Fe L3" and "multiscales" not in back.attrs
    xr.testing.assert_identical(back.drop_attrs(deep=False), series.drop_attrs(deep=False))
    assert [back[name].dtype for name in series] == [series[name].dtype for name in series]
    xr.testing.assert_equal(xr.open_zarr(path).signal, series.signal)
    assert list(path.parent.iterdir()) == [path]


def test_maps_are_channels(series, path):
    hyperspec.save(series, path, variables=["D/G", "valid"])
    (full, _), channels = as_viewers_see(path)
    assert [channel["label"] for channel in channels] == ["D/G peak=D", "D/G peak=G", "valid"]
    np.testing.assert_array_equal(full.data, [*series["D/G"].values, np.eye(4, 5)])
    xr.testing.assert_equal(hyperspec.open_dataset(path), series[["D/G", "valid"]])


@pytest.mark.parametrize("dims", [("energy", "y", "x"), ("x", "y", "energy")])
def test_counts_in_any_order_over_several_levels(path, dims):
    counts = (np.arange(2 * 3 * 1100) % 7).astype(np.uint16).reshape(2, 3, 1100)
    signal = xr.DataArray(counts, dims=("energy", "y", "x")).transpose(*dims)
    hyperspec.save(signal, path)
    levels, _ = as_viewers_see(path)
    assert [level.data.shape for level in levels] == [(2, 3, 1100), (2, 2, 550), (2, 1, 275), (2, 1, 138)]
    np.testing.assert_array_equal(levels[0].data, counts)
    back = hyperspec.open_dataset(path).signal
    assert back.dtype == np.uint16 and back.equals(signal)


def test_uneven_positions_give_no_pixel_size(series, path):
    with pytest.warns(HyperspecWarning, match="x positions are not evenly"):
        hyperspec.save(series.isel(x=[0, 1, 4]), path)
    assert as_viewers_see(path)[0][0].scale["x"] == 1
    assert hyperspec.open_dataset(path).x.values.tolist() == [0, 0.5, 2]


def test_a_lost_file_is_noticed(series, path):
    hyperspec.save(series, path)
    (path / "signal/1/2/0/0").unlink()
    with pytest.raises(HyperspecError, match="lost files of 'signal'"):
        hyperspec.open_dataset(path)


def test_what_cannot_be_exported_is_an_ordinary_store(series, path, monkeypatch):
    with pytest.warns(HyperspecWarning, match="ordinary Zarr store.*no image"):
        hyperspec.save(series.isel(y=0), path)
    xr.testing.assert_equal(hyperspec.open_dataset(path), series.isel(y=0))
    monkeypatch.setitem(sys.modules, "ngff_zarr", None)
    with pytest.warns(HyperspecWarning, match=r"pip install .*\[ome\]"):
        hyperspec.save(series, path, overwrite=True)
    xr.testing.assert_equal(hyperspec.open_dataset(path), series)


def test_a_run_writes_a_store_from_which_export_makes_the_image(series, path):
    source, result = path.with_name("in.zarr"), path.with_name("run.ome.zarr")
    hyperspec.save(series, source)
    with pytest.warns(HyperspecWarning, match="hyperspec export"):
        assert hyperspec.run(hyperspec.Recipe(), source, result).tallies
    assert CliRunner().invoke(command, [str(result), "-o", str(path), "--index", "time=1"]).exit_code == 0
    np.testing.assert_array_equal(as_viewers_see(path)[0][0].data, series.signal[1])
