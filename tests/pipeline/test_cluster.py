"""`dask scheduler` and `dask worker` as processes of their own, on loopback."""

import contextlib
import os
import shutil
import socket
import threading
from pathlib import Path

import dask
import pytest
import xarray as xr
from distributed import Client

import hyperspec
from hyperspec import HyperspecError
from hyperspec.engine.memory import block_bytes
from hyperspec.engine.progress import reporting_to
from tests.conftest import ROOT
from tests.pipeline.shipped_inputs import RECIPES, prepare
from tests.pipeline.support import BIN, cli, files_of, process, stopped_in, wait_until
from tests.steps.contract.test_contract import apply, cases, other_dims


class Cluster:
    def __init__(self, folder, stack):
        self.folder, self.stack, self.file = folder, stack, str(folder / "scheduler.json")
        local = ["--host", "127.0.0.1", "--port", 0, "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        stack.enter_context(process(BIN / "dask", "scheduler", *local, "--scheduler-file", self.file))
        self.client = stack.enter_context(Client(scheduler_file=self.file, set_as_default=False, timeout=120))
        self.workers = []

    def add_worker(self, *options, path=ROOT):
        local = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard", "--no-nanny"]
        sizes = ["--nthreads", 1, "--memory-limit", "2GB", "--local-directory", self.folder]
        command = [BIN / "dask", "worker", "--scheduler-file", self.file, *local, *sizes, *options]
        worker = self.stack.enter_context(process(*command, env={"PYTHONPATH": str(path)}, cwd=self.folder))
        self.workers.append(worker)
        return worker

    def wait_for(self, count):
        wait_until(lambda: len(self.client.nthreads()) == count)

    def active(self):
        return dask.config.set(scheduler=self.client)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        cluster = Cluster(tmp_path_factory.mktemp("cluster"), stack)
        cluster.add_worker(), cluster.add_worker()
        cluster.wait_for(2)
        yield cluster


@pytest.fixture
def empty_cluster(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("empty"), stack)


@pytest.mark.parametrize("by", ["address", "file"])
def test_a_cluster_writes_the_files_of_threads(job, whole, cluster, by, monkeypatch):
    def not_here(*args):
        raise AssertionError("a block passed through the client")

    monkeypatch.setattr("hyperspec.store.zarr_arrays.ZarrArray.open", not_here)
    scheduler = cluster.file if by == "file" else cluster.client.scheduler.address
    result = cli("run", *job, "-o", "out.zarr", "--scheduler", scheduler)
    assert "reading frames: 50%" in result.stderr
    assert files_of("out.zarr") == whole
    assert os.listdir() == ["out.zarr"]


@cases()
def test_every_step_gives_the_result_of_threads(case, cluster, tmp_path):
    ds = case.make()
    hyperspec.save(ds, tmp_path / "input.zarr")
    results = []
    for name, scheduler in (("threads", contextlib.nullcontext), ("cluster", cluster.active)):
        with scheduler():
            lazy = hyperspec.open_dataset(tmp_path / "input.zarr")
            lazy = lazy.chunk({dim: -(-ds.sizes[dim] // 2) for dim in other_dims(ds)[:1]})
            hyperspec.save(apply(case, lazy), tmp_path / f"{name}.zarr")
        results.append(xr.open_zarr(tmp_path / f"{name}.zarr", chunks=None))
    xr.testing.assert_equal(*results)


@pytest.mark.filterwarnings("ignore::hyperspec.HyperspecWarning")
@pytest.mark.parametrize("name", RECIPES)
def test_every_shipped_recipe_gives_the_result_of_threads(name, cluster, tmp_path):
    recipe, source, settings = prepare(name, tmp_path)
    with dask.config.set(settings):
        hyperspec.run(recipe, source, tmp_path / "threads.zarr")
        with cluster.active():
            hyperspec.run(recipe, source, tmp_path / "cluster.zarr")
    results = [xr.open_zarr(tmp_path / name, chunks=None) for name in ("threads.zarr", "cluster.zarr")]
    xr.testing.assert_equal(*results)
    assert results[0].attrs == results[1].attrs


def test_what_the_cluster_still_holds_is_not_taken_for_a_changed_input(job, cluster):
    shutil.copytree(job[1], "raw.zarr")
    recipe = hyperspec.Recipe([{"use": "absorbance"}, {"use": "align", "crop": True}], keep=["shift_x"])
    with cluster.active():
        first = hyperspec.run(recipe, "raw.zarr", "first.zarr")  # whose variables keep the drift there
        shutil.copy("raw.zarr/signal/c/50/0/0", "raw.zarr/signal/c/30/0/0")
        hyperspec.run(recipe, "raw.zarr", "second.zarr")
    hyperspec.run(recipe, "raw.zarr", "threads.zarr")
    assert files_of("second.zarr") == files_of("threads.zarr") != files_of(first.output)


def test_threads_go_on_where_a_cluster_stopped(job, whole, cluster):
    with cluster.active(), stopped_in("writing the cube"):
        hyperspec.run(*job, "out.zarr")
    assert "reading frames" not in cli("run", *job, "-o", "out.zarr").stderr
    assert files_of("out.zarr") == whole


def test_a_lambda_travels_and_a_module_that_the_cluster_lacks_is_named(job, cluster, monkeypatch):
    monkeypatch.syspath_prepend(os.getcwd())
    Path("only_here.py").write_text("def double(spectra):\n    return 2 * spectra\n")
    raw = hyperspec.open_dataset(job[1])[["signal"]].isel(energy=slice(4))
    with cluster.active():
        hyperspec.save(hyperspec.map_blocks(lambda spectra: 2 * spectra, raw), "out.zarr")
        with pytest.raises(HyperspecError, match="cannot import 'only_here'"):
            hyperspec.save(hyperspec.map_blocks(__import__("only_here").double, raw), "other.zarr")
    xr.testing.assert_equal(xr.open_zarr("out.zarr").signal, raw.signal * 2.0)


def test_blocks_follow_the_workers_memory(cluster, monkeypatch):
    monkeypatch.setattr("hyperspec.engine.memory._BLOCKS_IN_BUDGET", 1024)
    with cluster.active():
        assert block_bytes() == 2**19  # the power of two below 2 GB / 2 / 1024


def test_several_inputs_at_once(job, prepared, cluster, monkeypatch):
    monkeypatch.setattr("hyperspec.pipeline.batch._THREADS_AN_INPUT", 1)
    for name in "ab":
        shutil.copytree(job[1], f"{name}.zarr")
    threads = set()
    with cluster.active():
        hyperspec.run_many(job[0], "?.zarr", "out", on_result=lambda row: threads.add(threading.get_ident()))
    assert len(threads) == 2
    for name in "ab":
        xr.testing.assert_equal(xr.open_zarr(f"out/{name}.zarr"), xr.open_zarr(prepared / "whole.zarr"))


@pytest.mark.parametrize("unseen", ["input", "output", "scratch"])
def test_a_path_that_workers_cannot_see(job, cluster, unseen):
    """/proc/self/cwd is another folder in each process, as /tmp is on each node."""
    shutil.copytree(job[1], "raw.zarr")
    paths = {"input": "raw.zarr", "output": "out.zarr", "scratch": "scratch"}
    paths[unseen] = f"/proc/self/cwd/{paths[unseen]}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os.path, "realpath", lambda path, **options: os.path.abspath(path))
        arguments = [paths["input"], "-o", paths["output"], "--scratch", paths["scratch"]]
        result = cli("run", job[0], *arguments, "--scheduler", cluster.file)
    assert result.exit_code == 1
    assert result.stderr.startswith("Error: The worker at")
    assert f"cannot see the {unseen} " in result.stderr
    assert not Path(".out.zarr.partial").exists()


def test_a_killed_worker_and_a_late_one_change_nothing(job, whole, cluster):
    known, joined = set(cluster.client.nthreads()), []

    def disturb(label, share):
        if label == "reading frames" and share > 0.3 and len(cluster.workers) == 2:
            cluster.workers[0].kill()
            cluster.add_worker()
        if label == "writing the cube" and share > 0.2 and not joined:
            cluster.workers[1].kill()
            wait_until(lambda: set(cluster.client.nthreads()) - known)
            joined.append(True)

    with cluster.active(), reporting_to(disturb):
        hyperspec.run(*job, "out.zarr")
    assert joined
    assert files_of("out.zarr") == whole
    assert os.listdir() == ["out.zarr"]


def test_no_workers_and_then_one_of_another_version(job, empty_cluster, tmp_path_factory):
    command = ["run", *job, "-o", "out.zarr", "--scheduler", empty_cluster.file]
    impatient = dask.config.set({"hyperspec.connect_timeout": 1})
    with impatient, empty_cluster.active(), pytest.raises(HyperspecError, match="no workers after 1 s"):
        hyperspec.run(*job, "out.zarr")
    other = tmp_path_factory.mktemp("other")
    shutil.copytree(ROOT / "hyperspec", other / "hyperspec", ignore=shutil.ignore_patterns("__pycache__"))
    (other / "hyperspec/version.py").write_text('__version__ = "0.0.1"\n')
    empty_cluster.add_worker(path=other)
    empty_cluster.wait_for(1)
    assert (
        f"has hyperspec 0.0.1, and this process has hyperspec {hyperspec.__version__}" in cli(*command).stderr
    )
    assert os.listdir() == []


def test_an_absent_scheduler(job):
    with socket.socket() as unused, dask.config.set({"hyperspec.connect_timeout": 0.3}):
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        for scheduler, message in ((address, "Cannot connect"), ("absent.json", "no scheduler file")):
            result = cli("run", *job, "-o", "out.zarr", "--scheduler", scheduler)
            assert result.exit_code == 1
            assert message in result.stderr
