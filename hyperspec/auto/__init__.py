"""Automatic analysis of a folder of XRD, XPS, Raman and infrared spectra.

It may import every package but `cli`, and of `viz` what loads no HoloViews, Bokeh or Panel. Start with
`batch`, which walks the folder. For each spectrum, `technique` says what it is, `planning` chooses a recipe,
`analysis` runs it and `picture` draws the result.
"""

from hyperspec.auto.batch import analyze_folder

__all__ = ["analyze_folder"]
