"""Labels, attributes and names in the forms that a store can hold."""

import json
import re
import sys
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.provenance import as_json

_NAMES_ATTR = "hyperspec_names"
_LONGEST_NAME = 200  # bytes: a variable is a folder, and most file systems allow 255
# Zarr takes either slash for a group, and reserves "__" and the names of its own files.
_UNFIT_ANYWHERE = r"[/\\\x00-\x1f]|^__|^\.*$|^(zarr\.json|\.z(array|attrs|group|metadata))$"
_UNFIT_ON_WINDOWS = r'[<>:"|?*]|[. ]$|^(?i:con|prn|aux|nul|com\d|lpt\d)(\.|$)'


def make_storable(ds: xr.Dataset) -> xr.Dataset:
    """The dataset without inherited encoding, and with labels and attributes that any store can hold."""
    stacked = [dim for dim in ds.dims if len(ds.xindexes.get_all_coords(dim, errors="ignore")) > 1]
    ds = ds.reset_index(stacked).drop_encoding() if stacked else ds.drop_encoding()
    # Zarr has no stable type for NumPy's fixed-width text.
    labels = {name: v.astype(object) for name, v in ds.variables.items() if v.dtype.kind in "UT"}
    ds = ds.assign_coords({name: v for name, v in labels.items() if name in ds.coords})
    ds = ds.assign({name: v for name, v in labels.items() if name not in ds.coords})
    holders: list[Any] = [ds, *ds.variables.values()]
    for holder in holders:
        holder.attrs = {key: _storable_attr(value) for key, value in holder.attrs.items()}
    return ds


def require_text_names(ds: xr.Dataset) -> None:
    """xarray takes any hashable for a name, and no file format does."""
    others = [name for name in (*ds.variables, *ds.dims) if not isinstance(name, str)]
    require(not others, f"Names must be text to be saved, and {others} are not. Rename them with ds.rename.")


def escape_names(ds: xr.Dataset) -> tuple[xr.Dataset, dict[Hashable, str]]:
    """The dataset with a stand-in for each name that Zarr would lose, such as "D/G", and those stand-ins.

    The true names go into an attribute, from which `restore_names` puts them back.
    """
    ignores_case = sys.platform != "linux"
    taken = {str(name).lower() for name in (*ds.variables, *ds.dims)}
    stand_ins: dict[Hashable, str] = {}
    seen: set[str] = set()
    for name in map(str, ds.variables):
        # xarray lists such coordinates in one attribute, with spaces between them.
        is_listed = name in ds.coords and name not in ds.dims
        if _is_unfit(name, is_listed) or (ignores_case and name.lower() in seen):
            stand_ins[name] = _free_stand_in(name, taken)
            taken.add(stand_ins[name].lower())
        seen.add(name.lower())
    if not stand_ins:
        return ds, {}
    true_names = json.dumps({stand_in: name for name, stand_in in stand_ins.items()})
    return ds.rename(stand_ins).assign_attrs({_NAMES_ATTR: true_names}), stand_ins


def restore_names(ds: xr.Dataset) -> xr.Dataset:
    """Undo `escape_names`. Plain xarray may have dropped or added variables since."""
    if _NAMES_ATTR not in ds.attrs:
        return ds
    true_names = json.loads(ds.attrs.pop(_NAMES_ATTR))
    return ds.rename({old: new for old, new in true_names.items() if old in ds and new not in ds.variables})


def _is_unfit(name: str, is_listed: bool) -> bool:
    patterns = [_UNFIT_ANYWHERE]
    if is_listed:
        patterns.append(r"\s")
    if sys.platform == "win32":
        patterns.append(_UNFIT_ON_WINDOWS)
    return len(name.encode()) > _LONGEST_NAME or any(re.search(pattern, name) for pattern in patterns)


def _free_stand_in(name: str, taken: set[str]) -> str:
    stem = re.sub(r"\W", "_", name)[: _LONGEST_NAME // 5].strip("_") or "unnamed"
    stand_in, number = stem, 1
    while stand_in.lower() in taken:
        number += 1
        stand_in = f"{stem}_{number}"
    return stand_in


def _storable_attr(value: Any) -> Any:
    if isinstance(value, str):
        return value
    return value.tolist() if isinstance(value, np.ndarray) and value.dtype.kind in "iufb" else as_json(value)
