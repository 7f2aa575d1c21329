"""Pictures of data and results. Names load on first use, so importing this loads no plotting library."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hyperspec.viz.explorer import *  # noqa: F403
    from hyperspec.viz.plots import *  # noqa: F403
    from hyperspec.viz.reporting import *  # noqa: F403

_PROVIDERS = ("plots", "explorer", "reporting")


def _providers() -> dict[str, Any]:
    modules = (importlib.import_module(f"{__name__}.{name}") for name in _PROVIDERS)
    return {name: module for module in modules for name in module.__all__}


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return sorted(_providers())
    if name.isidentifier() and not name.startswith("_"):
        # `from hyperspec.viz import style` asks here first, and must not load the rest.
        if importlib.util.find_spec(f"{__name__}.{name}"):
            return importlib.import_module(f"{__name__}.{name}")
        if module := _providers().get(name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(_providers())
