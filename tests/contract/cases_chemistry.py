import functools

from tests.contract.case import Case
from tests.contract.cases_txm import WINDOWS, absorbed


@functools.cache
def mapped():
    return (
        absorbed()
        .hs.mask_valid(529.1, (0.15, 1.08))
        .hs.ratio_map(530.3, 529.1, (520, 527.3))
        .hs.band_image(529.1, (520, 527.3))
        .hs.phase_map(529.1, 530.3, (520, 527.3), bins=8)
    )


ZONES = [{"name": "thin", "thickness": (0, 0.5)}, {"polygon": [(0, 0), (3, 0), (3, 3), (0, 3)]}]
whole_image = functools.partial(Case, per_spectrum=False)

CASES = [
    Case("band_image", absorbed, {"window": (530, 531), "pre_edge": (520, 527.3)}),
    whole_image("color_composite", mapped, {"colors": {"band": "red", "ratio": "#00ff80"}}),
    whole_image("map_distribution", mapped, {"bins": 10}),
    whole_image("phase_map", mapped, {"x": "band", "y": (530, 531), "bins": 12}),
    whole_image("select_zones", mapped, {"zones": ZONES, **WINDOWS}),
    whole_image("region_means", mapped, {"regions": [{"y": (0, 0.3)}, {"x": (0.1, 0.5)}]}),
]
