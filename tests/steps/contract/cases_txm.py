import functools

from hyperspec.simulate import txm_stack
from tests.steps.contract.case import Case


@functools.cache
def raw():
    return txm_stack((24, 48, 56), drift=0.2)[0]


@functools.cache
def absorbed():
    return raw().hs.absorbance(stray_light=0.0733)


WINDOWS = {"pre": (520, 527.3), "post": (545, 560)}

CASES = [
    Case("absorbance", raw, {"stray_light": 0.0733}),
    Case("absorbance", lambda: raw().drop_vars("flat"), {"i0": "auto"}),
    Case("align", absorbed, reversible=False),  # `reference` is an index
    Case("mask_valid", absorbed, {"at": 529.1, "limits": (0.15, 1.08)}),
    Case("ratio_map", absorbed, {"numerator": (530, 531), "denominator": 529.1, "pre_edge": (526, 527.3)}),
    Case("normalize_edge", absorbed, {**WINDOWS, "e0": 530}),
    Case("normalize_edge", absorbed, {**WINDOWS, "mode": "step", "pre_degree": 0}),
]
