"""The input is never replaced or mixed, finished work is kept, and errors are blamed by evidence."""

import errno
import json
import os
import shutil
from pathlib import Path

import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError
from hyperspec.engine.progress import reporting_to
from hyperspec.places import Place
from hyperspec.store import claims, publishing
from hyperspec.store.destination import claim_output
from tests.pipeline.support import files_of, passes_seen, stopped_in

TEXT = "Raman shift (cm-1),counts\n" + "".join(f"{1500 + i},{10 + i}\n" for i in range(20))


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds.where(ds.signal > 15),
        lambda ds: ds.where(ds.signal > 15, drop=True),
        lambda ds: ds.signal * 2,
        lambda ds: ds / ds.max(),
        lambda ds: ds.fillna(0).clip(0, 20).astype("f4"),
        lambda ds: ds.rolling(raman_shift=3).mean(),
        lambda ds: ds.coarsen(raman_shift=2).mean(),
        lambda ds: ds.interp(raman_shift=[1501.5, 1502.5]),
        lambda ds: xr.concat([ds, ds], "repeat").mean("repeat"),
        lambda ds: xr.merge([ds, ds.rename(signal="copy")]),
        lambda ds: ds.where(ds.signal > 0).hs.trim((1502, 1510)).signal + 1,
    ],
)
def test_the_input_is_known_after_plain_xarray(tmp_path, change):
    (raw := tmp_path / "raw.csv").write_text(TEXT)
    result = change(hyperspec.open_dataset(raw))
    with pytest.raises(HyperspecError, match="is the input"):
        hyperspec.save(result, raw, overwrite=True)
    hyperspec.save(result, tmp_path / "out.zarr")
    origin = json.loads(xr.open_zarr(tmp_path / "out.zarr").attrs["hyperspec_input"])
    assert origin["source"] == str(raw) and origin["fingerprint"]


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_an_input_that_changes_during_the_run(job, name):
    shutil.copytree(job[1], "raw.zarr")

    def rewrite(label, share):
        if label == "writing the cube" and share == 0:
            shutil.copy("raw.zarr/signal/c/50/0/0", "raw.zarr/signal/c/3/0/0")

    with reporting_to(rewrite), pytest.raises(HyperspecError, match=r"raw.zarr/signal changed while"):
        hyperspec.run(job[0], "raw.zarr", name)
    assert os.listdir() == ["raw.zarr"]


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_a_refused_rename_keeps_the_finished_work(job, prepared, monkeypatch, name):
    hyperspec.save(hyperspec.open_dataset(job[1]).isel(energy=[0]), name)

    def in_use(source, target):
        raise PermissionError(errno.EACCES, "Access is denied")

    with monkeypatch.context() as patch, pytest.raises(HyperspecError, match=r"Access is denied.*close it"):
        patch.setattr(publishing, "_exchange", lambda *paths: False)
        patch.setattr(os, "replace", in_use)
        hyperspec.run(*job, name, overwrite=True)
    assert hyperspec.open_dataset(name).sizes["energy"] == 1
    with passes_seen() as labels:
        hyperspec.run(*job, name, overwrite=True)
    assert not labels
    xr.testing.assert_equal(hyperspec.open_dataset(name), xr.open_zarr(prepared / "whole.zarr"))
    assert os.listdir() == [name]


def test_two_runs_are_kept_apart_where_every_lock_succeeds(job, monkeypatch):
    monkeypatch.setattr(claims, "_flock", lambda descriptor: None)
    with claim_output("out.zarr", False):
        held = files_of(".out.zarr.partial").keys()
        with pytest.raises(HyperspecError, match="Another run"):
            hyperspec.run(*job, "out.zarr")
        assert files_of(".out.zarr.partial").keys() == held
    assert os.listdir() == []


def test_the_work_folder_adds_little_to_a_path(job):
    with stopped_in("writing the cube", 0.9):
        hyperspec.run(*job, "out.zarr")
    assert 40 < max(len(str(path)) for path in Path().rglob("*")) - len("out.zarr") <= 85


@pytest.mark.parametrize(
    ("address", "error", "blamed"),
    [
        ("/out", OSError(errno.ENOSPC, "No space left on device"), "free space"),
        ("/out", RuntimeError("No space left on device (os error 28)"), "free space"),
        ("/out", PermissionError(errno.EACCES, "Permission denied"), "permissions"),
        ("/out", RuntimeError("unknown codec"), "pip check"),
        ("/out", TypeError("unexpected keyword argument"), "pip check"),
        ("memory://out", PermissionError("Forbidden"), "credentials"),
        ("memory://out", ConnectionRefusedError("refused"), "connection"),
        ("memory://out", AttributeError("no attribute 'x'"), "pip check"),
    ],
)
def test_an_error_is_blamed_by_its_evidence(address, error, blamed):
    with pytest.raises(HyperspecError) as raised, Place.at(address).explained("write"):
        raise error
    causes = ("free space", "permissions", "credentials", "connection", "pip check")
    assert [cause for cause in causes if cause in str(raised.value)] == [blamed]


def test_a_lease_that_this_process_left_behind_is_void(job):
    lease = Place.at(".out.zarr.partial/leases/0")
    with claim_output("out.zarr", False):
        content = lease.read()
    lease.write(content)
    with claim_output("out.zarr", False):
        assert lease.parent.children() == ["1"]
