"""s3:// input and output, against moto's server on loopback."""

import json
import os
import signal
import socket
import sys
import tempfile
import threading
import uuid
from pathlib import Path

import fsspec
import pandas as pd
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError
from hyperspec.engine.progress import reporting_to
from hyperspec.places import Place
from hyperspec.store.checksums import with_checksum
from tests.pipeline.support import BIN, cli, free_port, passes_seen, process, stopped_in, wait_until
from tests.store.signalled import attempts

SECRETS = {"key": "dummy-id-4711", "secret": "dummy-secret-0815"}


@pytest.fixture(scope="module")
def options():
    port = free_port()

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with process(BIN / "moto_server", "-H", "127.0.0.1", "-p", port):
        wait_until(listening)
        yield {**SECRETS, "endpoint_url": f"http://127.0.0.1:{port}"}


@pytest.fixture
def bucket(options):
    name = f"bucket-{uuid.uuid4().hex[:8]}"
    fsspec.filesystem("s3", **options).mkdir(name)
    return Place.at(f"s3://{name}", options)


@pytest.fixture
def small(job):
    return hyperspec.open_dataset(job[1]).isel(energy=slice(24))


def opened(place):
    return hyperspec.open_dataset(place.path, storage_options=place.options)


def test_from_a_bucket_to_a_bucket(job, prepared, bucket, options):
    raw, out = bucket / "raw.zarr", bucket / "out.zarr"
    hyperspec.save(hyperspec.open_dataset(job[1]), raw.path, storage_options=options)
    recipe = hyperspec.load_recipe(job[0])
    recipe.input["storage_options"] = options
    with stopped_in("writing the cube", 0.7):
        hyperspec.run(recipe, raw.path, out.path)
    assert out.children()
    with pytest.raises(HyperspecError, match="unfinished"):
        opened(out)
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(out.path, storage_options=dict(out.options))
    with passes_seen() as labels:
        hyperspec.run(recipe, raw.path, out.path)
    assert "reading frames" not in labels
    result = opened(out).load()
    xr.testing.assert_allclose(result, xr.open_zarr(prepared / "whole.zarr").load(), rtol=1e-5, atol=1e-6)
    assert bucket.children() == ["out.zarr", "raw.zarr"]
    assert raw.path in result.attrs["hyperspec_input"]
    assert not any(secret in json.dumps(result.attrs) for secret in SECRETS.values())
    assert os.listdir() == []


def test_an_old_store_stays_until_the_new_one_is_whole(small, bucket, options):
    out = bucket / "out.zarr"
    hyperspec.save(small, out.path, storage_options=options)
    with pytest.raises(HyperspecError, match="exists"):
        hyperspec.save(small, out.path, storage_options=options)
    new = small.hs.absorbance()
    with stopped_in("writing"):
        hyperspec.save(new, out.path, True, storage_options=options)
    xr.testing.assert_equal(opened(out), small)
    hyperspec.save(new, out.path, True, storage_options=options)
    xr.testing.assert_equal(opened(out), new)
    assert "flat" not in out.children()
    assert bucket.children() == ["out.zarr"]


@pytest.mark.parametrize("replacing", [False, True])
def test_sigkill_leaves_a_whole_store_or_none(small, bucket, options, monkeypatch, replacing):
    monkeypatch.setenv("AWS_ENDPOINT_URL", options["endpoint_url"])
    out, old, new = bucket / "out.zarr", small[["signal"]].isel(energy=[0]), small[["signal"]]
    hyperspec.save(new, "raw.zarr")
    command = ["convert", "raw.zarr", "-o", out.path, "--overwrite"]

    def start_again():
        out.remove()
        if replacing:
            hyperspec.save(old, out.path, storage_options=options)

    with attempts(Path("log"), *command) as attempt:
        start_again()
        changes = int(attempt()[1].split()[-2])
        start_again()
        moment = changes - 5 if replacing else changes // 2
        assert attempt(signal.SIGKILL, moment)[0] == -signal.SIGKILL
        if (out / "zarr.json").exists():
            assert any(map(opened(out).equals, (old, new)))
        assert attempt()[0] == 0
    xr.testing.assert_equal(opened(out), new)
    assert bucket.children() == ["out.zarr"]


def test_what_is_never_replaced(small, bucket, options):
    (bucket / "notes.zarr/readme.txt").write(b"mine")
    with pytest.raises(HyperspecError, match="never replaced"):
        hyperspec.save(small, (bucket / "notes.zarr").path, True, storage_options=options)
    hyperspec.save(small, (bucket / "raw.zarr").path, storage_options=options)
    with pytest.raises(HyperspecError, match="is the input"):
        hyperspec.save(opened(bucket / "raw.zarr"), (bucket / "raw.zarr").path, True, storage_options=options)


