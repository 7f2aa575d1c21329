"""Edge and white-line maps of 150 x 1024 x 1024, beside reading the cube, each in a process of its own."""

import argparse
import json
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

WINDOWS = {"pre": (8290, 8315), "post": (8385, 8439)}
MAPS = {"edge_energy": "edge_energy", "white_line": "white_line_energy"}
LAYOUTS = {"saved": "as hyperspec saves it", "frames": "one frame a chunk"}


def spectrum(offset):
    import numpy as np

    return 0.5 + np.arctan(offset / 2) / np.pi + 0.6 * np.exp(-0.5 * ((offset - 10) / 4) ** 2)


def true_edges(side):
    import numpy as np

    return np.linspace(8339, 8343, side)


def write_input(folder, side):
    """Every pixel has an edge, whose energy changes along x, and noise of 1/50 of the jump."""
    import numpy as np
    import xarray as xr

    import hyperspec

    energy = np.arange(8290.0, 8440)
    cube = np.random.default_rng(0).standard_normal((energy.size, side, side), np.float32)
    cube *= 0.02
    cube += 0.2 + spectrum(energy[:, None, None] - true_edges(side)).astype(np.float32)
    ds = xr.Dataset({"signal": (("energy", "y", "x"), cube)}, {"energy": energy})
    hyperspec.save(ds, folder / "saved.zarr")
    warnings.filterwarnings("ignore", "Consolidated metadata")
    ds.to_zarr(folder / "frames.zarr", encoding={"signal": {"chunks": (1, side, side)}})


def run_job(job, source, output):
    """Seconds from store to store, after a small run that loads the kernels."""
    import numpy as np
    import xarray as xr

    import hyperspec

    def work(part):
        if job == "xarray":
            return xr.open_zarr(source).signal[part].sum(skipna=False).compute()
        ds = hyperspec.open_dataset(source).isel(part)
        if job == "read":
            return ds.signal.sum(skipna=False).compute()
        result = getattr(hyperspec, job)(ds, **WINDOWS).drop_vars("signal")
        return hyperspec.save(result, output, overwrite=True)

    work({"energy": slice(1)} if job not in MAPS else {"y": slice(2)})
    start, cpu = time.perf_counter(), time.process_time()
    work({})
    figures = {"wall": time.perf_counter() - start, "cpu": time.process_time() - cpu}
    if job in MAPS:
        found, fine = xr.open_zarr(output)[MAPS[job]].values, np.arange(-10, 20, 0.001)
        curve = spectrum(fine)
        feature = fine[curve.argmax() if job == "white_line" else np.argmax(curve > 0.5)]
        figures["error"] = float(np.sqrt(np.mean((found - true_edges(len(found)) - feature) ** 2)))
        shutil.rmtree(output)
    print(json.dumps({**figures, "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9}))


def child(*arguments):
    command = [sys.executable, __file__, "--child", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def report(folder, repeats):
    names = {"xarray": "read with xarray", "read": "read with hyperspec", **{job: job for job in MAPS}}
    for layout, words in LAYOUTS.items():
        print(f"{'Store, ' + words:30} wall s   CPU s  peak GB  x xarray  x hyperspec  RMS error")
        walls = {}
        for job, name in names.items():
            arguments = (job, folder / f"{layout}.zarr", folder / "out.zarr")
            runs = [json.loads(child(*arguments)) for _ in range(repeats)]
            row = {key: statistics.median(run[key] for run in runs) for key in runs[0]}
            walls[job] = row["wall"]
            line = f"  {name:28} {row['wall']:6.2f} {row['cpu']:7.2f} {row['peak']:8.2f}"
            if job in MAPS:
                line += f" {row['wall'] / walls['xarray']:9.2f} {row['wall'] / walls['read']:12.2f}"
                line += f" {row['error']:7.3f} eV"
            print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="256 x 256 pixels")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child and options.child[0] == "write":
        write_input(Path(options.child[1]), int(options.child[2]))
    elif options.child:
        run_job(*options.child)
    else:
        with tempfile.TemporaryDirectory() as temporary:
            child("write", temporary, 256 if options.small else 1024)
            report(Path(temporary), options.repeats)
