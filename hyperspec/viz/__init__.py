"""Pictures of data and results. Names load on first use, so importing this loads no plotting library."""

import importlib
import importlib.util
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
