"""Several regions in one Zarr store: a group for each, which is a whole store of its own."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr

from hyperspec.errors import require
from hyperspec.places import Place
from hyperspec.provenance import input_paths, is_url
from hyperspec.store.destination import claim_output, staged_file
from hyperspec.store.opening import open_store

_REGIONS = "hyperspec_regions"


def save_regions(regions: Mapping[str, xr.Dataset], path: str | os.PathLike[str], overwrite: bool) -> None:
    """The groups' names suit any file system. The root's attributes give the true names, in order."""
    import zarr

    require(not is_url(path), "A store of several regions needs a local path. Or pick one with region=.")
    groups = {f"region_{number}": name for number, name in enumerate(regions)}
    with staged_file(path, overwrite, [file for ds in regions.values() for file in input_paths(ds)]) as store:
        store.mkdir()
        for group, name in groups.items():
            with claim_output(store / group, False) as destination:
                destination.write_zarr(regions[name])
        zarr.open_group(store, mode="a", zarr_format=3).attrs[_REGIONS] = list(regions)
        with warnings.catch_warnings(action="ignore"):  # that the specification lacks consolidation
            zarr.consolidate_metadata(store)


def open_regions(store: str, storage_options: Mapping[str, Any] | None) -> dict[str, xr.Dataset]:
    """The regions of a store, of which an ordinary one has one."""
    root = open_store(store, storage_options)
    if _REGIONS not in root.attrs:
        return {"data": root}
    place = Place.at(store, storage_options)
    return {str(name): open_store(place / f"region_{n}") for n, name in enumerate(root.attrs[_REGIONS])}
