import functools

import numpy as np
import xarray as xr

from tests.steps.contract.case import Case

WINDOWS = {"pre": (700, 704), "post": (725, 730), "pre_degree": 0, "post_degree": 0}


@functools.cache
def l_edge():
    energy = np.r_[700:705:0.5, 705:715:0.4, 715:730.1:0.75]
    rng = np.random.default_rng(0)
    line = np.exp(-0.5 * (energy - 709) ** 2)[:, None, None] * rng.uniform(0.5, 1, (8, 9))
    values = 0.2 + line + rng.normal(0, 0.003, line.shape)
    return xr.Dataset({"signal": (("energy", "y", "x"), values)}, {"energy": energy})


CASES = [
    Case("normalize_edge", l_edge, {**WINDOWS, "mode": "area", "e0": 708}),
    Case("region_means", l_edge, {**WINDOWS, "mode": "area"}),
    Case("region_means", lambda: l_edge().hs.normalize_edge(**WINDOWS, mode="area")),
]
