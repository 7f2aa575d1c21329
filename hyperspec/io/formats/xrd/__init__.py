"""Diffraction patterns, as their instruments write them. `diffraction` holds what the readers share."""
