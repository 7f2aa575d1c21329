"""What safe stores cost the TXM job, and whether runs that are killed go on to the same values."""

import argparse
import os
import random
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

RECIPE = ROOT / "benchmarks" / "txm.toml"

# The command as it would be with no checksums: none is written, and none is looked at.
WITHOUT_CHECKSUMS = """
import sys
from hyperspec.cli import console
from hyperspec.store import scratch, writing, zarr_arrays
writing.compressors = lambda: zarr_arrays.compressors()[:1]
scratch.Crc32cCodec = lambda: None
console(sys.argv[1:])
"""
AS_IT_IS = "import sys; from hyperspec.cli import console; console(sys.argv[1:])"
VARIANTS = {
    "neither": (WITHOUT_CHECKSUMS, "False"),
    "checksums": (AS_IT_IS, "False"),
    "checksums and flushing": (AS_IT_IS, "True"),
}


def measure_cost(source, folder, repeats):
    times = {name: [] for name in VARIANTS}
    for _ in range(repeats):
        for name, (code, flush) in VARIANTS.items():
            shutil.rmtree(output := folder / "cost.zarr", ignore_errors=True)
            os.sync()  # or one run would pay for what the last one left
            command = [sys.executable, "-c", code, "run", RECIPE, source, "-o", output]
            start = time.perf_counter()
            env = {**os.environ, "DASK_HYPERSPEC__FLUSH": flush}
            subprocess.run(command, env=env, check=True, capture_output=True)
            times[name].append(time.perf_counter() - start)
    for name, seconds in times.items():
        # Each run is set against its neighbour in time, since the machine's speed wanders.
        extra = statistics.median(
            one / plain - 1 for one, plain in zip(seconds, times["neither"], strict=True)
        )
        print(f"{name:24}{statistics.median(seconds):6.2f} s {extra:+7.1%}")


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
    parser.add_argument("--repeats", type=int, default=7)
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
            measure_cost(folder / "raw.zarr", folder, options.repeats)
        sys.exit(not kill_and_resume(folder, options.kills) if options.kills else 0)
