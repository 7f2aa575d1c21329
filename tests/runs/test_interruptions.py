"""Whole processes that are killed, stopped, or refused a write."""

import os
import random
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import dask
import pytest

import hyperspec
from hyperspec import HyperspecError
from hyperspec.engine import claims
from hyperspec.engine.output import writing
from hyperspec.engine.places import Place
from tests.runs.support import cli, files_of, process

# Signals itself at its nth change to the file system. Children are forked, which saves importing again.
SIGNALLED_RUNS = """
import os, resource, sys
import hyperspec
from hyperspec.cli import console
hyperspec.run, hyperspec.open_dataset, hyperspec.align
CHANGES = ("os.mkdir", "os.rename", "os.remove", "os.rmdir")

for line in sys.stdin:
    number, moment, limit = map(int, line.split())
    if (child := os.fork()) == 0:
        count = 0
        def count_changes(event, args):
            global count
            if event in CHANGES or (event == "open" and args[1] in ("w", "x")):
                count += 1
                if count == moment:
                    os.kill(os.getpid(), number)
        os.dup2(2, 1)
        sys.addaudithook(count_changes)
        if limit:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
        try:
            console(sys.argv[1:])
        except SystemExit as stop:
            print(f"{count} changes", file=sys.stderr, flush=True)
            os._exit(stop.code)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@pytest.fixture
def attempt(job, tmp_path_factory):
    """Runs the command once more, and returns its exit status and messages."""
    log = tmp_path_factory.mktemp("log") / "stderr"
    command = [sys.executable, "-c", SIGNALLED_RUNS, "run", *job, "-o", "out.zarr", "--overwrite"]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        open(log, "a") as errors,
        process(*command, env={"DASK_HYPERSPEC__MEMORY": "5MB"}, stderr=errors, **options) as server,
    ):

        def run(number=0, moment=0, largest_file=0):
            log.write_text("")
            print(int(number), moment, largest_file, file=server.stdin, flush=True)
            return int(server.stdout.readline()), log.read_text()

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
        with claims.claimed(folder, out):
            left_behind = (folder / "leases" / "0").read()
            monkeypatch.setattr(claims.socket, "gethostname", lambda: "another node")
            with pytest.raises(HyperspecError, match="Another run"), writing(out, False):
                pass
        (folder / "leases" / "0").write(left_behind)
        with writing(out, False):
            assert (folder / "leases").children() == ["1"]
    assert os.listdir() == []


def test_a_run_that_lost_its_claim_cannot_write(job, whole):
    """Some file systems lock within one node only."""

    def take_over(label, share):
        if label == "writing the cube" and not os.path.exists("out.zarr"):
            Path(".out.zarr.partial/lock").unlink()
            (thread := threading.Thread(target=hyperspec.run, args=(*job, "out.zarr"))).start()
            thread.join()

    with hyperspec.engine.progress.reporting_to(take_over), pytest.raises(HyperspecError):
        hyperspec.run(*job, "out.zarr")
    assert files_of("out.zarr") == whole
    assert os.listdir() == ["out.zarr"]
