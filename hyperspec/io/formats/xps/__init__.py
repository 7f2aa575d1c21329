"""Photoelectron spectra, as their instruments write them. `photoemission` holds what the readers share."""
