"""The three cases of the PRISMA paper (Flores et al.), simulated, since its data is not public.

Each function returns the spectra and the truth, which holds `height`, `center` and `hwhm` on `peak`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.model import axis_coordinate

MELTING_POINT = 36.3  # °C
K_ALPHA = (1.54059, 1.54441)  # angstrom, in the ratio 2 : 1
_CYCLE = 40 * 3600.0  # seconds to charge and discharge

_Peaks = Mapping[str, tuple[Any, Any, Any]]  # height, centre and half width, each a number or a trend


def ethylene_carbonate(seed: int = 0) -> tuple[xr.Dataset, xr.Dataset]:
    """150 Raman spectra from 25 to 65 °C. On melting three bands shift, and the first grows threefold."""
    temperature, x = np.linspace(25, 65, 150), np.arange(2700.0, 3280.0, 2.0)
    liquid = _rise(temperature, MELTING_POINT, 0.3)
    peaks = {
        "v1": (300 + 600 * liquid, 2926 + 4 * liquid, 8 + 3 * liquid),
        "v2": (700 - 40 * liquid, 2990 + 8 * liquid, 8 + 4 * liquid),
        "v3": (350 + 20 * liquid, 3040 - 10 * liquid, 7 + 4 * liquid),
    }
    background = 200 + 2 * temperature[:, None] - 0.1 * (x - 3000) + 3e-5 * (x - 3000) ** 2
    along = xr.Variable("temperature", temperature, {"units": "degC", "long_name": "Temperature"})
    truth = _truth(peaks, along)
    clean = background + _profiles(x, truth, 1.0)
    return _spectra(np.random.default_rng(seed).normal(clean, 5), along, "raman_shift", x), truth


def graphite_line_scan(seed: int = 0) -> tuple[xr.Dataset, xr.Dataset]:
    """121 Raman spectra over 60 µm of an electrode.

    The surface is rough below -10 µm, which scales all bands alike. Above it, graphite and carbon black take
    turns, which changes I_G / I_D.
    """
    position, x = np.linspace(-30, 30, 121), np.arange(800.0, 2000.0, 2.0)
    rough = 1 - _rise(position, -10, 0.8)
    focus = 1 + 0.45 * rough * np.sin(position * 2 * np.pi / 7)
    graphite = 0.55 + 0.35 * (1 - rough) * np.sin(position * 2 * np.pi / 13)
    black = focus * (1 - graphite)
    peaks = {
        "D4": (120 * focus + 150 * black, 1200, 55),
        "D": (400 * focus + 1500 * black, 1355, 32),
        "D3": (120 * focus + 250 * black, 1500, 50),
        "G": (600 * focus + 3500 * focus * graphite, 1581, 12),
        "D'": (250 * focus + 300 * black, 1620, 10),
    }
    along = xr.Variable("x", position, {"units": "µm", "long_name": "Position"})
    truth = _truth(peaks, along)
    clean = focus[:, None] * (300 + 0.1 * (x - 800)) + _profiles(x, truth, 1.0)
    return _spectra(np.random.default_rng(seed).poisson(clean), along, "raman_shift", x), truth


def operando_linio2(seed: int = 0) -> tuple[xr.Dataset, xr.Dataset]:
    """The 003 reflection every 16.5 minutes of one cycle, with both Cu K-alpha lines.

    The layers move apart on charge, until the collapsed phase H3 takes over above 4.1 V. The truth also holds
    `d_spacing` and `voltage`, and its centres are those of K-alpha 1.
    """
    time, x = np.arange(0, _CYCLE, 16.5 * 60), np.arange(1700, 2100) / 100
    charge = _state_of_charge(time)
    collapsed = np.clip((charge - 0.75) / 0.15, 0, 1)
    spacings = np.stack(
        [4.755 + 0.05 * np.minimum(charge / 0.7, 1), 4.54 - 0.12 * np.maximum(charge - 0.8, 0)]
    )

    def reflections(wavelength: float, share: float) -> xr.Dataset:
        low, high = 2 * np.degrees(np.arcsin(wavelength / (2 * spacings)))
        peaks = {
            "H1-M-H2": (share * 6000 * (1 - collapsed), low, 0.06),
            "H3": (share * 3500 * collapsed, high, 0.09),
        }
        return _truth(peaks, along)

    along = _elapsed(time)
    truth = reflections(K_ALPHA[0], 1)
    window = 400 + 300 * np.exp(-(((x - 23) / 5) ** 2))  # glassy carbon
    clean = window + _profiles(x, truth, 0.5) + _profiles(x, reflections(K_ALPHA[1], 0.5), 0.5)
    truth = truth.assign(d_spacing=(("time", "peak"), spacings.T), voltage=("time", _voltage(charge)))
    return _spectra(np.random.default_rng(seed).poisson(clean), along, "two_theta", x), truth


def linio2_cycler_log() -> xr.Dataset:
    """The cycler's record of `operando_linio2`, once a minute."""
    time = np.arange(0, _CYCLE + 1, 60.0)
    voltage = ("time", _voltage(_state_of_charge(time)), {"units": "V", "long_name": "Voltage"})
    current = ("time", np.where(time < _CYCLE / 2, 2e-4, -2e-4), {"units": "A", "long_name": "Current"})
    return xr.Dataset({"voltage": voltage, "current": current}, {"time": _elapsed(time)})


def _elapsed(time: np.ndarray) -> xr.Variable:
    return xr.Variable("time", time, {"units": "s", "long_name": "Elapsed time"})


def _state_of_charge(time: np.ndarray) -> np.ndarray:
    return 1 - np.abs(2 * time / _CYCLE - 1)


def _voltage(charge: np.ndarray) -> np.ndarray:
    return np.interp(charge, (0, 0.05, 0.4, 0.7, 0.75, 0.9, 1), (3.0, 3.6, 3.75, 4.03, 4.15, 4.18, 4.3))


def _rise(x: np.ndarray, middle: float, width: float) -> np.ndarray:
    return (1 + np.tanh((x - middle) / (2 * width))) / 2


def _truth(peaks: _Peaks, along: xr.Variable) -> xr.Dataset:
    table = np.array(
        [[np.broadcast_to(value, along.shape) for value in peak] for peak in peaks.values()], float
    )
    dims = (along.dims[0], "peak")
    variables = {name: (dims, table[:, k].T) for k, name in enumerate(("height", "center", "hwhm"))}
    return xr.Dataset(variables, {dims[0]: along, "peak": np.array(list(peaks), object)})


def _profiles(x: np.ndarray, truth: xr.Dataset, eta: float) -> np.ndarray:
    height, center, hwhm = (truth[name].values[..., None] for name in ("height", "center", "hwhm"))
    square = ((x - center) / hwhm) ** 2
    return (height * (eta / (1 + square) + (1 - eta) * 0.5**square)).sum(axis=1)


def _spectra(values: np.ndarray, along: xr.Variable, dim: str, x: np.ndarray) -> xr.Dataset:
    signal = ((along.dims[0], dim), values.astype(float), {"units": "counts", "long_name": "Intensity"})
    return xr.Dataset({"signal": signal}, {along.dims[0]: along, dim: axis_coordinate(dim, x)})
