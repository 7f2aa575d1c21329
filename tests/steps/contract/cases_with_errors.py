import functools

from hyperspec.simulate.particles import nickel_particle
from tests.steps.contract.case import Case
from tests.steps.contract.cases_txm import absorbed


@functools.cache
def nickel():
    return nickel_particle((75, 20, 24), counts=50_000)[0].hs.absorbance()


EDGE = {"pre": (8290, 8320), "post": (8385, 8440), "errors": True}
BANDS = {"numerator": (530, 531), "denominator": 529.1, "pre_edge": (526, 527.3), "errors": True}

CASES = [
    Case("mask_valid", absorbed, {"at": 529.1, "max_error": 0.05}),
    Case("ratio_map", absorbed, BANDS),
    Case("edge_energy", nickel, EDGE),
    Case("white_line", nickel, EDGE),
]
