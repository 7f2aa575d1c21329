"""Long runs: resuming, flat memory, small workers, scaling and planning. Name parts to run only those."""

import argparse
import contextlib
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from multiprocessing import get_context
from pathlib import Path

from txm import HERE, timed, write_input

JOB = ["-m", "hyperspec", "run", HERE / "txm.toml"]


def in_child(function, *arguments):
    """A child's peak memory would include what its parent holds, so the parent stays small."""
    child = get_context("spawn").Process(target=function, args=arguments)
    child.start()
    child.join()
    if child.exitcode:
        sys.exit(f"{function.__name__} failed")


def resume(folder):
    command, output = [*JOB, folder / "raw.zarr", "-o"], folder / "out.zarr"
    timed(command, output)  # fills the compile cache
    whole, rerun = [], []
    for _ in range(5):
        whole.append(timed(command, output)[0])
        shutil.rmtree(output)
        os.sync()
        with subprocess.Popen([sys.executable, *command, output], stderr=subprocess.DEVNULL) as killed:
            time.sleep(0.75 * whole[-1])
            killed.kill()
        assert not output.exists(), "the run finished before it was killed"
        rerun.append(timed(command, output)[0])
    print(
        "whole and rerun, s:", *(f"{once:.1f}/{again:.1f}" for once, again in zip(whole, rerun, strict=True))
    )
    share = statistics.median(again / once for again, once in zip(rerun, whole, strict=True))
    print(f"whole run {statistics.median(whole):.2f} s; killed at 75 %, the rerun takes {share:.0%} of that")


def longer(folder):
    short = statistics.median(
        timed([*JOB, folder / "raw.zarr", "-o"], folder / "out.zarr")[0] for _ in range(3)
    )
    seconds, memory = timed([*JOB, folder / "longer.zarr", "-o"], folder / "out.zarr")
    print(f"1500 frames: {seconds:.1f} s, {seconds / short:.1f} times 150 frames, {memory:.2f} GB")


@contextlib.contextmanager
def cluster_of(workers, memory):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=workers, memory_limit=memory, **local) as cluster, Client(cluster) as client:
        yield client


def peak_memory():
    """In GB. Unlike getrusage, this starts afresh in a spawned process."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def small_workers(folder):
    import dask.array as da
    import xarray as xr

    import hyperspec

    raw = xr.open_zarr(folder / "raw.zarr").drop_encoding().drop_vars(["y", "x"])
    doubled = {
        name: (raw[name].dims, raw[name].data.map_blocks(_doubled, chunks=(1, 2048, 2048))) for name in raw
    }
    series = raw.assign(signal=(("time", *raw.signal.dims), da.stack([raw.signal.data] * 10)))
    for name, ds in (("2048 x 2048 x 150", xr.Dataset(doubled, raw.coords)), ("10 stacks", series)):
        ds.to_zarr(folder / "large.zarr", mode="w")
        with cluster_of(2, "1.5GB") as client:
            before = client.run(os.getpid)
            summary = hyperspec.run(
                HERE / "txm.toml", folder / "large.zarr", folder / "out.zarr", overwrite=True
            )
            restarted = len(set(before.items()) - set(client.run(os.getpid).items()))
            memory = max(client.run(peak_memory).values())
        print(
            f"{name} on two 1.5 GB workers: {summary.seconds:.0f} s, {memory:.2f} GB, {restarted} restarted"
        )
        for store in ("large.zarr", "out.zarr"):
            shutil.rmtree(folder / store)


def _doubled(frames):
    return frames.repeat(2, 1).repeat(2, 2)


def scaling(folder):
    import peak_cases

    import hyperspec

    case = peak_cases.CASES["overlapping"]
    sample, peaks = peak_cases.simulate(case, 10_000), peak_cases.peaks(case)
    hyperspec.save(sample, folder / "few.zarr", overwrite=True)
    hyperspec.save(sample.chunk().signal.expand_dims(y=64), folder / "map.zarr", overwrite=True)
    recipe = hyperspec.Recipe(
        [{"use": "fit_peaks", "peaks": peaks}], keep=["center", "center_stderr", "area"]
    )
    seconds = {}
    for workers in (1, 2):
        with cluster_of(workers, "4GB"):
            # The first run loads the kernels.
            hyperspec.run(recipe, folder / "few.zarr", folder / "out.zarr", overwrite=True)
            run = hyperspec.run(recipe, folder / "map.zarr", folder / "out.zarr", overwrite=True)
        seconds[workers] = run.seconds
    one, two = seconds.values()
    print(f"640,000 fits: {one:.1f} s on one worker, {two:.1f} s on two, {one / two:.2f} times as fast")


def planning(folder):
    import dask
    import dask.array as da
    import numpy as np
    import xarray as xr

    import hyperspec

    frames = da.empty((1590, 150, 1024, 1024), dtype="u2", chunks=-1)
    stack = (("time", "energy", "y", "x"), frames)
    encoding = {name: {"chunks": (1, 1, 1024, 1024)} for name in ("signal", "flat")}
    empty = xr.Dataset({"signal": stack, "flat": stack}, {"energy": np.linspace(520, 560, 150)})
    empty.to_zarr(folder / "huge.zarr", mode="w", compute=False, encoding=encoding, safe_chunks=False)
    recipe = hyperspec.load_recipe(HERE / "txm.toml")
    start = time.perf_counter()
    (planned,) = dask.optimize(recipe.apply(hyperspec.open_dataset(folder / "huge.zarr")))
    tasks = len(dict(planned.__dask_graph__()))  # each variable lists the shared ones again
    print(f"planning 1590 stacks: {time.perf_counter() - start:.1f} s, {tasks:,} tasks")


PARTS = {part.__name__: part for part in (resume, longer, small_workers, scaling, planning)}
warnings.filterwarnings("ignore", "Consolidated metadata")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--folder", type=Path, help="keep the input here, and reuse it (needs 20 GB)")
    options = parser.parse_args()
    chosen = [PARTS[name] for name in options.parts or PARTS]
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        stacks = ["longer.zarr"] * (longer in chosen) + ["raw.zarr"] * bool(
            {resume, longer, small_workers} & {*chosen}
        )
        if not all((folder / name).exists() for name in stacks):
            shutil.rmtree(folder / "raw.zarr", ignore_errors=True)
            in_child(write_input, folder, longer in chosen)
        for part in chosen:
            in_child(part, folder)
