"""From an absorbance stack to chemistry: stray light, phase maps, edge maps and particles."""

from hyperspec.steps.chemistry.bands import band_image, color_composite
from hyperspec.steps.chemistry.distribution import map_distribution
from hyperspec.steps.chemistry.phases import phase_map, region_means, select_zones

__all__ = ["band_image", "color_composite", "map_distribution", "phase_map", "region_means", "select_zones"]
