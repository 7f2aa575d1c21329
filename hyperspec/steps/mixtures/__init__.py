"""Reference spectra fitted to each spectrum, and the composition that follows.

Start reading at `unmixing`.
"""
