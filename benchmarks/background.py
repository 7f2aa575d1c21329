"""Background learning beside pybaselines' AsLS, and a million spectra from store to store."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

BLOCK = 2000


def timed(work):
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    return result, time.perf_counter() - wall, time.process_time() - cpu


def row(label, count, wall, cpu, peak=""):
    print(f"| {label} | {count:,} | {wall:.1f} | {cpu:.1f} | {count / wall:,.0f} | {peak} |", flush=True)


def prepare(folder, count):
    """The rows for data in memory. Leaves the input store, which repeats one simulated block."""
    import dask.array as da
    from pybaselines.whittaker import asls

    import hyperspec
    from hyperspec.simulate.background import raman_library

    def repeated(count):
        return ds.assign(signal=(ds.signal.dims, da.concatenate([block] * (count // BLOCK)), ds.signal.attrs))

    ds = raman_library(BLOCK)[["signal"]].astype("float32")
    block = ds.signal.chunk().data
    hyperspec.learn_background(ds.isel(spectrum=slice(100)), length_scale=75)  # compiles
    model, *times = timed(lambda: hyperspec.learn_background(ds, length_scale=75))
    row("`learn_background`, in memory", BLOCK, *times)
    many = repeated(min(count, 20_000)).compute()
    size = many.sizes["spectrum"]
    row("`apply_background`, in memory", size, *timed(lambda: many.hs.apply_background(model=model))[1:])
    model, *times = timed(
        lambda: many.chunk(spectrum=BLOCK).hs.learn_background(length_scale=75, learn_on="all")
    )
    row(f'`learn_on="all"`, lazy, {model.objective.size} iterations', size, *times)
    row("pybaselines' AsLS, one by one", 500, *timed(lambda: [asls(y) for y in ds.signal.values[:500]])[1:])
    hyperspec.save(repeated(count), folder / "in.zarr")


def store_to_store(folder, count):
    """`hyperspec run` in a process of its own, under a small parent, so that the peak memory is its own."""
    recipe = Path(__file__).parents[1] / "workflows/raman-screening.toml"
    command = [Path(sys.executable).with_name("hyperspec"), "run", recipe, "in.zarr", "-o", "out.zarr"]
    with tempfile.TemporaryFile() as log:
        start = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen(command, cwd=folder, stdout=log, stderr=log).pid, 0)
        if status:
            log.seek(0)
            sys.exit(log.read().decode())
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    times = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    row("Learn and apply, store to store", count, *times, f"{peak:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=1_000_000, help="spectra in the store")
    parser.add_argument("--small", action="store_true", help="20,000 spectra")
    parser.add_argument("--prepare", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    count = 20_000 if options.small else max(options.count // BLOCK, 1) * BLOCK
    if options.prepare:
        return prepare(options.prepare, count)
    print("| 1023 points, float32 | Spectra | Wall, s | CPU, s | Spectra a second | Peak, GB |")
    print("|---|---|---|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, __file__, str(count), "--prepare", folder], check=True)
        store_to_store(Path(folder), count)


if __name__ == "__main__":
    main()
