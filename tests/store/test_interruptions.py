"""Whole processes that are killed, stopped, or refused a write."""

import os
import random
import shutil
import signal
import threading
from pathlib import Path

import dask
import pytest

import hyperspec
from hyperspec import HyperspecError
from hyperspec.places import Place
from hyperspec.store import claims
from hyperspec.store.destination import claim_output
from tests.pipeline.support import cli, files_of
from tests.store.signalled import attempts


@pytest.fixture
def attempt(job, tmp_path_factory):
    with attempts(
        tmp_path_factory.mktemp("log") / "stderr", "run", *job, "-o", "out.zarr", "--overwrite"
    ) as run:
        yield run


@pytest.fixture
def old(job):
    hyperspec.save(hyperspec.open_dataset(job[1]).isel(energy=[0]), "out.zarr")
    return files_of("out.zarr")


def test_sigkill_at_random_moments(job, attempt, old, whole):
    raw = files_of(job[1])
    shutil.copytree("out.zarr", "../old.zarr", dirs_exist_ok=True)
    changes = int(attempt()[1].split()[-2])
    assert files_of("out.zarr") == whole
    seeded = random.Random(9)
    moments = [*seeded.sample(range(1, changes), 4), changes - seeded.randrange(5, 30)]
    for moment in moments:
        shutil.rmtree("out.zarr")
        shutil.copytree("../old.zarr", "out.zarr")
        assert attempt(signal.SIGKILL, moment)[0] == -signal.SIGKILL
        assert files_of("out.zarr") in (old, whole)
        assert cli("run", *job, "-o", "out.zarr", "--overwrite").exit_code == 0
        assert files_of("out.zarr") == whole
        assert os.listdir() == ["out.zarr"]
    assert files_of(job[1]) == raw


def test_one_interruption_after_another(job, attempt, old, whole):
    for number, moment in [(signal.SIGINT, 90), (signal.SIGTERM, 90), (signal.SIGKILL, 90)]:
        status, messages = attempt(number, moment)
        assert status in (128 + number, -signal.SIGKILL)
        assert "Traceback" not in messages
        assert files_of("out.zarr") == old
    status, messages = attempt()
    assert status == 0
    assert "reading frames: 0%" not in messages
    assert files_of("out.zarr") == whole
    assert os.listdir() == ["out.zarr"]


def test_a_write_error(job, attempt, old, whole):
    status, messages = attempt(largest_file=20_000)
    assert status == 1
    assert "Cannot write" in messages
    assert "free space" in messages
    assert "Traceback" not in messages
    assert files_of("out.zarr") == old
    assert cli("run", *job, "-o", "out.zarr", "--overwrite").exit_code == 0
    assert files_of("out.zarr") == whole
    assert os.listdir() == ["out.zarr"]


def no_locks(descriptor):
    raise OSError(38, "Function not implemented")


@pytest.mark.parametrize("flock", [claims._flock, no_locks])
def test_a_second_run_is_refused_and_the_first_finishes(job, whole, monkeypatch, flock):
    monkeypatch.setattr(claims, "_flock", flock)
    refusals = []

    def second_run():
        with pytest.raises(HyperspecError, match=f"process {os.getpid()} on .* is writing") as error:
            hyperspec.run(*job, "out.zarr", overwrite=True)
        refusals.append(error)

    def meanwhile(label, share):
        if share == 0:
            (thread := threading.Thread(target=second_run)).start()
            thread.join()

    with hyperspec.engine.progress.reporting_to(meanwhile):
        hyperspec.run(*job, "out.zarr")
    assert len(refusals) > 2
    assert files_of("out.zarr") == whole
    assert os.listdir() == ["out.zarr"]


def test_a_lease_from_another_machine_counts_while_it_is_renewed(job, monkeypatch):
    monkeypatch.setattr(claims, "_flock", no_locks)
    folder, out = Place.at(".out.zarr.partial"), Place.at("out.zarr")
    with dask.config.set({"hyperspec.lease_seconds": 2}):
        with claims.claim_folder(folder, out):
            left_behind = (folder / "leases" / "0").read()
            monkeypatch.setattr(claims.socket, "gethostname", lambda: "another node")
            with pytest.raises(HyperspecError, match="Another run"), claim_output(out, False):
                pass
        (folder / "leases" / "0").write(left_behind)
        with claim_output(out, False):
            assert (folder / "leases").children() == ["1"]
    assert os.listdir() == []


def test_a_run_that_lost_its_claim_cannot_write(job, whole):
    """Its lock holds within one node only, and it was suspended until its lease ran out."""

    def take_over(label, share):
        if label == "writing the cube" and not os.path.exists("out.zarr"):
            Path(".out.zarr.partial/lock").unlink()
            shutil.rmtree(".out.zarr.partial/leases")
            (thread := threading.Thread(target=hyperspec.run, args=(*job, "out.zarr"))).start()
            thread.join()

    with hyperspec.engine.progress.reporting_to(take_over), pytest.raises(HyperspecError):
        hyperspec.run(*job, "out.zarr")
    assert files_of("out.zarr") == whole
    assert os.listdir() == ["out.zarr"]
