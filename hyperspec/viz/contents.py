"""What a dataset holds, which decides how it is shown."""

import dataclasses
import itertools
import math
from collections.abc import Hashable

import xarray as xr

from hyperspec.errors import require
from hyperspec.model import FRAME_DIMS, as_dataset, find_spectral_dim, repeated_names, signal_of, spectral_dim
from hyperspec.viz.coordinates import value_text

_IMAGE_DIMS = (FRAME_DIMS, ("Y", "X"), ("row", "column"), ("row", "col"))
_CONDITIONS = ("voltage", "temperature")
LABEL_DIMS: tuple[str, ...] = (
    "peak",
    "other_peak",
    "peak_parameter",
    "found_peak",
    "compound",
    "phase",
    "component",
)
LABEL_DIMS += ("pc", "scree_pc", "factor", "cluster")
_MOST_SLICES = 64
_FOUND_PEAKS = 4  # the rest of that table is mostly padding


@dataclasses.dataclass(frozen=True)
class Layer:
    """One number a spectrum, or a point: a variable, or a slice of it such as the centre of one peak."""

    title: str
    name: str
    index: dict[Hashable, int]

    def of(self, ds: xr.Dataset) -> xr.DataArray:
        return ds[self.name].isel(self.index)


@dataclasses.dataclass(frozen=True)
class Contents:
    """`dims` are those that lead from one spectrum to another. `image` and `series` are among them."""

    ds: xr.Dataset
    spectral: str | None
    dims: tuple[Hashable, ...]
    image: tuple[Hashable, ...]
    series: Hashable | None

    @classmethod
    def of(cls, data: xr.Dataset | xr.DataArray) -> "Contents":
        if isinstance(data, xr.DataArray) and not find_spectral_dim(data):
            data = data.to_dataset(name="value" if data.name in (None, "signal", *data.coords) else data.name)
        ds = as_dataset(data)
        stacked = [dim for dim in ds.dims if len(ds.xindexes.get_all_coords(dim, errors="ignore")) > 1]
        ds = ds.reset_index(stacked) if stacked else ds
        numeric = [array for array in ds.data_vars.values() if is_numeric(array)]
        spectral: str | None
        if "signal" in ds.data_vars:
            spectral, dims = spectral_dim(ds), signal_of(ds).dims
        else:
            require(numeric, "There is nothing to show: the dataset has no variable that holds numbers.")
            spectral = next(filter(None, map(find_spectral_dim, numeric)), None)
            dims = max((_without(array.dims, spectral, *LABEL_DIMS) for array in numeric), key=len)
        dims = _without(dims, spectral)
        several = [dim for dim in dims if ds.sizes[dim] > 1]
        image = next((pair for pair in _IMAGE_DIMS if set(pair) <= set(several)), ())
        others = _without(tuple(several), *image)
        series = "time" if "time" in others else max(others, key=ds.sizes.__getitem__, default=None)
        return cls(ds, spectral, dims, image, series)

    @property
    def has_mask(self) -> bool:
        mask = self.ds.get("valid")
        return mask is not None and mask.dtype == bool and set(mask.dims) <= set(self.dims)

    def layers(self, along: tuple[Hashable, ...], *, cubes: bool = False) -> list[Layer]:
        """What varies along these dimensions. With `cubes`, that includes what has a spectral axis."""
        layers = []
        for name, array in self.ds.drop_vars(repeated_names(self.ds)).data_vars.items():
            extra = _without(array.dims, self.spectral, *self.dims)
            sizes = [
                min(array.sizes[d], _FOUND_PEAKS) if d == "found_peak" else array.sizes[d] for d in extra
            ]
            shown = is_numeric(array) and set(along) <= set(array.dims) and len(extra) <= 1
            if shown and (cubes or self.spectral not in array.dims) and math.prod(sizes) <= _MOST_SLICES:
                for index in itertools.product(*map(range, sizes)):
                    place = dict(zip(extra, index, strict=True))
                    labels = ", ".join(value_text(array[dim][i]) for dim, i in place.items())
                    layers.append(Layer(f"{name}: {labels}" if place else str(name), str(name), place))
        return sorted(layers, key=lambda layer: (layer.name != "signal", layer.name.endswith("_stderr")))

    def conditions(self) -> list[str]:
        """What was recorded along the series, with voltage and temperature first."""
        names = [
            str(name)
            for name, array in self.ds.variables.items()
            if array.dims == (self.series,) and name != self.series and is_numeric(array)
            if name in self.ds.coords or name in _CONDITIONS
        ]
        return sorted(names, key=lambda name: (*_CONDITIONS, name).index(name))

    def condition(self) -> str | None:
        """The voltage or the temperature, if the series has one."""
        return next((name for name in self.conditions() if name in _CONDITIONS), None)


def is_numeric(array: xr.DataArray | xr.Variable) -> bool:
    return array.dtype.kind in "iufb" and array.size > 0


def _without(dims: tuple[Hashable, ...], *unwanted: Hashable) -> tuple[Hashable, ...]:
    return tuple(dim for dim in dims if dim not in unwanted)
