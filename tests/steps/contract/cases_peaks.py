import functools

import numpy as np
import xarray as xr

from tests.steps.contract.case import Case


@functools.cache
def doublet():
    x = 100 * np.linspace(0.1, 1, 160) ** 1.2
    clean = 1 + 9 / (1 + ((x - 35) / 3) ** 2) + 6 * np.exp(-np.log(2) * ((x - 65) / 4) ** 2)
    noisy = clean + np.random.default_rng(0).normal(0, 0.1, (4, 3, x.size))
    return xr.Dataset({"signal": (("y", "x", "raman_shift"), noisy)}, {"raman_shift": x})


PEAKS = [{"name": "a", "center": (30, 40)}, {"name": "b", "shape": "gaussian", "center": (60, 70)}]

CASES = [
    Case("find_peaks", doublet),
    Case("sweep_peaks", doublet),
    Case("fit_peaks", doublet, {"peaks": PEAKS, "background": "linear"}),
    Case("peak_model", lambda: doublet().hs.fit_peaks(PEAKS)),
    Case("fit_peaks", lambda: doublet().hs.find_peaks(), {"peaks": "found"}),
]
