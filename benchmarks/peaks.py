"""CPU time per spectrum of `fit_peaks` with errors, beside SciPy and lmfit; or, with --store, a whole map."""

import argparse
import functools
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import peak_cases
import xarray as xr
from peak_cases import CASES, X, peaks, simulate
from threadpoolctl import threadpool_limits

import hyperspec
from hyperspec.pipeline.recipe import Recipe

MAIN = CASES["overlapping"]
BASELINE = {"method": "asls", "lam": 1e7, "p": 0.01}
FIRST_CALL = """
import time, hyperspec, peak_cases as p
case = p.CASES["overlapping"]
ds, start = p.simulate(case, 1), time.process_time()
hyperspec.fit_peaks(ds, p.peaks(case))
print(time.process_time() - start)
"""


def timed(work, count):
    """The result, and microseconds of CPU time for each of `count` spectra."""
    start = time.process_time()
    result = work()
    return result, (time.process_time() - start) / count * 1e6


def compare(name, ds, case, peer, sample):
    fit, ours = timed(lambda: hyperspec.fit_peaks(ds, peaks(case)), ds.sizes["spectrum"])
    rss, theirs = timed(lambda: np.array([peer(case, y) for y in ds.signal.values[:sample]]), sample)
    ratio = fit.rss.values[:sample] / rss
    worse, better = (~(ratio <= 1.001)).sum(), (ratio < 1 / 1.001).sum()
    cells = f"{ours:.0f} | {theirs:.0f} | {theirs / ours:.0f} | {worse} | {better} | {sample}"
    print(f"| {name} | {peer.__name__} | {cells} |", flush=True)


def per_spectrum(count, sample):
    ds = simulate(MAIN, count)
    hyperspec.fit_peaks(ds.isel(spectrum=0), peaks(MAIN))
    peak_cases.with_lmfit(MAIN, ds.signal.values[0])
    print(
        "| 5 Lorentzians, 512 points | Peer | Ours, µs | Peer, µs | Ratio | Ours worse | Ours better | Of |"
    )
    print("|---" * 8 + "|")
    compare("overlapping", ds, MAIN, peak_cases.bounded_curve_fit, 10 * sample)
    for peer in (peak_cases.minpack, peak_cases.with_lmfit):
        compare("overlapping", ds, MAIN, peer, sample)
    others = {name: (simulate(case, count // 4), case) for name, case in CASES.items() if case is not MAIN}
    others["after AsLS"] = hyperspec.baseline(simulate(MAIN, count // 4), **BASELINE), MAIN
    carbon = CASES["carbon"]
    others["carbon, cut by AsLS"] = simulate(carbon, count // 4).hs.baseline("asls", lam=1e6, p=0.01), carbon
    others["wrong shape"] = simulate(MAIN, count // 4, eta=0.5), MAIN
    for name, (data, case) in others.items():
        compare(name, data, case, peak_cases.bounded_curve_fit, sample)
    print("\n| Other work on 5 peaks | µs |\n|---|---|")
    shapes = {
        "gaussian": 0,
        "pseudo_voigt": 0.5,
        "split_pseudo_voigt": 0.5,
        "voigt": 0.5,
        "doniach_sunjic": 1,
    }
    for shape, eta in shapes.items():
        fit = functools.partial(
            hyperspec.fit_peaks, simulate(MAIN, count // 20, eta=eta), peaks(MAIN), shape=shape
        )
        print(f"| `{shape}` | {timed(fit, count // 20)[1]:.0f} |")
    hyperspec.find_peaks(ds.isel(spectrum=0))
    print(f"| `find_peaks` | {timed(lambda: hyperspec.find_peaks(ds), count)[1]:.0f} |")


def first_calls():
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": {**os.environ, "NUMBA_CACHE_DIR": cache}, "cwd": Path(__file__).parent}
        cold, warm = (
            float(subprocess.check_output([sys.executable, "-c", FIRST_CALL], **options)) for _ in "12"
        )
    print(f"\nFirst call: {cold:.1f} s without the compile cache, {warm:.1f} s with it")


def map_block(block_info):
    """Fresh noise on a few hundred clean spectra, since simulating each would take longer than fitting it."""
    shape, seed = block_info[None]["chunk-shape"], block_info[None]["chunk-location"][0]
    rng = np.random.default_rng(seed)
    clean = simulate(MAIN._replace(noise=0), 256, seed).signal.values + 200 + 50 * np.sin(X / 500)
    noise = MAIN.noise * rng.standard_normal(shape, np.float32)
    return clean.astype(np.float32)[rng.integers(256, size=shape[:2])] + noise


def store_to_store(side):
    """The run is a process of its own, so that its peak memory is its own."""
    with tempfile.TemporaryDirectory() as folder:
        source, recipe, result = (str(Path(folder) / name) for name in ("in.zarr", "fit.toml", "out.zarr"))
        chunks = da.core.normalize_chunks((4, -1, -1), (side, side, X.size))
        cube = da.map_blocks(map_block, chunks=chunks, meta=np.empty((0, 0, 0), np.float32))
        ds = xr.Dataset({"signal": (("y", "x", "raman_shift"), cube)}, {"raman_shift": X})
        hyperspec.save(ds, source)
        steps = Recipe([{"use": "baseline", **BASELINE}, {"use": "fit_peaks", "peaks": peaks(MAIN)}])
        steps.apply(ds.isel(y=0, x=0).compute())  # fills the compile cache
        Path(recipe).write_text(steps.to_toml())
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "hyperspec", "run", recipe, source, "-o", result], check=True)
        wall, usage = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
        good = float((xr.open_zarr(result).fit_status == 1).mean())
    print(
        f"{side} x {side} x {X.size}, AsLS and five peaks, all outputs stored: {wall:.1f} s, "
        f"{usage.ru_utime + usage.ru_stime:.0f} s of CPU, peak memory {usage.ru_maxrss * 1024 / 1e9:.2f} GB, "
        f"{good:.2%} ok"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", action="store_true", help="run 1000 x 1000 spectra from store to store")
    parser.add_argument("--small", action="store_true", help="a quick try, without the cold compilation")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.store:
        store_to_store(200 if arguments.small else 1000)
    else:
        with threadpool_limits(1):
            per_spectrum(*((4000, 15) if arguments.small else (20_000, 100)))
        if not arguments.small:
            first_calls()
