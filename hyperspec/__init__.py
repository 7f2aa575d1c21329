"""Large spectral data as labelled, chunked xarray datasets.

Importing this package registers the `.hs` accessor. The names in `__init__.pyi` load on first use, which
keeps start-up short. `docs/architecture.md` tells how the packages build on each other.
"""

import lazy_loader

from hyperspec import accessor as accessor

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# `from hyperspec import *` must load no plotting library, and must not hide Python's own `io`.
__all__ = [name for name in _names if name not in ("__version__", "auto", "io", "simulate", "viz")]
