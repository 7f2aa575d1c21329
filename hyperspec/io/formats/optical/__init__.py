"""Raman, infrared and UV-visible spectra and maps, as their instruments write them."""
