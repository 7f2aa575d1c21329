"""Pictures of data and results: `plots`, the `explorer`, `reporting` and the `app`.

It may import every other package but `auto` and `cli`. The names in `__init__.pyi` load on first use, so
importing this loads no plotting library. Start with `contents`, which decides how a dataset is shown,
`style`, which all pictures share, and `fits`. Only `backend`, `quick`, `plots`, `explorer` and `app` may load
HoloViews, Bokeh or Panel: `auto` and the report do without them.
"""

from typing import Any

import lazy_loader
import xarray as xr

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "app"]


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
