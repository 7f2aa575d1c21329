"""CPU time per spectrum of `baseline`, beside pybaselines (which uses pentapy where it is installed)."""

import argparse
import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import pybaselines
import xarray as xr
from threadpoolctl import threadpool_limits

import hyperspec

POINTS, PEER_SPECTRA = 1024, 100
METHODS = {  # our options, the peer's method, and its options
    "asls": ({"lam": 1e6, "p": 0.01}, "asls", {"lam": 1e6, "p": 0.01}),
    "arpls": ({"lam": 1e6}, "arpls", {"lam": 1e6}),
    "airpls": ({"lam": 1e6}, "airpls", {"lam": 1e6}),
    "snip": ({"half_window": 40}, "snip", {"max_half_window": 40}),
    "polynomial": ({"degree": 5}, "poly", {"poly_order": 5}),
    "modpoly": ({"degree": 5}, "modpoly", {"poly_order": 5}),
    "rubberband": ({}, "rubberband", {}),
    "linear": ({}, None, {}),
    "shirley": ({}, None, {}),
    "tougaard": ({}, None, {}),
}
FIRST_CALL = """
import time, numpy, xarray, hyperspec
spectrum = xarray.DataArray(numpy.random.default_rng(0).random(1024), {"raman_shift": numpy.arange(1024)})
start = time.process_time()
hyperspec.baseline(spectrum)
print(time.process_time() - start)
"""


def spectra(count):
    rng = np.random.default_rng(0)
    x = np.linspace(200, 1800, POINTS)
    values = 200 + 100 * np.sin(x / 600) + rng.normal(0, 2, (count, POINTS))
    for center in (500, 900, 1350, 1580):
        values += rng.uniform(50, 300, (count, 1)) / (1 + ((x - center) / 12) ** 2)
    return xr.Dataset({"signal": (("spectrum", "binding_energy"), values)}, {"binding_energy": x})


def cpu_time(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def row(label, ds, method, repeats):
    """The two take turns, so that both meet the same load. Lazy results are gathered in memory."""
    options, peer_name, peer_options = METHODS[method]
    sample = ds.signal[:PEER_SPECTRA].values
    peer = peer_name and getattr(pybaselines.Baseline(ds.binding_energy.values), peer_name)
    loop = functools.partial(one_by_one, peer, sample, peer_options)
    ours, theirs = [], []
    for _ in range(repeats):
        ours.append(
            cpu_time(lambda: hyperspec.baseline(ds, method, **options).compute()) / ds.sizes["spectrum"]
        )
        theirs += [cpu_time(loop) / len(sample)] if peer else []
    compared = f"{min(theirs) * 1e6:.0f} | {min(theirs) / min(ours):.1f}" if peer else "none | "
    print(f"| {label} | {min(ours) * 1e6:.1f} | {compared} |", flush=True)


def one_by_one(function, rows, options):
    return [function(spectrum, **options) for spectrum in rows]


def first_calls():
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-W", "ignore", "-c", FIRST_CALL]
        cold, warm = (float(subprocess.check_output(command, env=environment)) for _ in range(2))
    print(f"\nFirst AsLS call: {cold:.1f} s of CPU without the compile cache, {warm:.1f} s with it")


def main(small):
    warnings.simplefilter("ignore")
    ds, repeats = spectra(2000 if small else 10_000), 3 if small else 5
    print(f"{POINTS} points; pentapy is {'' if importlib.util.find_spec('pentapy') else 'not '}installed\n")
    print("| Method | hyperspec, µs | pybaselines, µs | Ratio |\n|---|---|---|---|")
    for dtype in ("float64", "float32"):
        typed = ds.astype(dtype)
        row(f"`asls`, {dtype}, in memory", typed, "asls", repeats)
        row(f"`asls`, {dtype}, lazy", typed.chunk(spectrum=500), "asls", repeats)
    for method in list(METHODS)[1:]:
        count = 200 if method == "tougaard" else 2000
        row(f"`{method}`", ds.isel(spectrum=slice(count)), method, 3)
    if not small:
        first_calls()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="fewer spectra, and no timing of the first call")
    with threadpool_limits(1):
        main(parser.parse_args().small)
