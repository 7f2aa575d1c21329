import functools

import numpy as np
import xarray as xr

from tests.steps.contract.case import Case


@functools.cache
def two_doublets():
    x = 155 + 22 * np.linspace(0.1, 1, 240) ** 1.2
    lines = ((161.0, 9), (162.2, 4.5), (169.0, 6), (170.2, 3))
    clean = 1 + sum(height * np.exp(-np.log(2) * ((x - at) / 0.5) ** 2) for at, height in lines)
    noisy = clean + np.random.default_rng(0).normal(0, 0.05, (4, 3, x.size))
    return xr.Dataset({"signal": (("y", "x", "binding_energy"), noisy)}, {"binding_energy": x})


WINDOWS = {"a": (158, 165), "b": (166, 173)}
PHASES = [{"name": name, "window": window, "rir": 2} for name, window in WINDOWS.items()]
LINES = [{"name": name, "window": window, "sensitivity": 2} for name, window in WINDOWS.items()]
STATES = [{"name": "a", "center": (160, 161.5)}, {"name": "b", "center": (168, 169.5)}]

CASES = [
    Case("quantify_phases", two_doublets, {"phases": PHASES, "internal_standard": {"b": 0.2}}),
    Case("quantify_survey", two_doublets, {"lines": LINES}),
    Case("quantify_states", two_doublets, {"states": STATES, "orbital": "p", "splitting": 1.2}),
    Case("reference_charge", two_doublets, {"energy": 162.0}),
    Case("reference_charge", two_doublets, {"energy": 162.0, "reference": two_doublets().isel(y=0, x=0)}),
    Case("quantify_states", two_doublets, {"states": STATES, "orbital": "s", "background": "none"}),
]