def test_a_living_run_blocks_another_and_a_dead_one_does_not(small, bucket, options):
    out, leases, refused = bucket / "out.zarr", bucket / ".out.zarr.partial/leases", []

    def second_run():
        with pytest.raises(HyperspecError, match="Another run"):
            hyperspec.save(small, out.path, storage_options=options)
        refused.append(json.loads((leases / "0").read()))

    def meanwhile(label, share):
        if not refused:
            (thread := threading.Thread(target=second_run)).start()
            thread.join()

    with reporting_to(meanwhile):
        hyperspec.save(small, out.path, storage_options=options)
    with process(sys.executable, "-c", "") as dead:
        dead.wait()
    (leases / "0").write(json.dumps({**refused[0], "pid": dead.pid}).encode())
    hyperspec.save(small, out.path, True, storage_options=options)
    xr.testing.assert_equal(opened(out), small)
    assert bucket.children() == ["out.zarr"]


def test_many_inputs_in_a_bucket_and_single_files(small, bucket, options):
    for name in ("a", "b"):
        hyperspec.save(small.isel(energy=[0, 1]), (bucket / f"raw/{name}.zarr").path, storage_options=options)
    recipe = hyperspec.Recipe([{"use": "absorbance"}], {"storage_options": options})
    for status in ("done", "skipped"):
        table = hyperspec.run_many(recipe, f"{bucket.path}/raw/*.zarr", f"{bucket.path}/results")
        assert list(table.status) == [status] * 2
    assert (bucket / "results").children() == ["a.zarr", "b.zarr", "summary.csv"]
    hyperspec.run(recipe, f"{bucket.path}/raw/a.zarr", f"{bucket.path}/a.nc")
    xr.testing.assert_equal(opened(bucket / "a.nc"), opened(bucket / "results/a.zarr"))
    hyperspec.save(opened(bucket / "a.nc"), f"{bucket.path}/b.nc", storage_options=options)
    xr.testing.assert_equal(opened(bucket / "b.nc"), opened(bucket / "a.nc"))
    assert len(pd.read_csv(f"{bucket.path}/results/summary.csv", storage_options=options)) == 2


@pytest.mark.parametrize("name", ["scan.nc", "scaled.zarr"])
def test_an_input_in_a_bucket_is_skipped_until_it_changes(small, bucket, options, monkeypatch, name):
    os.mkdir("temporary")
    monkeypatch.setattr(tempfile, "tempdir", os.path.abspath("temporary"))
    recipe, source = hyperspec.Recipe([], {"storage_options": options}), (bucket / name).path

    def upload(energies):
        ds = small[["signal"]].isel(energy=energies).drop_attrs().load()
        if name.endswith(".nc"):
            hyperspec.save(ds, source, True, storage_options=options)
        else:  # which xarray decodes
            encoding = {"signal": {"scale_factor": 2.0, "dtype": "f4"}}
            ds.to_zarr(source, mode="w", encoding=encoding, storage_options=options, consolidated=False)

    def status():
        return hyperspec.run_many(recipe, source, "out", overwrite=True).status[0]

    upload([0, 1])
    assert [status(), status()] == ["done", "skipped"]
    upload([0, 1, 2])
    assert status() == "done"
    assert os.listdir("temporary") == []


def test_an_unfinished_store_of_edited_code_is_replaced(job, bucket, options):
    out, recipe = bucket / "out.zarr", hyperspec.Recipe([{"use": "absorbance"}], keep=["signal"])
    with stopped_in("writing the cube", 0.7):
        hyperspec.run(recipe, job[1], out.path, storage_options=options)
    folder = bucket / ".out.zarr.partial"
    record = json.dumps([{}, {job[0]: "edited"}]).encode()
    (folder / folder.children()[1] / "code").write(with_checksum(record))
    with passes_seen() as labels, pytest.warns(hyperspec.HyperspecWarning, match="txm.toml has changed"):
        hyperspec.run(recipe, job[1], out.path, storage_options=options)
    assert list(labels) == ["writing the cube"]
    assert bucket.children() == ["out.zarr"]


def test_errors_name_the_place_and_no_secret(job, bucket, options, caplog):
    table = ", ".join(f'{key} = "{value}"' for key, value in options.items())
    for source, message in (
        (f"{bucket.path}/absent.zarr", "does not exist"),
        ("s3://no-bucket/a.zarr", "no-bucket"),
    ):
        result = cli("run", job[0], source, "-o", "out.zarr", "--set", f"input.storage_options={{{table}}}")
        assert result.exit_code == 1
        assert message in result.stderr
        assert not any(secret in result.output + caplog.text for secret in SECRETS.values())
    address = f"s3://{SECRETS['key']}:{SECRETS['secret']}@bucket/a.zarr"
    for paths in ([address, "-o", "out.zarr"], [job[1], "-o", address]):
        assert cli("run", job[0], *paths).stderr.startswith("Error: An s3:// address takes no credentials")
    with pytest.raises(HyperspecError, match=r"failed with \*\*\*"), bucket.explained("reach"):
        raise KeyError(f"failed with {SECRETS['secret']}")
    assert SECRETS["secret"] not in repr(bucket)
