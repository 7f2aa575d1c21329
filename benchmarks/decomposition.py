"""Exact PCA of 150 x 1024 x 1024 beside scikit-learn's randomized PCA, each job in a process of its own.

Both sides end with the components and the scores of every pixel in memory. From a store, both read it.
In memory, each gets the cube in the layout that it takes. NMF and k-means are timed alone, from the store.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

COMPONENTS = 10
SOURCES = {"saved": "store as hyperspec saves it", "frames": "store of frames", "memory": "memory"}


def write_input(folder, side):
    """Three phases in every proportion and thickness, with noise of 1/50 of the jump."""
    import numpy as np
    import xarray as xr

    import hyperspec

    rng, energy = np.random.default_rng(0), np.arange(8290.0, 8440)
    distance = energy - np.array([[8338], [8343], [8348]])
    edges = 0.5 + np.arctan(distance / 2) / np.pi + 0.6 * np.exp(-0.5 * ((distance - 10) / 4) ** 2)
    weights = (rng.dirichlet([0.3] * 3, side**2).T * rng.uniform(0.3, 1, side**2)).astype(np.float32)
    cube = rng.standard_normal((energy.size, side**2), np.float32)
    for frame, heights in zip(cube, edges.T.astype(np.float32), strict=True):
        frame[:] = 0.02 * frame + heights @ weights
    ds = xr.Dataset({"signal": (("energy", "y", "x"), cube.reshape(-1, side, side))}, {"energy": energy})
    hyperspec.save(ds, folder / "saved.zarr")
    warnings.filterwarnings("ignore", "Consolidated metadata")
    ds.to_zarr(folder / "frames.zarr", encoding={"signal": {"chunks": (1, side, side)}})


def run_job(job, source, folder):
    """Seconds and peak memory, after a small run that loads the libraries and kernels."""
    import numpy as np
    import xarray as xr

    import hyperspec

    store = folder / ("frames.zarr" if source == "frames" else "saved.zarr")

    def rows(cube):
        return cube.reshape(len(cube), -1).T

    def work(data):
        if job == "sklearn":
            from sklearn.decomposition import PCA

            model = PCA(COMPONENTS, svd_solver="randomized", random_state=0, copy=False)
            model.fit_transform(rows(xr.open_zarr(store).signal.values) if data is None else data)
            return model.components_
        ds = hyperspec.open_dataset(store) if data is None else data
        result = getattr(hyperspec, job)(ds, COMPONENTS if job == "pca" else 3).drop_vars("signal")
        if source == "frames":  # saving turns the frames on disk, where compute() would hold the cube
            hyperspec.save(result, folder / "out.zarr", overwrite=True)
            result = xr.open_zarr(folder / "out.zarr")
        return result.compute().get("pca_component")

    def loaded(**part):
        ds = hyperspec.open_dataset(folder / "saved.zarr").isel(part).compute()
        return rows(ds.signal.values) if job == "sklearn" else ds

    work(loaded(y=slice(2)))
    data = loaded() if source == "memory" else None
    start, cpu = time.perf_counter(), time.process_time()
    components = work(data)
    figures = {"wall": time.perf_counter() - start, "cpu": time.process_time() - cpu}
    figures["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(json.dumps({**figures, "leading": components is None or np.asarray(components)[:3].tolist()}))


def child(*arguments):
    command = [sys.executable, __file__, "--child", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def report(folder):
    print("| Job | From | Wall, s | CPU, s | Peak, GB | scikit-learn's time over ours |")
    print("|---|---|---|---|---|---|")

    def row(name, source, run, ratio=""):
        cells = f"{run['wall']:.2f} | {run['cpu']:.2f} | {run['peak']:.2f} | {ratio}"
        print(f"| {name} | {SOURCES[source]} | {cells} |", flush=True)

    for source in SOURCES:
        theirs, ours = (json.loads(child(job, source, folder)) for job in ("sklearn", "pca"))
        for a, b in zip(theirs["leading"], ours["leading"], strict=True):
            overlap = abs(sum(x * y for x, y in zip(a, b, strict=True)))
            assert abs(overlap - 1) < 1e-3, f"The components differ: their overlap is {overlap}."
        row("scikit-learn, randomized", source, theirs)
        row("`pca`", source, ours, f"{theirs['wall'] / ours['wall']:.1f}")
    for job in ("nmf", "kmeans"):
        row(f"`{job}`", "saved", json.loads(child(job, "saved", folder)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="256 x 256 pixels")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child and options.child[0] == "write":
        write_input(Path(options.child[2]), int(options.child[1]))
    elif options.child:
        run_job(*options.child[:2], Path(options.child[2]))
    else:
        with tempfile.TemporaryDirectory() as temporary:
            child("write", 256 if options.small else 1024, temporary)
            report(Path(temporary))
