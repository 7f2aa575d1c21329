"""From an absorbance stack to images: masks, ratio and band maps, phase maps and particles."""

from hyperspec.steps.maps.bands import band_image, color_composite
from hyperspec.steps.maps.distribution import map_distribution
from hyperspec.steps.maps.gradients import depth_profile, particle_table
from hyperspec.steps.maps.phases import phase_map, region_means, select_zones
from hyperspec.steps.maps.ratios import mask_valid, ratio_map
from hyperspec.steps.maps.segmentation import find_particles

__all__ = [
    "band_image",
    "color_composite",
    "depth_profile",
    "find_particles",
    "map_distribution",
    "mask_valid",
    "particle_table",
    "phase_map",
    "ratio_map",
    "region_means",
    "select_zones",
]
