import functools

import numpy as np

from tests.steps.contract.case import Case
from tests.steps.contract.cases_txm import raw


@functools.cache
def struck():
    ds = raw().copy(deep=True)
    ds.signal[5, 20, 30] = 4 * ds.signal.max()
    return ds


@functools.cache
def swaying():
    ds = raw()
    sway = np.random.default_rng(0).normal(0, 0.03, (2, ds.sizes["energy"], 1, 1))
    on_frame, on_flat = (1 + sway * np.sin(np.arange(ds.sizes["x"]) / 2)).astype(np.float32)
    return ds.assign(signal=ds.signal * on_frame, flat=ds.flat * on_flat)


CASES = [
    Case("clean_frames", struck),
    Case("clean_frames", lambda: struck().hs.absorbance()),
    Case("absorbance", swaying, {"flat_components": 1}),
    Case("select", raw, {"ranges": {"energy": (528, 531)}, "drop": True}),
    Case("select", raw, {"index_ranges": {"x": (4, 40)}, "indices": {"y": [0, 5, -1]}}),
]
