"""`verify`: read all of a stored result, and name the files that are lost or changed."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np

from hyperspec.engine import compute
from hyperspec.errors import warn
from hyperspec.io.opening import open_all, store_at
from hyperspec.io.trees import region_stores
from hyperspec.places import Place
from hyperspec.store.checksums import DamagedStoreError
from hyperspec.store.integrity import faults_of
from hyperspec.store.seal import Seal, read_seal


@dataclasses.dataclass(frozen=True)
class Verified:
    """What `verify` has read. Only with `checksums` is it known to be as it was written."""

    variables: int
    checksums: bool


def verify(path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> Verified:
    """Read every file of a stored result, and raise `HyperspecError` with the names of the damaged ones.

    A store of format 1, another program's store and a netCDF file have no checksums. They are read whole,
    which finds what cannot be decoded, and a warning says that other damage would go unseen.
    """
    store = store_at(path, storage_options)
    seals = [None] if store is None else _seals_of(store)
    sealed = [seal for seal in seals if seal is not None]
    if faults := [fault for seal in sealed for fault in faults_of(seal)]:
        raise DamagedStoreError.about(faults)
    if len(sealed) == len(seals):
        return Verified(sum(len(seal.arrays) for seal in sealed), checksums=True)
    regions = open_all(path, **({"storage_options": storage_options} if storage_options else {}))
    variables = [variable for ds in regions.values() for variable in ds.variables.values()]
    compute([_read_and_forget(v.data) for v in variables if v.chunks is not None], "reading")
    warn(
        f"{Place.at(path)} can be read whole, but it is no store of format 2, or another program has edited "
        "it. A lost or changed part may therefore go unseen. `hyperspec convert` makes a store that can be "
        "checked from now on."
    )
    return Verified(len(variables), checksums=False)


def _seals_of(store: Place) -> list[Seal | None]:
    root = read_seal(store)
    return [root, *map(read_seal, region_stores(store, root.attrs).values())] if root else [None]


def _read_and_forget(array: da.Array) -> da.Array:
    one_each = tuple((1,) * blocks for blocks in array.numblocks)
    return array.map_blocks(_nothing_of, chunks=one_each, meta=np.empty((0,) * array.ndim, bool))


def _nothing_of(block: np.ndarray) -> np.ndarray:
    return np.zeros((1,) * block.ndim, bool)
