import functools

import numpy as np
import xarray as xr

from tests.steps.contract.case import Case


@functools.cache
def spectra(dim="raman_shift"):
    rng = np.random.default_rng(0)
    x = 400 + np.cumsum(rng.uniform(1.5, 2.5, 120))
    peak = rng.uniform(50, 90, (4, 5, 1)) * np.exp(-(((x - 520) / 12) ** 2))
    values = 20 + 5 * np.tanh((x - 520) / 12) + peak + rng.normal(0, 1, peak.shape)
    return xr.Dataset({"signal": (("y", "x", dim), values, {"units": "counts"})}, {dim: x})


def with_a_spike():
    ds = spectra().copy(deep=True)
    ds.signal[2, 3, 20] += 100
    return ds


CASES = [
    Case("trim", spectra, {"window": (450, 600)}),
    Case("baseline", spectra, {"method": "asls", "lam": 1e4}),
    Case("baseline", spectra, {"method": "snip", "half_window": 15, "lls": True}),
    Case("baseline", spectra, {"method": "polynomial", "degree": 5, "windows": [(400, 490), (550, 640)]}),
    Case("baseline", lambda: spectra("binding_energy"), {"method": "tougaard"}),
    Case("merge_points", lambda: spectra("q").isel(q=[0, 1, 2, 3, 2, 3, 4, 5])),
    Case("smooth", spectra),
    Case("despike", with_a_spike),
    Case("normalize", spectra, {"method": "snv"}),
    Case("integrate_band", spectra, {"window": (500, 540)}),
    Case("transmittance_to_absorbance", spectra, {"percent": True}),
    Case("average_repeats", spectra, {"dim": "x"}),
    Case("resample", spectra, {"axis": list(range(420, 600, 3))}),
    Case("integrate_band", spectra, {"window": (500, 540), "background": "linear"}),
    Case("calibrate_axis", spectra, {"measured": [520], "known": [520.7]}),
    Case("convert_axis", spectra, {"to": "wavelength", "source": 532}),
]
