"""From the numbers that a reader has found to a dataset that follows the data model.

It imports `text` and `containers`. `measurements` is the way in for spectra, and `frames` for stacks.
"""
