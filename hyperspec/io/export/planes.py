"""The variables that a viewer shows, as planes on OME-Zarr's axes t, c, z, y and x."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from hyperspec.io.export.cells import spell_values
from hyperspec.io.export.selection import (
    axis_of,
    default_variables,
    read_region,
    spectra_among,
    split_into_regions,
)
from hyperspec.model import FRAME_DIMS

_VALUES_AT_ONCE = 2**24


def image_names(ds: xr.Dataset) -> list[str]:
    """The stack `signal`, or else every map, or else the first other stack. Empty without images."""
    images = [
        name
        for name in default_variables(ds)
        if set(FRAME_DIMS) <= set(ds[name].dims) and ds[name].dtype.kind in "iufb" and ds[name].size
    ]
    if "signal" in images:
        return ["signal"]
    maps = [name for name in images if name not in (*spectra_among(ds, images), "flat", "dark")]
    return maps or images[:1]


@dataclasses.dataclass(frozen=True)
class Planes:
    """Variables side by side on the axis c, which also takes every dimension that has no other axis."""

    arrays: list[xr.DataArray]
    dims: dict[str, str]
    """The dimension on each axis but c."""

    @classmethod
    def of(cls, ds: xr.Dataset, names: list[str]) -> "Planes":
        # The spectral axis goes on z, which gets a slider. napari makes a layer of each channel.
        wanted = {"t": "time", "z": axis_of(ds[names]), "y": "y", "x": "x"}
        if wanted["z"] in ("time", *FRAME_DIMS):
            del wanted["z"]
        dims = {axis: dim for axis, dim in wanted.items() if dim and all(dim in ds[n].dims for n in names)}
        return cls([ds[name] for name in names], dims)

    @property
    def sizes(self) -> dict[str, int]:
        sizes = {axis: self.arrays[0].sizes[dim] for axis, dim in self.dims.items()}
        if len(self.arrays) > 1 or self._channel_dims(self.arrays[0]):
            sizes["c"] = len(self.labels)
        return {axis: sizes[axis] for axis in "tczyx" if axis in sizes}

    @property
    def is_one_variable(self) -> bool:
        """Whether the image is one variable as it stands, so that one array can serve as both."""
        first = self.arrays[0]
        in_order = "c" not in self.sizes and first.dims == tuple(self.dims.values())
        return in_order and first.dtype.kind in "iuf" and first.dtype != np.float16

    @property
    def dtype(self) -> np.dtype:
        return self.arrays[0].dtype.newbyteorder("=") if self.is_one_variable else np.dtype(np.float32)

    @property
    def labels(self) -> list[str]:
        """The name of each channel, such as "center peak=G"."""
        labels = []
        for array in self.arrays:
            parts = [[f"{d}={v}" for v in spell_values(array[d].values)] for d in self._channel_dims(array)]
            labels += [" ".join([str(array.name), *words]) for words in itertools.product(*parts)]
        return labels

    def __iter__(self) -> Iterator[tuple[dict[str, int], np.ndarray]]:
        """Each plane, after its index on t, c and z."""
        first_channel = 0
        for array in self.arrays:
            variable = array.variable.transpose(..., *FRAME_DIMS)
            leading = {dim: variable.sizes[dim] for dim in variable.dims[:-2]}
            channels = {dim: leading[dim] for dim in self._channel_dims(array)}
            numbers = first_channel + np.arange(math.prod(channels.values())).reshape(
                tuple(channels.values())
            )
            for region in split_into_regions(leading, _VALUES_AT_ONCE // math.prod(variable.shape[-2:])):
                block = read_region(variable, region)
                for inner in np.ndindex(block.shape[:-2]):
                    at = {dim: region[dim].start + n for dim, n in zip(leading, inner, strict=True)}
                    index = {axis: at[dim] for axis, dim in self.dims.items() if dim in at}
                    index["c"] = int(numbers[tuple(at[dim] for dim in channels)])
                    yield index, block[inner].astype(self.dtype, copy=False)
            first_channel += numbers.size

    def _channel_dims(self, array: xr.DataArray) -> list[str]:
        return [str(dim) for dim in array.dims if dim not in self.dims.values()]
