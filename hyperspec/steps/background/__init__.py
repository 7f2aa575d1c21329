"""Backgrounds that are learned from a whole collection of spectra.

Start reading at `learning`.
"""
