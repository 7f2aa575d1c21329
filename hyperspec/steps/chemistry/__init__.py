"""From an absorbance stack to chemistry: stray light, phase maps, edge maps and particles."""

__all__: list[str] = []
