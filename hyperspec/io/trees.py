"""Several regions in one Zarr store: a group for each, which in ours is a whole store of its own."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from hyperspec.errors import require
from hyperspec.io.sources import natural_key
from hyperspec.places import Place
from hyperspec.provenance import FORMAT_ATTR, input_paths, is_url
from hyperspec.store.destination import claim_output, staged_file
from hyperspec.store.opening import open_store
from hyperspec.store.seal import ROOT_FILE, sealed
from hyperspec.store.zarr_arrays import open_group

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
        root = store / ROOT_FILE
        root.write_bytes(sealed(root.read_bytes(), Place.at(store)))


def region_stores(store: Place, attrs: Mapping[str, Any]) -> dict[str, Place]:
    """The groups that `save_regions` wrote, by the root's attributes."""
    return {str(name): store / f"region_{number}" for number, name in enumerate(attrs.get(_REGIONS, ()))}


def open_regions(store: Place, root_will_do: bool) -> dict[str, xr.Dataset]:
    """The regions of a store, of which an ordinary one has one.

    Each group of a tree that xarray wrote is a region, unless the root holds data and `root_will_do`.
    """
    root = open_store(store)
    if regions := region_stores(store, root.attrs):
        return {name: open_store(place) for name, place in regions.items()}
    if root.data_vars and root_will_do:
        return {"data": root}
    groups = {"": root}
    for path in _paths_of_groups(store):
        groups[path] = _with_coordinates_of(open_store(store, group=path), groups[path.rpartition("/")[0]])
    found = {path: ds for path, ds in groups.items() if ds.data_vars}
    if not found and FORMAT_ATTR in root.attrs:  # whatever was saved comes back
        return {"data": root}
    require(found, f"{store} holds no data variables, in any of its groups. Check that it was copied whole.")
    root_name = "/" if "data" in found else "data"
    return {path or root_name: ds for path, ds in found.items()}


def _paths_of_groups(store: Place) -> list[str]:
    """Each comes after the group that holds it."""
    import zarr

    group = open_group(store)
    with store.explained("list"), warnings.catch_warnings(action="ignore"):  # of files that are not Zarr's
        paths = [path for path, node in group.members(max_depth=None) if isinstance(node, zarr.Group)]
    return sorted(paths, key=lambda path: [natural_key(Path(name)) for name in path.split("/")])


def _with_coordinates_of(ds: xr.Dataset, parent: xr.Dataset) -> xr.Dataset:
    """In a tree, an axis that several groups share is stored once, above them."""
    used = {dim for variable in ds.data_vars.values() for dim in variable.dims}
    inherited = {
        name: parent[name].variable
        for name in parent.xindexes
        if name not in ds.variables
        and (not ds.data_vars or name in used)
        and ds.sizes.get(name, parent[name].size) == parent[name].size
    }
    return ds.assign_coords(inherited)
