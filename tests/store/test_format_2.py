"""What format 2 promises: every chunk is written with a checksum, and no loss goes unnoticed."""

import json
import os
import re
import shutil
import warnings
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.io.trees import save_regions
from hyperspec.places import Place
from hyperspec.store.checksums import with_checksum
from hyperspec.store.zarr_arrays import ZarrArray
from tests.conftest import STORED
from tests.pipeline.support import cli

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")


def example():
    """Small and lazy variables of each kind, some of which hold only their fill value."""
    signal = np.arange(7 * 5 * 6, dtype="f4").reshape(7, 5, 6)
    signal[:3] = np.nan
    ds = xr.Dataset(
        {
            "signal": (("y", "x", "energy"), signal, {"units": "counts"}),
            "valid": (("y", "x"), np.zeros((7, 5), bool)),
            "count": ("y", np.arange(7, dtype="u2") // 5),
            "kappa": 0.0,
        },
        {"energy": np.arange(6) + 528.5, "x": np.zeros(5), "sample": ("y", list("abcdefg")), "note": ""},
    )
    return ds.assign({name: ds[name].chunk(y=3) for name in ("signal", "valid", "count")})


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hyperspec.save(example(), "a.zarr")
    return tmp_path / "a.zarr"


def chunks_of(store):
    return sorted(path for path in store.rglob("*") if path.is_file() and path.name != "zarr.json")


def flip(file, at):
    content = bytearray(file.read_bytes())
    content[at] ^= 4
    file.write_bytes(content)


def test_the_checksum_is_that_of_the_standard():
    assert with_checksum(b"123456789")[-4:] == (0xE3069283).to_bytes(4, "little")


def test_every_chunk_is_written_with_a_checksum_and_xarray_reads_it(store):
    for _, array in zarr.open_group(store, mode="r").arrays():
        assert array.nchunks_initialized == array.nchunks
        assert array.metadata.to_dict()["codecs"][-1] == {"name": "crc32c"}
    for consolidated in (None, False):
        with warnings.catch_warnings(action="error"):
            xr.testing.assert_equal(xr.open_zarr(store, consolidated=consolidated), example())
    assert hyperspec.verify(store).checksums


@pytest.mark.parametrize("fill", [np.float32("nan"), np.uint16(0)])
def test_empty_chunks_of_a_cube_are_written_also_at_its_edges(tmp_path, fill):
    values = np.full((37, 301, 250), fill)
    values[0, 0, 0] = 1
    hyperspec.save(xr.DataArray(values, dims=("energy", "y", "x")), tmp_path / "a.zarr")
    array = zarr.open_array(tmp_path / "a.zarr/signal", mode="r")
    assert array.nchunks_initialized == array.nchunks > 2
    assert np.remainder(array.shape, array.chunks).any()
    np.testing.assert_array_equal(hyperspec.open_dataset(tmp_path / "a.zarr").signal, values)


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: flip(file, -6)])
def test_a_lost_or_changed_chunk_is_named(store, damage):
    for chunk in chunks_of(store):
        content = chunk.read_bytes()
        damage(chunk)
        for read in (hyperspec.verify, lambda path: hyperspec.open_dataset(path).load()):
            with pytest.raises(HyperspecError, match=re.escape(str(chunk))):
                read(store)
        chunk.write_bytes(content)


def test_a_chunk_that_is_read_in_part_is_checked_too(store):
    flip(chunks_of(store / "signal")[-1], -6)
    with pytest.raises(HyperspecError, match="checksum"):
        ZarrArray(Place.at(store), "signal").read((slice(6, 7), slice(0, 1), slice(2, 3)))


def test_verify_finds_a_chunk_of_another_result(store):
    other = example()
    hyperspec.save(other.assign(signal=other.signal.fillna(1) * 0), "b.zarr")
    name = chunks_of(store / "signal")[-1].relative_to(store)
    shutil.copy(Path("b.zarr") / name, store / name)
    with pytest.raises(HyperspecError, match="signal holds other chunks"):
        hyperspec.verify(store)


