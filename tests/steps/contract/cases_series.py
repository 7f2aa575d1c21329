import numpy as np
import xarray as xr

from tests.steps.contract.case import Case
from tests.steps.contract.cases_peaks import PEAKS, doublet


def fitted():
    return doublet().rename(raman_shift="two_theta").hs.fit_peaks(PEAKS)


def timed():
    return doublet().assign_coords(time=(("y", "x"), np.arange(12.0).reshape(4, 3)))


LOG = xr.Dataset({"voltage": ("time", [3.0, 4.0], {"units": "V"})}, {"time": [0.0, 10.0]})

CASES = [
    Case("peak_ratio", fitted, {"numerator": "a", "denominator": "b"}),
    Case("pointwise_covariance", fitted, {"first": "a", "second": "b", "along": "y"}),
    Case("d_spacing", fitted, {"wavelength": 1.54}),
    Case("join_log", timed, {"log": LOG}),
    Case(
        "join_log", lambda: doublet().assign_coords(y=np.arange(4)), {"log": LOG, "time": "y", "interval": 2}
    ),
]
