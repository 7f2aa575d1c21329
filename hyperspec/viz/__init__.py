"""Pictures of data and results. Names load on first use, so importing this loads no plotting library."""

import importlib
import importlib.util
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from hyperspec.viz.explorer import *  # noqa: F403
    from hyperspec.viz.plots import *  # noqa: F403
    from hyperspec.viz.reporting import *  # noqa: F403

_PROVIDERS = ("plots", "explorer", "reporting")


class _Hvplot:
    """`.hvplot` on datasets, loaded on first use. In a notebook, `import hvplot.xarray` would use a CDN."""

    def __get__(self, data: Any, owner: type) -> Any:
        if data is None:  # so that `import hvplot.xarray` can take the name over without a warning
            raise AttributeError("hvplot")
        from hyperspec.viz.quick import SpectralPlot

        return SpectralPlot(data)


for _kind in (xr.Dataset, xr.DataArray):
    if not hasattr(_kind, "hvplot"):
        _kind.hvplot = _Hvplot()  # type: ignore[union-attr]


def _providers() -> Iterator[ModuleType]:
    return (importlib.import_module(f"{__name__}.{name}") for name in _PROVIDERS)


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return __dir__()
    if name.isidentifier() and not name.startswith("_"):
        # `from hyperspec.viz import style` asks here first, and must not load the rest.
        if importlib.util.find_spec(f"{__name__}.{name}"):
            return importlib.import_module(f"{__name__}.{name}")
        for module in _providers():
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(name for module in _providers() for name in module.__all__)
