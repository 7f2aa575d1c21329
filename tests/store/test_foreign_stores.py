"""Stores that other programs wrote, and ours as people pass them on."""

import re
import shutil
import zipfile
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr

import hyperspec
from hyperspec import HyperspecError
from tests.store.test_format_2 import example

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

VALUES = np.random.default_rng(0).integers(0, 1000, (20, 20, 100))
DIMS = ["y", "x", "raman_shift"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {"dtype": ">f8"},
        {"dtype": ">u2", "order": "F"},
        {"dtype": "<f4", "order": "F"},
        {"dtype": "<i4", "filters": [numcodecs.Delta("<i4")]},
        {"dtype": "<f4", "compressors": numcodecs.LZMA()},
    ],
)
def test_zarr_2(options):
    group = zarr.open_group("a.zarr", mode="w", zarr_format=2)
    fill = {"fill_value": np.nan if "f" in options["dtype"] else None}
    signal = group.create_array("signal", shape=VALUES.shape, chunks=(7, 9, 64), **fill, **options)
    axis = group.create_array("raman_shift", shape=(100,), dtype=">f4", fill_value=np.nan)
    signal[:], axis[:] = VALUES, np.arange(100) + 400
    signal.attrs["_ARRAY_DIMENSIONS"], axis.attrs["_ARRAY_DIMENSIONS"] = DIMS, DIMS[-1:]
    ds = hyperspec.open_dataset("a.zarr")
    np.testing.assert_array_equal(ds.signal, VALUES)
    hyperspec.save(ds.hs.trim((410, 420)), "b.zarr")
    np.testing.assert_array_equal(xr.open_zarr("b.zarr").signal, VALUES[..., 10:21])


def test_a_sharded_store():
    encoding = {"signal": {"chunks": (5, 5, 50), "shards": (10, 10, 100)}}
    xr.Dataset({"signal": (DIMS, VALUES)}).to_zarr("a.zarr", encoding=encoding)
    np.testing.assert_array_equal(hyperspec.open_dataset("a.zarr").signal, VALUES)


@pytest.mark.parametrize("inner", [".", "a.zarr"])
@pytest.mark.parametrize("writer", ["hyperspec", 2, 3])
def test_a_zipped_store(inner, writer):
    ds = example().drop_vars(["sample", "note"])
    hyperspec.save(ds, "a.zarr") if writer == "hyperspec" else ds.to_zarr("a.zarr", zarr_format=writer)
    shutil.make_archive("packed", "zip", *(("a.zarr", ".") if inner == "." else (".", inner)))
    opened = hyperspec.open_dataset("packed.zip")
    assert opened.signal.chunks is not None
    hyperspec.save(opened, "b.zarr")
    xr.testing.assert_equal(hyperspec.open_dataset("b.zarr"), ds)
    assert "packed.zip" in xr.open_zarr("b.zarr").attrs["hyperspec_input"]


def test_a_zipped_store_that_lacks_a_chunk():
    hyperspec.save(example(), "a.zarr")
    shutil.make_archive("whole", "zip", ".", "a.zarr")
    assert hyperspec.verify("whole.zip").checksums
    Path("a.zarr/signal/c/0/0/0").unlink()
    shutil.make_archive("packed", "zip", ".", "a.zarr")
    for read in (hyperspec.verify, lambda path: hyperspec.open_dataset(path).load()):
        with pytest.raises(HyperspecError, match=r"packed.zip/a.zarr/signal/c/0/0/0 is missing"):
            read("packed.zip")


def test_a_zip_of_two_stores_is_refused():
    with zipfile.ZipFile("two.zip", "w") as archive:
        archive.writestr("a.zarr/zarr.json", "{}")
        archive.writestr("b.zarr/zarr.json", "{}")
    with pytest.raises(HyperspecError, match="holds 2 Zarr stores"):
        hyperspec.open_dataset("two.zip")


@pytest.mark.parametrize("name", ["my map.zarr", "my map.nc"])
def test_file_urls(tmp_path, name):
    url = (tmp_path / name).as_uri()
    hyperspec.save(example(), url)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    opened = hyperspec.open_dataset(url)
    xr.testing.assert_equal(opened, example())
    with pytest.raises(HyperspecError, match="is the input"):
        hyperspec.save(opened, url, overwrite=True)


@pytest.mark.parametrize("options", [{}, {"consolidated": False}, {"zarr_format": 2}])
def test_a_tree_that_xarray_wrote(options):
    axis = xr.Dataset(coords={"energy": np.arange(9.0) + 280})
    spectrum = xr.Dataset({"signal": ("energy", np.arange(9.0))})
    nodes = {"/": axis, "scan2": spectrum, "scan10": spectrum * 2, "aged/one": spectrum * 3}
    (tree := xr.DataTree.from_dict(nodes)).to_zarr("a.zarr", **options)
    opened = hyperspec.open_datatree("a.zarr")
    assert list(opened.children) == ["aged_one", "scan2", "scan10"]
    for name, path in zip(opened.children, ["aged/one", "scan2", "scan10"], strict=True):
        xr.testing.assert_equal(opened[name].signal, tree[path].signal)
    xr.testing.assert_equal(hyperspec.open_dataset("a.zarr", region="scan10").signal, tree["scan10"].signal)
    with pytest.raises(HyperspecError, match="holds 3 regions"):
        hyperspec.open_dataset("a.zarr")


def test_a_root_with_data_of_its_own():
    spectrum = xr.Dataset({"signal": ("energy", np.arange(9.0))})
    xr.DataTree.from_dict({"/": spectrum, "fit": spectrum * 2}).to_zarr("a.zarr")
    xr.testing.assert_equal(hyperspec.open_dataset("a.zarr"), spectrum)
    assert list(hyperspec.open_datatree("a.zarr").children) == ["data", "fit"]


def test_nothing_opens_empty():
    zarr.open_group("empty.zarr", mode="w").create_group("inner")
    zarr.create_array("array.zarr", data=np.ones(3))
    zarr.open_group("unlabelled.zarr", mode="w", zarr_format=2).create_array("a", data=np.ones(3))
    Path("hollow.zarr").mkdir()
    for name in ("empty.zarr", "array.zarr", "unlabelled.zarr", "hollow.zarr"):
        for open_it in (hyperspec.open_dataset, hyperspec.open_datatree):
            with pytest.raises(HyperspecError, match=re.escape(name)):
                open_it(name)


@pytest.mark.parametrize("version", [2, 3])
def test_a_blosc_chunk_that_is_cut_off(version):
    noise = np.random.default_rng(0).integers(0, 2**16, VALUES.shape, "u2")
    blosc = numcodecs.Blosc("lz4") if version == 2 else zarr.codecs.BloscCodec(cname="lz4")
    encoding = {"signal": {"compressors": [blosc], "chunks": noise.shape}}
    xr.Dataset({"signal": (DIMS, noise)}).to_zarr("a.zarr", zarr_format=version, encoding=encoding)
    chunk = Path("a.zarr/signal", "0.0.0" if version == 2 else "c/0/0/0")
    chunk.write_bytes(chunk.read_bytes()[:-1000])
    with pytest.raises(HyperspecError, match="0 is cut off"):
        hyperspec.open_dataset("a.zarr").load()
