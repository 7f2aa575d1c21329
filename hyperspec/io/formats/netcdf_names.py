"""The names that a netCDF file can hold."""

import json
import re
import unicodedata
from collections.abc import Iterator

import xarray as xr

from hyperspec.errors import HyperspecError

_LONGEST_NAME = 255  # bytes: the library writes 256, but does not read them back
_FAULTS = {
    r"\A\Z": "is empty",
    "/": "holds a slash",
    r"[\x00-\x1f\x7f]": "holds a line end or another control character",
    r"[\ud800-\udfff]": "holds bytes that are not text",
    r"\A[^A-Za-z0-9_\x80-\U0010ffff]": "starts with neither a letter, a digit nor an underscore",
    r" \Z": "ends in a space",
    r"\A_nc4_non_coord_": "is reserved",
}
# The library's own bookkeeping, and that of HDF5's dimension scales beneath it.
_RESERVED_ATTRIBUTE = re.compile(
    "CLASS|NAME|DIMENSION_LIST|REFERENCE_LIST|_ARRAY_DIMENSIONS|_Codecs|_Format|_IsNetcdf4|_NCProperties"
    "|_Netcdf4Coordinates|_Netcdf4Dimid|_SuperblockVersion|_nc3_strict|_nczarr_(array|attr|group|superblock)"
)
_COORDINATES_ATTR = "hyperspec_coordinates"


def check_names(ds: xr.Dataset, shown: object) -> None:
    """Refuse every name that netCDF would reject or change, all in one message."""
    problems = [
        f"the name of the {what} {fault}"
        for what, name, is_attribute in _list_names(ds)
        if (fault := _find_fault(name, is_attribute))
    ]
    if problems:
        raise HyperspecError(
            f"Cannot write {shown} as netCDF: {'; '.join(problems)}. "
            "Rename that, or save as .zarr, which holds any name."
        )


def demote_spaced_coordinates(ds: xr.Dataset) -> xr.Dataset:
    """Coordinates with a space in their name as variables, listed in an attribute.

    netCDF lists coordinates with spaces between them, so it would forget that these are any.
    """
    spaced = [str(name) for name in ds.coords if name not in ds.dims and re.search(r"\s", str(name))]
    if not spaced:
        return ds
    ds = ds.drop_indexes(spaced, errors="ignore").reset_coords(spaced)
    return ds.assign_attrs({_COORDINATES_ATTR: json.dumps(spaced)})


def restore_spaced_coordinates(ds: xr.Dataset) -> xr.Dataset:
    """Undo `demote_spaced_coordinates`. Plain xarray may have dropped variables since."""
    spaced = json.loads(ds.attrs.pop(_COORDINATES_ATTR, "[]"))
    return ds.set_coords([name for name in spaced if name in ds.variables])


def _list_names(ds: xr.Dataset) -> Iterator[tuple[str, object, bool]]:
    """Each name, after the words that tell the user where it is, and whether it is an attribute's."""
    for dim in ds.dims:
        yield f"dimension {dim!r}", dim, False
    for name, variable in ds.variables.items():
        if name not in ds.dims:
            yield f"{'coordinate' if name in ds.coords else 'variable'} {name!r}", name, False
        for key in variable.attrs:
            yield f"attribute {key!r} of {name!r}", key, True
    for key in ds.attrs:
        yield f"attribute {key!r}", key, True


def _find_fault(name: object, is_attribute: bool) -> str | None:
    if not isinstance(name, str):
        return "is not text"
    for pattern, fault in _FAULTS.items():
        if re.search(pattern, name):
            return fault
    if len(name.encode()) > _LONGEST_NAME:
        return f"is longer than {_LONGEST_NAME} bytes"
    if not unicodedata.is_normalized("NFC", name):
        return "would be respelled, as it is not in Unicode's form NFC"
    return "is reserved" if is_attribute and _RESERVED_ATTRIBUTE.fullmatch(name) else None
