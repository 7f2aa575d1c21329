"""Phase fractions from diffraction.

Start reading at `phases`.
"""
