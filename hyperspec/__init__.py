"""Large spectral data as labelled, chunked xarray datasets.

Importing this package registers the `.hs` accessor. Steps load on first use, which keeps start-up short.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hyperspec import accessor as accessor
from hyperspec.errors import HyperspecError as HyperspecError
from hyperspec.errors import HyperspecWarning as HyperspecWarning
from hyperspec.model import spectral_dim as spectral_dim
from hyperspec.provenance import history as history
from hyperspec.steps import SUBJECTS
from hyperspec.version import __version__ as __version__

if TYPE_CHECKING:
    from hyperspec.engine.api import *  # noqa: F403
    from hyperspec.io import *  # noqa: F403
    from hyperspec.steps.background import *  # noqa: F403
    from hyperspec.steps.chemistry import *  # noqa: F403
    from hyperspec.steps.decomposition import *  # noqa: F403
    from hyperspec.steps.mixtures import *  # noqa: F403
    from hyperspec.steps.peaks import *  # noqa: F403
    from hyperspec.steps.quantities import *  # noqa: F403
    from hyperspec.steps.series import *  # noqa: F403
    from hyperspec.steps.spectra import *  # noqa: F403
    from hyperspec.steps.txm import *  # noqa: F403

_PROVIDERS = ("hyperspec.engine.api", "hyperspec.io", *SUBJECTS)
_EAGER = ("HyperspecError", "HyperspecWarning", "history", "spectral_dim")


def _public_names() -> list[str]:
    return sorted([*_EAGER, *(name for p in _PROVIDERS for name in importlib.import_module(p).__all__)])


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return _public_names()
    if name in ("io", "simulate", "viz"):
        return importlib.import_module(f"hyperspec.{name}")
    if not name.startswith("_"):
        for provider in _PROVIDERS:
            module = importlib.import_module(provider)
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module 'hyperspec' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*_public_names(), "__version__"]
