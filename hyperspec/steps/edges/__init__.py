"""Absorption edges: normalisation, maps of the edge and the white line, and the energy scale."""

from hyperspec.steps.edges.edge_maps import edge_energy, mask_edge_jump, white_line
from hyperspec.steps.edges.energy_offset import calibrate_energy
from hyperspec.steps.edges.normalization import normalize_edge

__all__ = ["calibrate_energy", "edge_energy", "mask_edge_jump", "normalize_edge", "white_line"]
