"""Compiled loops on NumPy arrays. Nothing here imports xarray or Dask.

It imports nothing else of hyperspec. Start reading at `jit`, which says how every kernel is compiled.
"""
