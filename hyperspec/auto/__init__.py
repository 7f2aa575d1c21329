"""Automatic analysis of a folder of XRD, XPS, Raman and infrared spectra."""

from hyperspec.auto.batch import analyze_folder

__all__ = ["analyze_folder"]
