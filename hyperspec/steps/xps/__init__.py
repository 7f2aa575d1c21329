"""Composition and chemical states from XPS.

Start reading at `composition`.
"""
