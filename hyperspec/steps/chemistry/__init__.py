"""From an absorbance stack to chemistry: stray light, phase maps, edge maps and particles."""

from hyperspec.steps.chemistry.bands import band_image, color_composite
from hyperspec.steps.chemistry.distribution import map_distribution
from hyperspec.steps.chemistry.edge_maps import edge_energy, mask_edge_jump, white_line
from hyperspec.steps.chemistry.energy_offset import calibrate_energy
from hyperspec.steps.chemistry.geometry import bin_pixels, correct_magnification
from hyperspec.steps.chemistry.gradients import depth_profile, particle_table
from hyperspec.steps.chemistry.phases import phase_map, region_means, select_zones
from hyperspec.steps.chemistry.segmentation import find_particles
from hyperspec.steps.chemistry.stray_light import calibrate_stray_light

__all__ = [
    "band_image",
    "bin_pixels",
    "calibrate_energy",
    "calibrate_stray_light",
    "color_composite",
    "correct_magnification",
    "depth_profile",
    "edge_energy",
    "find_particles",
    "map_distribution",
    "mask_edge_jump",
    "particle_table",
    "phase_map",
    "region_means",
    "select_zones",
    "white_line",
]
