"""`unmix` on a stack and `quantify_mixture` on a million spectra, beside a loop over `scipy.optimize.nnls`.

The loop is given its best case: float64 rows in the cache, and for mixtures a polynomial that is projected
out beforehand. It finds weights alone, with no errors, flags or rules for minor compounds.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

PEER_SPECTRA, GAPPY_SPECTRA, REPEATS = 3000, 2000, 7


def cpu_time(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def stack_case(folder, small):
    """One block of a stack of three phases, how often it repeats, and the arguments of the step."""
    import numpy as np
    import xarray as xr

    import hyperspec

    rng, energy = np.random.default_rng(0), np.linspace(8300, 8450, 150)
    distance = energy - np.array([[8340], [8343], [8346]])
    edges = 0.5 + np.arctan(distance / 2) / np.pi + 0.6 * np.exp(-(((distance - 10) / 4) ** 2) / 2)
    hyperspec.save(xr.DataArray(edges, {"compound": list("abc"), "energy": energy}), folder / "model.nc")
    # Each phase is absent from a quarter of the pixels.
    weights = rng.uniform(-0.3, 1, (3, 128 * 1024)).clip(0)
    values = (edges.T @ weights).astype(np.float32) + 0.02 * rng.standard_normal(
        (150, 128 * 1024), np.float32
    )
    block = xr.DataArray(values.reshape(150, 128, 1024), {"energy": energy}, ("energy", "y", "x"))
    return block, "y", 1 if small else 8, {"energy": 1, "y": -1}, edges.T


def mixture_case(folder, small):
    import numpy as np

    import hyperspec
    from hyperspec.simulate import mixtures

    standards = mixtures.solvent_mixtures(mixtures.binary_fractions())
    calibration = hyperspec.calibrate_mixture(standards, mixtures.solvent_references(), "true_fraction")
    hyperspec.save(calibration, folder / "model.nc")
    rng = np.random.default_rng(0)
    fractions = rng.dirichlet(np.ones(5), 20_000) * (rng.random((20_000, 5)) < [1, 0.75, 0.75, 0.75, 0.75])
    block = mixtures.solvent_mixtures(fractions / fractions.sum(axis=1, keepdims=True)).signal.astype(
        np.float32
    )
    polynomial = np.linalg.qr(np.vander(np.linspace(-1, 1, 1000), 4))[0]
    matrix = calibration.signal.values.T
    return (
        block,
        "sample",
        2 if small else 50,
        {"sample": 2000},
        matrix - polynomial @ (polynomial.T @ matrix),
    )


CASES = {
    "unmix": (stack_case, "references", ["weight", "weight_stderr", "share", "residual", "unmix_status"]),
    "quantify_mixture": (
        mixture_case,
        "calibration",
        ["fraction", "fraction_stderr", "detected", "unmix_status"],
    ),
}


def in_memory(step, folder, small):
    """Write the input store, and return its shape and the CPU seconds a spectrum of ours and of the loop.

    Ours are by the kind of input: float32, float64, and float32 with NaN points of its own in each spectrum.
    """
    import warnings

    import numpy as np
    import xarray as xr
    from scipy.optimize import nnls
    from threadpoolctl import threadpool_limits

    import hyperspec

    make, parameter, keep = CASES[step]
    block, dim, copies, chunks, matrix = make(folder, small)
    recipe = hyperspec.Recipe([{"use": step, parameter: "model.nc"}], keep=keep)
    (folder / "recipe.toml").write_text(recipe.to_toml())
    warnings.filterwarnings("ignore", "Consolidated metadata")
    whole = xr.concat([block.chunk(chunks)] * copies, dim).chunk(chunks)
    codec = {"name": "blosc", "configuration": {"cname": "lz4", "clevel": 1, "shuffle": "shuffle"}}
    whole.to_dataset(name="signal").to_zarr(folder / "in.zarr", encoding={"signal": {"compressors": [codec]}})

    block = xr.concat([block] * min(copies, 5), dim)  # far more than the cache holds
    model, axis = hyperspec.open_dataset(folder / "model.nc").compute(), hyperspec.spectral_dim(block)
    count, matrix = block.size // len(matrix), np.ascontiguousarray(matrix)
    sample = block.transpose(..., axis).values.flat[: PEER_SPECTRA * len(matrix)].astype(np.float64)
    sample = sample.reshape(PEER_SPECTRA, -1)

    some = block.isel({dim: slice(max(GAPPY_SPECTRA * block.sizes[dim] // count, 1))})
    gappy = some.where(np.random.default_rng(0).random(some.shape) > 0.03)
    inputs = {"float32": block, "float64": block.astype(np.float64), "3 % NaN": gappy}

    def ours(data=block):
        return getattr(hyperspec, step)(data, model)

    def each_input():
        return [cpu_time(partial(ours, data)) * len(matrix) / data.size for data in inputs.values()]

    def loop():
        return [nnls(matrix, row)[0] for row in sample]

    expected = np.array(loop())
    found = ours().weight.values.reshape(count, -1)[:PEER_SPECTRA]
    clear = (expected > 0.05 * expected.sum(axis=1, keepdims=True)).all(axis=1) | (step == "unmix")
    np.testing.assert_allclose(found[clear], expected[clear], rtol=0 if step == "unmix" else 1e-5, atol=1e-6)
    with threadpool_limits(1):
        times = [(*each_input(), cpu_time(loop) / len(sample)) for _ in range(REPEATS)]
    *best, theirs = np.min(times, axis=0).tolist()
    return whole.shape, dict(zip(inputs, best, strict=True)), theirs


def store_to_store(folder):
    """Wall seconds and peak memory in GB of the whole process."""
    command = [sys.executable, "-m", "hyperspec", "run", "recipe.toml", "in.zarr", "-o", "out.zarr"]
    start = time.perf_counter()
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(process.stderr.read().decode())
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="small stores, to try it out")
    small = parser.parse_args().small
    print("| Step | Shape | Input | hyperspec, µs | nnls loop, µs | Ratio | Store to store, s | Peak, GB |")
    print("|---|---|---|---|---|---|---|---|")
    for step in CASES:
        # A process of its own holds the data: a child's peak memory would include what its parent holds.
        with tempfile.TemporaryDirectory() as name:
            with multiprocessing.Pool(1) as pool:
                shape, ours, theirs = pool.apply(in_memory, (step, Path(name), small))
            os.sync()
            seconds, peak = store_to_store(name)
        for kind, time_of in ours.items():
            cells = f"{kind} | {time_of * 1e6:.2f} | {theirs * 1e6:.1f} | {theirs / time_of:.3g}"
            stored = f"{seconds:.1f} | {peak:.2f}" if kind == "float32" else " | "
            print(f"| `{step}` | {' x '.join(map(str, shape))} | {cells} | {stored} |")
