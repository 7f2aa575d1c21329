import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError
from hyperspec.engine import memory
from hyperspec.engine.graph import checkpoints_in
from hyperspec.pipeline.connect import computing_on
from hyperspec.steps.common.windows import window_mean
from tests.conftest import ROOT


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": 2**30, "slurm/job_7/step_0/memory.max": "max"}),
        ("0::/", {"memory.max": 2**30}),
        ("5:cpu:/a\n4:memory:/docker/id", {"memory/memory.limit_in_bytes": 2**30}),
    ],
)
def test_the_limit_of_a_control_group(tmp_path, groups, files):
    contents = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": size for name, size in files.items()}
    for name, content in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert list(memory._cgroup_limits(tmp_path)) == [2**30]


@pytest.mark.parametrize("job", [{"MEM_PER_NODE": 600}, {"MEM_PER_CPU": 150, "CPUS_ON_NODE": 4}])
def test_a_batch_job_limits_threads_and_blocks(monkeypatch, job):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr(memory, "CPU_COUNT", 64)
    monkeypatch.setattr(memory, "memory_limit", memory.memory_limit.__wrapped__)
    assert memory.memory_limit() == 600 * 2**20
    assert memory.local_threads() == 2
    assert memory.block_bytes() == 8 * 2**20


def test_a_budget_plans_the_blocks(tmp_path):
    shape = (150, 1024, 1024)
    empty = xr.Dataset({"signal": (("energy", "y", "x"), da.empty(shape, dtype="f4", chunks=(1, -1, -1)))})
    empty.to_zarr(tmp_path / "a.zarr", compute=False, consolidated=False)
    for budget, frames in (("600MB", 2), ("8GB", 8)):
        with computing_on(workers=2, memory=budget):
            assert hyperspec.open_dataset(tmp_path / "a.zarr").signal.data.chunksize == (frames, 1024, 1024)
    for budget, message in (("lots", "like '4GB'"), ("5MB", "too small")):
        with pytest.raises(HyperspecError, match=message), computing_on(memory=budget):
            pass


def test_sums_over_very_large_frames_are_turned(tmp_path):
    values = np.random.default_rng(0).random((40, 128, 128), "f4")
    ds = xr.Dataset({"signal": (("energy", "y", "x"), values)}, {"energy": np.arange(40.0)})
    with dask.config.set({"hyperspec.memory": "2MB"}):
        mean = window_mean(ds.chunk(energy=1), (0, 29), "window")
        assert [mark.is_turn for mark in checkpoints_in(mean.data.dask, [mean.data.name])] == [True]
        hyperspec.save(mean, tmp_path / "mean.zarr")
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "mean.zarr").signal, values[:30].mean(0, "f8"))


def test_tasks_grow_no_faster_than_the_series():
    def tasks(stacks):
        frames = da.ones((stacks, 150, 1024, 1024), dtype="u2", chunks=(1, 8, -1, -1))
        dims, energy = ("time", "energy", "y", "x"), {"energy": np.linspace(520, 560, 150)}
        raw = xr.Dataset({"signal": (dims, frames), "flat": (dims, frames + 1)}, energy)
        (planned,) = dask.optimize(hyperspec.load_recipe(ROOT / "benchmarks/txm.toml").apply(raw))
        return len(planned.__dask_graph__())

    assert tasks(20) <= 10 * tasks(2)
