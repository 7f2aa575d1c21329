from tests.steps.contract.case import Case
from tests.steps.contract.cases_txm import absorbed

CASES = [
    Case("find_edge", absorbed),
    Case("mask_valid", absorbed, {"at": 529.1, "pre_edge": (520, 527.3), "min_rise": 0.1}),
]
