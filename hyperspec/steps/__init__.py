"""The labelled layer. Each subject's `__all__` is public as `hyperspec.<name>`."""

_NAMES = (
    "txm",
    "spectra",
    "peaks",
    "series",
    "background",
    "chemistry",
    "mixtures",
    "decomposition",
    "quantities",
)
SUBJECTS = tuple(f"{__name__}.{name}" for name in _NAMES)
