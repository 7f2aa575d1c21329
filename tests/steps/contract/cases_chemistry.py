import functools

from hyperspec.simulate.particles import nickel_particle
from tests.steps.contract.case import Case
from tests.steps.contract.cases_txm import WINDOWS, absorbed


@functools.cache
def mapped():
    return (
        absorbed()
        .hs.mask_valid(529.1, (0.15, 1.08))
        .hs.ratio_map(530.3, 529.1, (520, 527.3))
        .hs.band_image(529.1, (520, 527.3))
        .hs.phase_map(529.1, 530.3, (520, 527.3), bins=8)
    )


@functools.cache
def segmented():
    return mapped().hs.find_particles(529.1)


@functools.cache
def nickel():
    stack = nickel_particle((75, 12, 14))[0].hs.absorbance()
    return stack.drop_isel(energy=[3, 60, 62])


NICKEL = {"pre": (8290, 8320), "post": (8385, 8440)}
STANDARD = nickel_particle((75, 2, 2))[2].isel(compound=0, drop=True)
ZONES = [{"name": "thin", "thickness": (0, 0.5)}, {"polygon": [(0, 0), (3, 0), (3, 3), (0, 3)]}]

CASES = [
    Case("band_image", absorbed, {"window": (530, 531), "pre_edge": (520, 527.3)}),
    Case("color_composite", mapped, {"colors": {"band": "red", "ratio": "#00ff80"}}),
    Case("map_distribution", mapped, {"bins": 10}),
    Case("phase_map", mapped, {"x": "band", "y": (530, 531), "bins": 12}),
    Case("select_zones", mapped, {"zones": ZONES, **WINDOWS}),
    Case("region_means", mapped, {"regions": [{"y": (0, 0.3)}, {"x": (0.1, 0.5)}]}),
    Case("mask_edge_jump", nickel, NICKEL),
    Case("edge_energy", nickel, NICKEL),
    Case("white_line", nickel, NICKEL),
    Case("calibrate_energy", nickel, {"reference": STANDARD, "known": 8340}),
    Case("bin_pixels", mapped, {"factor": (2, 3)}),
    Case("correct_magnification", absorbed, {"scale": "zone_plate"}, reversible=False),  # by index
    Case("find_particles", absorbed, {"at": 529.1}),
    Case("depth_profile", segmented, {"per_particle": True}),
    Case("particle_table", segmented, {"of": ["ratio", "band"], "shell": 0.02}),
]
