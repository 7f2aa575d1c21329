"""Composition and chemical states from XPS."""
