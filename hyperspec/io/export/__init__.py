"""Exports for other programs: CSV, JSON and TIFF. `hyperspec.save` picks among them.

It imports `assembly`, `text`, `curves` and `store`. Start reading at `selection`, and for CSV at `tables`.
"""
