"""Seeded awkward input through every baseline and preparation kernel, with array bounds checked."""

import os
import subprocess
import sys

SCRIPT = """
import typing
import numba, numpy as np, pytest, xarray as xr, hyperspec
from hyperspec.kernels.lanes import LANES, load, store
from hyperspec.steps.spectra.baselines import Method

rng = np.random.default_rng(0)
for points in (3, 4, 5, 8, 33):
    values = rng.normal(size=(70, points)) * 10.0 ** rng.integers(-300, 300, (70, 1))
    spoilt = rng.random(values.shape) < rng.random((70, 1))
    values[spoilt] = rng.choice([np.nan, np.inf, -np.inf, 0], spoilt.sum())
    axis = np.cumsum(rng.uniform(0.1, 1, points))
    ds = xr.Dataset({"signal": (("spectrum", "binding_energy"), values)}, {"binding_energy": axis})
    for method in typing.get_args(Method):
        assert ds.hs.baseline(method).baseline_status.isin([1, 2, 3]).all()
    widest = (points - 1) // 2
    ds.hs.baseline("snip", half_window=widest, smooth_half_window=widest)
    ds.hs.baseline("snip", half_window=widest, decreasing=True, lls=True)
    ds.hs.baseline("modpoly", degree=points - 1)
    ds.hs.baseline("shirley", end_points=2 * points)
    assert (ds.hs.smooth("whittaker").signal.isnull().values | np.isfinite(values)).all()
    for max_points in (1, 3, points) if points >= 5 else ():
        result = ds.hs.despike(threshold=0.01, max_points=max_points)
        assert not (result.signal.values > values).any() and (result.n_despiked >= 0).all()


@numba.njit
def past_the_end(work):
    store(work, 0, 0, load(work, len(work), 0))


with pytest.raises(IndexError):  # the vector loads are checked like any other
    past_the_end(np.zeros((2, 1, LANES)))
"""


def test_no_kernel_reads_out_of_bounds_or_hangs():
    environment = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"}
    subprocess.run([sys.executable, "-W", "ignore", "-c", SCRIPT], env=environment, check=True, timeout=600)
