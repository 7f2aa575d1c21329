"""Seeded random models and awkward spectra through every peak kernel, with array bounds checked."""

import os
import subprocess
import sys

import numpy as np
import xarray as xr

import hyperspec
from hyperspec.curves.shapes import SHAPES
from tests.conftest import ROOT


def awkward_spectra(rng, points):
    axis = np.cumsum(rng.uniform(0.1, 1, points)) * 10.0 ** rng.integers(-7, 7)
    u = (axis - rng.choice(axis, (24, 1))) / (np.ptp(axis) * rng.uniform(0.001, 0.3, (24, 1)))
    values = rng.normal(size=(24, 1)) / (1 + u**2) + rng.normal(size=u.shape) * rng.choice(
        [0, 0.01, 1], (24, 1)
    )
    values[:4] = values[:4].round()
    values[4:12] *= 10.0 ** rng.integers(-320, 308, (8, 1))
    spoilt = rng.random(values.shape) < rng.choice([0, 0, 0.2, 0.9, 1], (24, 1))
    values[spoilt] = rng.choice([np.nan, np.inf, -np.inf, 0], spoilt.sum())
    return xr.Dataset({"signal": (("spectrum", "q"), values)}, {"q": axis[:: rng.choice([1, -1])]})


def random_model(rng, axis):
    peaks, span = [], np.ptp(axis)
    for k in range(rng.integers(1, 4)):
        at = rng.choice(axis)
        options = {
            "shape": [str(rng.choice(list(SHAPES)))],
            "center": [at, (at, at + span / 3), (at - 2 * span, at + 2 * span), {"tie": "peak_1"}],
            "hwhm": [None, (0, np.inf), span / 10, {"tie": "peak_1", "ratio": 2}],
            "height": [None, (-np.inf, np.inf), (-np.inf, 0), 1.0, {"tie": "peak_1"}],
        }
        picks = {key: choices[rng.integers(len(choices))] for key, choices in options.items()}
        peaks.append({key: value for key, value in picks.items() if value is not None})
        if k and "height" not in peaks[-1] and rng.random() < 0.5:
            peaks[-1]["area"] = {"tie": "peak_1"}
    return peaks


def exercise():
    rng, fitted = np.random.default_rng(0), 0
    for points in (3, 4, 5, 9, 17, 32, 33, 70) * 12:
        ds = awkward_spectra(rng, points)
        distance = rng.choice([0, np.ptp(ds.q.values) / 5])
        found = ds.hs.find_peaks(snr=rng.choice([0, 8]), distance=distance, max_peaks=rng.integers(1, 6))
        assert (
            found.peak_position.count("found_peak") == found.n_peaks.clip(max=found.sizes["found_peak"])
        ).all()
        peaks = random_model(rng, ds.q.values)
        background = str(rng.choice(["none", "constant", "linear", "exponential"]))
        try:
            fit = ds.hs.fit_peaks(
                peaks, background, weights=rng.choice([None, "poisson"]), max_iter=20, restarts=3
            )
        except hyperspec.HyperspecError:
            continue
        fitted += 1
        assert fit.fit_status.isin([1, 2, 3, 4]).all()
        assert (np.isfinite(fit.rss) == (fit.fit_status != 4)).all()
        assert not (fit.hwhm <= 0).any()
        assert (np.isfinite(fit.hs.peak_model().model).all("q") | (fit.fit_status > 2)).all()
    assert fitted > 25
    assert ds.hs.sweep_peaks().peak_count.diff("threshold").max() <= 0
    assert awkward_spectra(rng, 600).hs.find_peaks().n_peaks.max() > 0


def test_no_kernel_reads_out_of_bounds_or_hangs():
    environment = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"}
    command = [
        sys.executable,
        "-W",
        "ignore",
        "-c",
        "from tests.steps.peaks.test_peak_bounds import exercise; exercise()",
    ]
    subprocess.run(command, env=environment, check=True, timeout=900, cwd=ROOT)
