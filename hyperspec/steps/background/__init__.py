"""Backgrounds that are learned from a whole collection of spectra."""
