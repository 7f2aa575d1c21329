import numpy as np
import xarray as xr

from tests.steps.contract.case import Case

AXIS = 700 + 20 * np.linspace(0.1, 1, 40) ** 1.2


def phases():
    rng = np.random.default_rng(0)
    bands = np.exp(-(((AXIS - np.array([[706], [710], [715]])) / 2) ** 2))
    weights = np.eye(3)[rng.choice(3, (7, 8), p=[0.5, 0.3, 0.2])] * rng.uniform(0.7, 1, (7, 8, 1))
    values = weights @ bands + rng.normal(0.05, 0.01, (7, 8, AXIS.size))
    return xr.Dataset({"signal": (("y", "x", "energy"), values)}, {"energy": AXIS})


CASES = [
    Case("pca", phases, {"n_components": 4}),
    Case("denoise_pca", phases, {"n_components": 3}),
    Case("nmf", phases, {"n_components": 3, "sample_size": 40}),
    Case(
        "kmeans",
        phases,
        {"n_clusters": 3, "n_components": 3, "distance": "angle", "sample_size": 40},
    ),
]
