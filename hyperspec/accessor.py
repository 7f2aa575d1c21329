"""The `.hs` accessor: every registered step as a method of Datasets and DataArrays."""

import types
from collections.abc import Callable
from typing import TYPE_CHECKING

import xarray as xr

from hyperspec.errors import HyperspecError

if TYPE_CHECKING:
    from panel import Column


@xr.register_dataset_accessor("hs")
@xr.register_dataarray_accessor("hs")
class HyperspecAccessor:
    """Steps as methods: `ds.hs.align(...)` is `hyperspec.align(ds, ...)`."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    def explore(self) -> "Column":
        """An interactive view for a notebook, chosen from the data. See `hyperspec.viz.explore`."""
        from hyperspec.viz.explorer import explore

        return explore(self._data)

    def __getattr__(self, name: str) -> Callable[..., xr.Dataset]:
        from hyperspec.steps.registry import find_step

        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return types.MethodType(find_step(name), self._data)
        except HyperspecError as error:
            raise AttributeError(str(error)) from None

    def __dir__(self) -> list[str]:
        from hyperspec.steps.registry import all_steps

        return [*all_steps(), "explore"]
