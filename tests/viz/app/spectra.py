"""Simulated spectra for the app's tests."""

import numpy as np
import xarray as xr

CENTRES = (1350.0, 1585.0)
PEAKS = [
    {"name": "D", "center": [1320, 1380], "hwhm": [2, 80]},
    {"name": "G", "center": [1560, 1620], "hwhm": [2, 60]},
]


def raman_series(count=6):
    """Two Lorentzians on a curved ground. The second moves by 1/cm a spectrum, and back after ten."""
    x, number = np.linspace(1000, 1900, 451), np.arange(count)[:, None] % 10
    peaks = 60 / (1 + ((x - CENTRES[0]) / 20) ** 2) + 100 / (1 + ((x - CENTRES[1] - number) / 10) ** 2)
    noise = np.random.default_rng(5).normal(0, 0.5, peaks.shape)
    signal = peaks + 200 + 1e-4 * (x - 1000) ** 2 + noise
    return xr.Dataset({"signal": (("spectrum", "raman_shift"), signal)}, {"raman_shift": x})


def write_text(spectrum, path):
    rows = np.c_[spectrum["raman_shift"], spectrum["signal"]]
    np.savetxt(path, rows, delimiter=",", header="Raman shift (1/cm),Counts", comments="")
    return path
