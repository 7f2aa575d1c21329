"""hvPlot's accessor, told which axis is the spectral one."""

from typing import Any

import xarray as xr
from hvplot import hvPlot

from hyperspec.model import find_spectral_dim
from hyperspec.viz import style
from hyperspec.viz.backend import prepare_notebook

_ALONG_X = ("line", "scatter", "step", "area")
_SIZES = {"width", "height", "frame_width", "frame_height", "responsive", "aspect", "data_aspect", "subplots"}


class SpectralPlot(hvPlot):
    """hvPlot counts coordinates, so a spectrum that has an `exposure` would be drawn as a histogram."""

    def __call__(self, x: Any = None, y: Any = None, kind: str | None = None, **options: Any) -> Any:
        prepare_notebook()
        array = self._data if isinstance(self._data, xr.DataArray) else self._data.get("signal")
        dim = None if array is None else find_spectral_dim(array)
        if dim in self._data.coords:
            if x is None and y is None and kind is None and len(self._data.dims) == 1:
                kind = "line"
            if x is None and y != dim and kind in _ALONG_X:
                x = dim
            if isinstance(x, str) and x == dim and style.runs_backwards(dim):
                options.setdefault("flip_xaxis", True)
            if kind in _ALONG_X and not _SIZES & set(options):  # as ours, or an overlay of both would warn
                options |= {"responsive": True, "height": 320}
        return super().__call__(x, y, kind, **options)
