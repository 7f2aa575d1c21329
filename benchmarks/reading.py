"""Opening a folder of spectra and a wide table, beside `pandas.read_csv` given the right options.

    python benchmarks/reading.py [--small]

Targets: at most 1.5 times pandas' time, and at most 11 times the time for ten times the input. Times are
the best of two runs in a warm process. Memory is the most that was allocated, beside the size of the result.
"""

import argparse
import io
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import hyperspec

POINTS = 1000
AXIS = np.linspace(100, 3200, POINTS)
RNG = np.random.default_rng(0)


def write_folder(folder, count):
    folder.mkdir()
    texts = []
    for _ in range(20):
        text = io.BytesIO()
        np.savetxt(text, np.c_[AXIS, RNG.gamma(2, 500, POINTS)], fmt="%.6f", delimiter="\t")
        texts.append(text.getvalue())
    for number in range(count):
        (folder / f"scan_{number}.txt").write_bytes(texts[number % len(texts)])
    return folder


def write_table(path, megabytes, number_format):
    numbers = np.array([number_format % value for value in RNG.gamma(2, 500, 5000)], object)
    columns = int(megabytes * 1e6 / POINTS / (np.mean([len(text) for text in numbers]) + 1))
    with open(path, "w") as file:
        print("", *(f"spectrum_{number}" for number in range(columns)), sep=",", file=file)
        for position in AXIS:
            file.write(f"{position:.4f},{','.join(RNG.choice(numbers, columns))}\n")
    return path


def pandas_folder(folder):
    files = sorted(folder.iterdir(), key=lambda file: int(file.stem[5:]))
    return np.array(
        [pd.read_csv(file, sep="\t", header=None, dtype=float).to_numpy()[:, 1] for file in files]
    )


def pandas_table(path):
    return pd.read_csv(path, index_col=0, low_memory=False).to_numpy().T


def ours(source):
    return hyperspec.open_dataset(source).signal.values


def timed(read, source, clock):
    times = []
    for _ in range(2):
        start = clock()
        values = read(source)
        times.append(clock() - start)
    return min(times), values


def compare(name, source, tenth, peer, clock):
    (our_time, values), (peer_time, expected) = timed(ours, source, clock), timed(peer, source, clock)
    np.testing.assert_allclose(values, expected, rtol=1e-12)
    tenth_time = np.mean([timed(ours, tenth, clock)[0] for _ in range(3)])
    tracemalloc.start()
    ours(source)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(
        f"{name:<34}{our_time:>8.2f}{peer_time:>10.2f}{our_time / peer_time:>8.2f}"
        f"{our_time / tenth_time:>11.1f}{peak / 1e6:>9.0f}{values.nbytes / 1e6:>11.0f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="a tenth of the size, in CPU time")
    small = parser.parse_args().small
    files, megabytes, clock = (1000, 20, time.process_time) if small else (10_000, 200, time.perf_counter)
    print(
        f"{'':<34}{'ours s':>8}{'pandas s':>10}{'ratio':>8}{'10x input':>11}{'peak MB':>9}{'result MB':>11}"
    )
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        sources = write_folder(folder / "all", files), write_folder(folder / "tenth", files // 10)
        compare(f"{files} files of {POINTS} points", *sources, pandas_folder, clock)
        for digits in (6, 17):
            sources = [write_table(folder / f"{n}.csv", megabytes / n, f"%.{digits}g") for n in (1, 10)]
            compare(f"{megabytes} MB wide table, {digits} digits", *sources, pandas_table, clock)


if __name__ == "__main__":
    main()
