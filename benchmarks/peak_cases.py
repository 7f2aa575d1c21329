"""Simulations of five overlapping peaks on 512 points, and the peers that fit them one by one."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import curve_fit, leastsq

X = np.linspace(1000, 1800, 512)
NARROWEST = 3 * (X[1] - X[0])


class Case(NamedTuple):
    centers: tuple
    widths: tuple
    heights: tuple
    noise: float
    window: float  # each centre is bounded to this distance from its nominal place
    widest: float
    shift: float = 5  # how far centres vary between spectra
    counts: bool = False
    vanishing: bool = False


EVEN = ((1240, 1320, 1400, 1480, 1560), (25, 30, 22, 35, 28), (100, 60, 120, 50, 80))
CARBON = ((1200, 1350, 1500, 1582, 1620), (60, 35, 60, 14, 12), (15, 80, 20, 150, 30))
CASES = {
    "overlapping": Case(*EVEN, noise=2, window=30, widest=80),
    "little noise": Case(*EVEN, noise=0.1, window=30, widest=80),
    "much noise": Case(*EVEN, noise=10, window=30, widest=80),
    "counting noise": Case(*EVEN, noise=0, window=30, widest=80, counts=True),
    "narrow windows": Case(*EVEN, noise=2, window=8, widest=50),
    "wide windows": Case(*EVEN, noise=2, window=60, widest=200, shift=15),
    "resolved": Case(EVEN[0], (10, 12, 8, 15, 10), EVEN[2], noise=2, window=20, widest=40),
    "merged": Case((1310, 1355, 1400, 1445, 1490), *EVEN[1:], noise=2, window=20, widest=80),
    "merged and noisy": Case((1310, 1355, 1400, 1445, 1490), *EVEN[1:], noise=6, window=20, widest=80),
    "centres at bounds": Case(*EVEN, noise=2, window=4, widest=80),
    "carbon": Case(*CARBON, noise=1.5, window=20, widest=120, shift=3),
    "noisy carbon": Case(*CARBON, noise=5, window=20, widest=120, shift=3),
    "vanishing peaks": Case(*EVEN, noise=2, window=30, widest=80, vanishing=True),
}


def simulate(case, count, seed=0, eta=1.0):
    rng = np.random.default_rng(seed)
    values = np.full((count, X.size), 3.0)
    for center, width, height in zip(*case[:3], strict=True):
        shifts, sizes = rng.uniform(-1, 1, (count, 1)), rng.uniform(0.7, 1.3, (2, count, 1))
        square = ((X - center - case.shift * shifts) / (width * sizes[0])) ** 2
        present = rng.random((count, 1)) > 0.2 * case.vanishing
        values += present * height * sizes[1] * (eta / (1 + square) + (1 - eta) * 0.5**square)
    values = (
        rng.poisson(10 * values) / 10 if case.counts else values + rng.normal(0, case.noise, values.shape)
    )
    return xr.Dataset({"signal": (("spectrum", "raman_shift"), values)}, {"raman_shift": X})


def peaks(case):
    return [
        {"center": (center - case.window, center + case.window), "hwhm": (NARROWEST, case.widest)}
        for center in case.centers
    ]


def lorentzians(x, offset, *parameters):
    total = offset
    for k in range(0, len(parameters), 3):
        height, center, width = parameters[k : k + 3]
        total = total + height * width**2 / ((x - center) ** 2 + width**2)
    return total


def start_and_bounds(case, y):
    """PRISMA's rules, as rows of (start, lower, upper)."""
    rows = [(0, -0.1 * y.max(), 0.1 * y.max())]
    for center in case.centers:
        top = max(y[np.abs(X - center) < case.window].max(), 1e-3)
        rows += [(0.3 * top, 0, 1.1 * top), (center, center - case.window, center + case.window)]
        rows.append((case.widest / 2, NARROWEST, case.widest))
    return np.array(rows).T


def bounded_curve_fit(case, y):
    """As PRISMA calls it: the trust-region method, numerical derivatives and tolerances of 1e-6."""
    start, *bounds = start_and_bounds(case, y)
    try:
        best, _ = curve_fit(lorentzians, X, y, start, bounds=bounds, ftol=1e-6, xtol=1e-6)
    except RuntimeError:
        return np.inf
    return ((lorentzians(X, *best) - y) ** 2).sum()


def _jacobian(p):
    height, center, width = p[1:].reshape(-1, 3).T[..., None]
    u = (X - center) / width
    rows = np.ones((p.size, X.size))
    rows[1::3] = 1 / (1 + u * u)
    rows[2::3] = 2 * height / width * u * rows[1::3] ** 2
    rows[3::3] = rows[2::3] * u
    return rows


def minpack(case, y):
    """SciPy's fastest route: no bounds, and an analytic Jacobian."""
    start = start_and_bounds(case, y)[0]
    options = {"Dfun": _jacobian, "col_deriv": True, "full_output": True, "ftol": 1e-6, "xtol": 1e-6}
    return (leastsq(lambda p: lorentzians(X, *p) - y, start, **options)[2]["fvec"] ** 2).sum()


def with_lmfit(case, y):
    import lmfit

    parameters = lmfit.Parameters()
    for k, (start, low, high) in enumerate(start_and_bounds(case, y).T):
        parameters.add(f"p{k}", start, min=low, max=high)
    return lmfit.minimize(lambda p: lorentzians(X, *p.valuesdict().values()) - y, parameters).chisqr
