"""Phase fractions from diffraction and composition from XPS."""

__all__: list[str] = []
