import numpy as np
import xarray as xr

from hyperspec.simulate.mixtures import random_fractions, solvent_mixtures
from tests.conftest import STORED
from tests.steps.contract.case import Case

AXIS = 400 + 300 * np.linspace(0.1, 1, 120) ** 1.2
GRID = np.linspace(400, 710, 400)


def bands(axis):
    return 1 / (1 + ((axis - np.array([[480], [540], [620]])) / 12) ** 2)


REFERENCES = xr.DataArray(bands(GRID), {"compound": ["a", "b", "c"], "raman_shift": GRID})
SOLVENT = xr.DataArray(np.exp(-(((GRID - 580) / 40) ** 2)), {"raman_shift": GRID})


def mixtures():
    rng = np.random.default_rng(0)
    values = rng.uniform(-0.2, 1, (4, 5, 3)).clip(0) @ bands(AXIS) + rng.normal(0.3, 0.01, (4, 5, AXIS.size))
    return xr.Dataset({"signal": (("y", "x", "raman_shift"), values)}, {"raman_shift": AXIS})


def solvents(**options):
    ds = solvent_mixtures(random_fractions(4), repeats=3, points=200, **options)[["signal"]]
    ds.signal[-1, ..., 120:126] += 500  # a band of something that is not in the library
    return ds.drop_isel({ds.signal.dims[-1]: [5, 6, 90]})


CASES = [
    Case("quantify_mixture", solvents, {"calibration": STORED / "cls-calibration-1.nc"}),
    Case("quantify_pls", solvents, {"calibration": STORED / "pls-calibration-1.nc"}),
    Case("serds", lambda: solvents(serds=True)),
    Case("unmix", mixtures, {"references": REFERENCES, "background_degree": 1, "nuisance": SOLVENT}),
    Case("unmix", mixtures, {"references": REFERENCES, "sum_to_one": True}),
    Case("unmix_model", lambda: mixtures().hs.unmix(REFERENCES, 1, SOLVENT)),
]
