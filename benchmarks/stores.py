"""What safe stores cost the TXM job, and whether runs that are killed go on to the same values."""

import argparse
import contextlib
import os
import random
import shutil
import signal
import statistics
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

RECIPE = ROOT / "benchmarks" / "txm.toml"

VARIANTS = {"neither": (False, False), "checksums": (True, False), "checksums and flushing": (True, True)}


@contextlib.contextmanager
def variant(name):
    """hyperspec as it would be without these safeguards."""
    import dask

    from hyperspec.store import scratch, writing

    checksums, flush = VARIANTS[name]
    with dask.config.set({"hyperspec.flush": flush}), contextlib.ExitStack() as patches:
        if not checksums:
            compressor = writing.compressors()[:1]
            patches.enter_context(mock.patch.object(writing, "compressors", lambda: compressor))
            patches.enter_context(mock.patch.object(scratch, "Crc32cCodec", lambda: None))
        yield


def compare(work, output, repeats):
    """The median seconds of each variant. They take turns, since the machine's speed wanders."""
    times = {name: [] for name in VARIANTS}
    for repeat in range(repeats):
        for name in random.Random(repeat).sample(list(VARIANTS), len(VARIANTS)):
            shutil.rmtree(output, ignore_errors=True)
            os.sync()  # or one run would pay for what the last one left
            with variant(name):
                start = time.perf_counter()
                work()
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def measure_cost(source, output, repeats):
    import hyperspec
    from hyperspec.engine.memory import reuse_freed_memory

    reuse_freed_memory()  # as the command does
    hyperspec.run(RECIPE, source, output, overwrite=True)  # loads the kernels
    result = hyperspec.open_dataset(output).load().drop_encoding()
    jobs = compare(lambda: hyperspec.run(RECIPE, source, output), output, repeats)
    # Writing alone shows the same cost with less of the machine's noise.
    saves = compare(lambda: hyperspec.save(result, output), output, repeats)
    print(f"{'':24}{'the job':>16}{'writing alone, and its share of the job':>44}")
    for name in VARIANTS:
        of_job, of_save = ((times[name] - times["neither"]) / jobs["neither"] for times in (jobs, saves))
        print(f"{name:24}{jobs[name]:6.2f} s {of_job:+7.1%}{saves[name]:34.2f} s {of_save:+7.1%}")


def kill_and_resume(folder, kills):
    from hyperspec.simulate import txm_stack
    from tests.pipeline.support import files_of
    from tests.store.signalled import attempts

    raw, output, work = folder / "small.zarr", folder / "killed.zarr", folder / ".killed.zarr.partial"
    txm_stack((60, 96, 96))[0].chunk(energy=1).to_zarr(raw, mode="w", consolidated=False)
    seeded, identical, late = random.Random(0), 0, 0
    with attempts(
        folder / "log", "run", ROOT / "workflows" / "txm.toml", raw, "-o", output, "--overwrite"
    ) as attempt:
        shutil.rmtree(output, ignore_errors=True)
        changes = int(attempt()[1].split()[-2])
        expected = files_of(output)
        for _ in range(kills):
            status = 0
            while status != -signal.SIGKILL:  # the number of changes varies a little from run to run
                shutil.rmtree(output)
                status, _ = attempt(signal.SIGKILL, seeded.randrange(1, changes))
            late += output.exists() or any(work.glob("job-*/*/*/**/*_*"))
            status, _ = attempt()
            identical += status == 0 and files_of(output) == expected and not work.exists()
    print(f"{identical} of {kills} killed runs went on to identical files")
    print(f"{late} of them were killed after their first finished block")
    return identical == kills


if __name__ == "__main__":
    from multiprocessing import Process

    from txm import write_input

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=11)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--folder", type=Path, help="keep the input here, and reuse it")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        if options.repeats:
            if not (folder / "drift.npy").exists():
                writer = Process(target=write_input, args=(folder, False))
                writer.start()
                writer.join()
            measure_cost(folder / "raw.zarr", folder / "cost.zarr", options.repeats)
        sys.exit(not kill_and_resume(folder, options.kills) if options.kills else 0)
