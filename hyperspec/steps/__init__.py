"""The steps: functions from a labelled dataset to a labelled dataset, in a package for each subject.

A subject imports `common`, `io`, `curves` and `kernels`, the names in `engine` and `store` themselves, and
of another subject only its public steps. `registry` says what a step is, and `arguments` checks its call.
"""

_NAMES = (
    "txm",
    "edges",
    "maps",
    "spectra",
    "peaks",
    "series",
    "background",
    "mixtures",
    "decomposition",
    "xrd",
    "xps",
)
SUBJECTS = tuple(f"{__name__}.{name}" for name in _NAMES)