def test_what_xarray_copies_or_adds_opens_with_its_chunks_left_out(store):
    with warnings.catch_warnings(action="ignore"):
        xr.open_zarr(store).to_zarr("copy.zarr")
        xr.Dataset({"more": ("y", np.full(7, np.nan))}).to_zarr(store, mode="a")
    assert not chunks_of(Path("copy.zarr/valid")) and not chunks_of(store / "more")
    xr.testing.assert_equal(hyperspec.open_dataset("copy.zarr"), example())
    xr.testing.assert_equal(hyperspec.open_dataset(store).drop_vars("more"), example())
    with pytest.warns(HyperspecWarning, match="may therefore go unseen"):
        assert not hyperspec.verify("copy.zarr").checksums
    flip(chunks_of(Path("copy.zarr/signal"))[-1], -6)
    with pytest.raises(HyperspecError, match="checksum"):
        hyperspec.verify("copy.zarr")


@pytest.mark.parametrize(("name", "version"), [("format-1-sparse.zarr", 1), ("format-2.zarr", 2)])
def test_the_stored_examples_open_whole(name, version):
    ds = hyperspec.open_dataset(STORED / name)
    assert ds.attrs["hyperspec_format_version"] == version
    assert (STORED / name / "valid/c").exists() == (version == 2)
    xr.testing.assert_equal(ds, example())


def test_each_region_is_sealed(store):
    save_regions({"C 1s": example(), "O 1s": example()}, "b.zarr", False)
    assert hyperspec.verify("b.zarr").variables == 2 * len(example().variables)
    chunks_of(Path("b.zarr/region_1/count"))[0].unlink()
    with pytest.raises(HyperspecError, match=r"region_1/count/c/0 is missing"):
        hyperspec.verify("b.zarr")
    with pytest.raises(HyperspecError, match="is missing"):
        hyperspec.open_dataset("b.zarr", region="O 1s").load()


def test_the_command_checks_every_store(store):
    shutil.copytree(store, "b.zarr")
    assert cli("verify", store, "b.zarr").exit_code == 0
    (store / "energy/zarr.json").unlink()
    result = cli("verify", store, "absent.zarr", "b.zarr")
    assert result.exit_code == 1
    assert "energy/zarr.json is missing" in result.stderr and "absent.zarr" in result.stderr
    assert result.stdout == "b.zarr: all 8 variables are as they were written.\n"


@pytest.mark.parametrize("lost", ["signal/c/0/0/0", "count/zarr.json"])
def test_a_batch_makes_again_what_has_lost_files(store, lost):
    def batch():
        return hyperspec.run_many(hyperspec.Recipe(), store, "out").iloc[0]

    assert [batch().status, batch().status] == ["done", "skipped"]
    Path("out/a.zarr", lost).unlink()
    with warnings.catch_warnings(action="always"):
        again = batch()
    assert "had lost files" in again.message
    assert again.status == "done"
    xr.testing.assert_equal(hyperspec.open_dataset("out/a.zarr"), example())


@pytest.mark.parametrize("name", ["b.zarr", "b.nc"])
def test_all_is_flushed_before_it_gets_its_name(store, monkeypatch, name):
    flushed, fsync = {}, os.fsync

    def watched(descriptor):
        flushed[os.fstat(descriptor).st_ino] = os.path.exists(name)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", watched)
    with dask.config.set({"hyperspec.flush": False}):
        hyperspec.save(example(), f"unflushed-{name}")
    assert not flushed
    with dask.config.set({"hyperspec.flush": True}):
        hyperspec.save(example(), name)
    before = {path.stat().st_ino: False for path in (Path(name), *Path(name).rglob("*"))}
    assert flushed == before | {Path().stat().st_ino: True}


def test_a_later_format_is_refused(store):
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["hyperspec_format_version"] = 3
    del root["consolidated_metadata"]
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(HyperspecError, match="Upgrade"):
        hyperspec.open_dataset(store)


def test_a_store_that_was_edited_in_place_can_be_accepted(store):
    zarr.open_array(store / "signal", mode="r+")[:] = np.nan
    with pytest.raises(HyperspecError, match="consolidate_metadata"):
        hyperspec.open_dataset(store).load()
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(store)
    assert hyperspec.open_dataset(store).signal.isnull().all()


def test_a_result_without_its_root_file_is_replaced_on_request(store):
    def status(**options):
        return hyperspec.run_many(hyperspec.Recipe(), store, "out", **options).status[0]

    assert status() == "done"
    Path("out/a.zarr/zarr.json").unlink()
    assert [status(), status(overwrite=True), status()] == ["failed", "done", "skipped"]
