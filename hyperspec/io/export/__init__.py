"""Exports for other programs: CSV, JSON and TIFF. `hyperspec.save` picks among them."""
