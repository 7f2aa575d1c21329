"""Reference spectra fitted to each spectrum, and the composition that follows."""

__all__: list[str] = []
