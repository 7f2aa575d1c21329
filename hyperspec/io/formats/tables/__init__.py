"""Spectra in tables of text or in workbooks. `layouts` tells which way a table holds them."""
