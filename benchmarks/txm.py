"""The TXM job on 150 x 1024 x 1024, beside bare I/O and the usual script, each as a whole process."""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

HERE = Path(__file__).parent


def write_input(folder, longer):
    """A plain store with one frame a chunk, and on request one with ten times the frames."""
    import numpy as np

    from hyperspec.simulate import txm_stack

    warnings.filterwarnings("ignore", "Consolidated metadata")
    raw, truth = txm_stack((150, 1024, 1024))
    raw = raw.chunk(energy=1)
    raw.to_zarr(folder / "raw.zarr")
    np.save(folder / "drift.npy", [truth.shift_y, truth.shift_x])
    if longer:
        energy = np.interp(np.linspace(0, 149, 1500), np.arange(150), raw.energy)
        raw.isel(energy=np.arange(1500) // 10).assign_coords(energy=energy).to_zarr(folder / "longer.zarr")


def timed(arguments, output):
    """Wall seconds and peak memory in GB of one process."""
    shutil.rmtree(output, ignore_errors=True)
    os.sync()  # so that no run pays for flushing the one before it
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments, output], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def report(folder, repeats, longer, suggested):
    job = ["-m", "hyperspec", "run", HERE / "txm.toml"]
    source, output = folder / "raw.zarr", folder / "out.zarr"
    commands = {name: [HERE / "txm_peers.py", name, source] for name in ("usual", "bare")}
    commands["hyperspec"] = [*job, source, "-o"]
    timed(commands["hyperspec"], output)  # fills the compile cache
    runs = [{name: timed(command, output) for name, command in commands.items()} for _ in range(repeats)]
    seconds = {name: statistics.median(run[name][0] for run in runs) for name in commands}
    for name in commands:
        print(f"{name:10} {seconds[name]:6.2f} s {max(run[name][1] for run in runs):5.2f} GB")
    print(f"{seconds['usual'] / seconds['hyperspec']:.2f} times as fast as the usual script")
    print(f"{seconds['hyperspec'] / seconds['bare']:.2f} times as long as bare I/O")
    if suggested:
        recipe = folder / "suggested.toml"
        recipe.unlink(missing_ok=True)
        result = timed(["-m", "hyperspec", "init", "txm", source, "-o"], recipe)
        print("suggesting a recipe: {:.1f} s {:.2f} GB".format(*result))
        result = timed(["-m", "hyperspec", "run", recipe, source, "-o"], folder / "suggested.zarr")
        print("running it: {:.1f} s {:.2f} GB".format(*result))
    if longer:
        result = timed([*job, folder / "longer.zarr", "-o"], folder / "longer-out.zarr")
        print("1500 frames: {:.1f} s {:.2f} GB".format(*result))
    # Imported last: a child's peak memory would include what its parent holds.
    import numpy as np
    import xarray as xr

    miss = xr.open_zarr(output)[["shift_y", "shift_x"]].to_dataarray().values - np.load(folder / "drift.npy")
    print(f"drift error {np.sqrt(np.mean(miss**2)):.3f} pixel RMS")


if __name__ == "__main__":
    from multiprocessing import Process

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--longer", action="store_true", help="also run 1500 frames (12 GB of disk)")
    parser.add_argument("--suggested", action="store_true", help="also suggest a recipe, and run it")
    parser.add_argument("--folder", type=Path, help="keep the input here, and reuse it")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        if not (folder / "drift.npy").exists():
            writer = Process(target=write_input, args=(folder, options.longer))
            writer.start()
            writer.join()
        report(folder, options.repeats, options.longer, options.suggested)
