"""What an export holds, and how its values are fetched in bounded memory."""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np
import xarray as xr

from hyperspec.errors import warn
from hyperspec.model import find_spectral_dim, repeated_names
from hyperspec.store.destination import Destination

# The solver's own copy of the peak table: an export that has the table loses nothing without it.
_DUPLICATES = ("fit_parameters",)


def axis_of(ds: xr.Dataset) -> str | None:
    """The spectral dimension, also of a dataset that has kept only some of its variables."""
    names = sorted(ds.data_vars, key=lambda name: name != "signal")
    return next(filter(None, (find_spectral_dim(ds[name]) for name in names)), None)


def default_variables(ds: xr.Dataset) -> list[str]:
    """The variables that a table or an image may take when the user names none."""
    repeated = (*_DUPLICATES, *repeated_names(ds))
    return [str(name) for name in ds.data_vars if name not in repeated or len(ds.data_vars) == 1]


def spectra_among(ds: xr.Dataset, names: Iterable[str]) -> list[str]:
    """Those of the variables that run along the spectral axis."""
    axis = axis_of(ds)
    return [name for name in names if axis in ds[name].dims]


def warn_left_out(file_name: str, names: Sequence[str], remedy: str) -> None:
    if names:
        warn(f"{file_name} does not hold {', '.join(names)}. {remedy} A .zarr store holds everything.")


def compute_variables(ds: xr.Dataset, names: Sequence[str], destination: Destination) -> xr.Dataset:
    """These variables with every step run once, so that reading them piece by piece repeats no work."""
    chosen = ds[list(names)]
    # The store is spared the labels, which it might give back in another type.
    labels = {name: v.variable for name, v in chosen.coords.items() if v.chunks is None}
    return destination.compute_once(chosen.drop_vars(list(labels))).assign_coords(labels)


def read_region(variable: xr.Variable, region: dict[Hashable, slice]) -> np.ndarray:
    """A piece of a finished variable. It is read in this process, whose disk holds the scratch store."""
    piece = variable.isel(region, missing_dims="ignore")
    return (piece.compute(scheduler="synchronous") if piece.chunks else piece).values


def split_into_regions(sizes: dict[Hashable, int], most: int) -> Iterator[dict[Hashable, slice]]:
    """Pieces of at most `most` elements that follow each other in row-major order."""
    shape = list(sizes.values())
    steps = [max(1, most // max(1, math.prod(shape[axis + 1 :]))) for axis in range(len(shape))]
    for starts in itertools.product(*(range(0, n, step) for n, step in zip(shape, steps, strict=True))):
        yield {
            dim: slice(start, min(start + step, sizes[dim]))
            for dim, start, step in zip(sizes, starts, steps, strict=True)
        }
