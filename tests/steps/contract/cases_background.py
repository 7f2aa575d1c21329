import numpy as np
import xarray as xr

from hyperspec.simulate.background import raman_library
from tests.steps.contract.case import Case

AXIS = np.delete(np.linspace(100, 1500, 200), [5, 6, 90])


def library():
    spectra = np.delete(raman_library(42, 200).signal.values, [5, 6, 90], axis=1).reshape(6, 7, -1)
    return xr.Dataset({"signal": (("y", "x", "raman_shift"), spectra)}, coords={"raman_shift": AXIS})


def model():
    """Written out, so that collecting the tests learns nothing."""
    polynomials = np.linalg.qr(np.vander(AXIS / 800 - 1, 12))[0].T
    numbers = {"noise_sigma": 1.5, "signal_mean": 4.0, "signal_share": 0.05, "dead_floor": 4.0}
    ds = xr.Dataset(
        {"components": (("background_component", "raman_shift"), polynomials), "converged": True, **numbers},
        coords={"raman_shift": AXIS},
    )
    for name in ds:
        ds[name].attrs = {"units": "1", "long_name": name}
    return ds


CASES = [
    Case("learn_background", library, {"rank": 4, "length_scale": 100}),
    Case(
        "learn_background",
        library,
        {"rank": 3, "length_scale": 100, "sample_size": 20, "learn_on": "all"},
    ),
    Case("apply_background", library, {"model": model()}),
]
