"""Absorption edges: normalisation, maps of the edge and the white line, and the energy scale.

Start reading at `normalization`.
"""
