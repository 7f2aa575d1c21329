"""The shipped job files, with stand-ins for Slurm's commands that run a job script on the spot."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

from hyperspec.pipeline.workflows import shipped_file
from tests.pipeline.support import BIN, process, wait_until

STAND_INS = {
    "sbatch": 'cp "$1" job.sh; setsid bash job.sh >/dev/null 2>&1 </dev/null & echo "Submitted batch job $!"',
    "scancel": 'kill -- "-$1"',
    "scontrol": 'echo "$@" > scontrol.txt',
}


@pytest.fixture
def slurm(job, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bin")
    for name, script in STAND_INS.items():
        (folder / name).write_text(f"#!/bin/bash\n{script}\n")
        (folder / name).chmod(0o755)
    shutil.copytree(job[1], "a scan.zarr")
    return {"PATH": f"{folder}:{BIN}:{os.environ['PATH']}", "DASK_HYPERSPEC__MEMORY": "5MB"}


def assert_whole(path, prepared):
    xr.testing.assert_equal(xr.open_zarr(path), xr.open_zarr(prepared / "whole.zarr"))


def test_jobqueue_workers_run_a_recipe(job, prepared, slurm):
    sizes = ["--jobs", 1, "--cores", 2, "--memory", "4GB", "--queue", "short", "--host", "127.0.0.1"]
    local = ["--worker-arg=--host 127.0.0.1", "--worker-arg=--dashboard-address 127.0.0.1:0"]
    command = [sys.executable, shipped_file("slurm.py"), job[0], "*.zarr", "-o", "out", *sizes, *local]
    with process(*command, env=slurm, stderr=subprocess.PIPE, text=True) as driver:
        errors = driver.communicate(timeout=300)[1]
    assert driver.returncode == 0, errors
    assert_whole("out/a scan.zarr", prepared)
    script = Path("job.sh").read_text()
    assert all(part in script for part in ("-p short", "--cpus-per-task=2", "--mem=4G", "tls://127.0.0.1"))


def test_a_batch_job_queues_itself_again_before_its_limit(job, prepared, slurm):
    command = ["bash", shipped_file("slurm.sbatch"), job[0], "a scan.zarr", "-o", "out.zarr"]
    environment = {**slurm, "SLURM_JOB_ID": "77"}
    with process(*command, env=environment) as first:
        wait_until(lambda: list(Path().glob(".out.zarr.partial/*/done")))
        first.send_signal(signal.SIGUSR1)
        first.wait(120)
    assert Path("scontrol.txt").read_text() == "requeue 77\n"
    assert not os.path.exists("out.zarr")
    with process(*command, env=environment) as second:
        assert second.wait(300) == 0
    assert_whole("out.zarr", prepared)
