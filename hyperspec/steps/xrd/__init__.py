"""Phase fractions from diffraction."""
