"""`save`: a writer for each suffix."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import xarray as xr

from hyperspec.errors import require, suggest, warn
from hyperspec.model import as_dataset, find_spectral_dim
from hyperspec.places import Place
from hyperspec.provenance import is_url, without_credentials
from hyperspec.store.destination import Destination, claim_output
from hyperspec.store.identity import files_behind
from hyperspec.store.storable import require_text_names
from hyperspec.store.writing import Tally

SUFFIXES = (".zarr", ".nc", ".csv", ".json", ".tif", ".tiff")
_NOT_OME = "{} is written as an ordinary Zarr store, which image viewers do not take for OME-Zarr. {}"


def save(
    ds: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    overwrite: bool = False,
    *,
    variables: str | Sequence[str] | None = None,
    layout: Literal["tidy", "wide", "spectrum"] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Compute a dataset and write it as `.zarr`, `.nc`, `.csv`, `.json` or `.tif`, by the suffix of `path`.

    The result appears under its name only when it is whole. With `overwrite`, the old one stays until then.
    Zarr and netCDF hold everything. Where another format cannot, a warning names what is left out.
    A name that ends in `.ome.zarr` holds everything too, and opens as an image in napari and Fiji.

    Parameters
    ----------
    variables
        The variables to write.
    layout
        For CSV. "tidy" has a row for each spectrum and peak, "wide" a column for each spectrum, and
        "spectrum" the curves of one spectrum and its fit. By default one spectrum is written as "spectrum",
        results as "tidy", and spectra without results as "wide".
    storage_options
        For a URL such as `s3://bucket/result.zarr`: the options of its file system.
    """
    suffix = output_suffix(path)
    require(layout is None or suffix == ".csv", f"layout is for .csv files, not {suffix}. Leave it out.")
    require(storage_options is None or is_url(path), "storage_options is for URLs. Leave it out.")
    whole = suffix in (".zarr", ".nc")
    if not whole and isinstance(ds, xr.DataArray) and ds.name not in (None, *ds.coords):
        ds = ds if find_spectral_dim(ds) else ds.to_dataset()  # a map keeps its name in headings
    ds = as_dataset(ds)
    names = _checked_names(ds, variables)
    if whole and names:
        ds = ds[names]
    output = Place.at(path, storage_options) if storage_options else path
    with claim_output(output, overwrite, files_behind(ds)) as destination:
        if _asks_for_ome(destination):
            _save_ome(ds, destination)
        else:
            write_result(ds, destination, names, layout)


def _asks_for_ome(destination: Destination) -> bool:
    return destination.name.lower().endswith(".ome.zarr")


def _save_ome(ds: xr.Dataset, destination: Destination) -> None:
    """Any dataset can be saved under such a name, so one that cannot be OME-Zarr is no error."""
    from hyperspec.io.export.ome import find_obstacle, save_ome_zarr

    require_text_names(ds)
    if obstacle := find_obstacle(ds, destination):
        warn(_NOT_OME.format(destination.name, obstacle))
        destination.write_zarr(ds)
    else:
        save_ome_zarr(ds, destination)


def write_result(
    ds: xr.Dataset, destination: Destination, variables: list[str] | None = None, layout: str | None = None
) -> dict[str, Tally]:
    """Write to an output that is claimed already. Only a Zarr store gives tallies."""
    suffix = output_suffix(destination.name)
    require_text_names(ds)
    if suffix == ".zarr":
        if _asks_for_ome(destination):  # the result of a run keeps its checksums, which Zarr 2 lacks
            warn(_NOT_OME.format(destination.name, "Make that from it with `hyperspec export`."))
        return destination.write_zarr(ds)
    has_values = any(variable.size for variable in ds.data_vars.values())
    require(suffix == ".nc" or has_values, "The dataset holds no values to export.")
    # Each writer is loaded on use, which keeps start-up short.
    if suffix == ".nc":
        from hyperspec.io.formats.netcdf import save_netcdf

        save_netcdf(ds, destination)
    elif suffix == ".csv":
        from hyperspec.io.export.tables import save_csv

        save_csv(ds, destination, layout, variables)
    elif suffix == ".json":
        from hyperspec.io.export.document import save_json

        save_json(ds, destination, variables)
    else:
        from hyperspec.io.export.imagej import save_tiff

        save_tiff(ds, destination, variables)
    return {}


def output_suffix(path: str | os.PathLike[str]) -> str:
    """The suffix of an output, if it is one that can be written there."""
    require(isinstance(path, str | os.PathLike), f"The output must be a path, not {type(path).__name__}.")
    suffix = Path(without_credentials(os.fspath(path))).suffix.lower()
    require(
        suffix in SUFFIXES,
        f"Cannot tell a format from the name {path}. End it in .zarr or .nc, "
        "or for an export in .csv, .json or .tif.",
    )
    return suffix


def _checked_names(ds: xr.Dataset, variables: str | Sequence[str] | None) -> list[str] | None:
    if variables is None:
        return None
    names = list(dict.fromkeys([variables] if isinstance(variables, str) else variables))
    require(names, "variables is empty. Name at least one, or leave it out.")
    for name in names:
        require(name in ds.data_vars, f"There is no variable {name!r}. {suggest(name, ds.data_vars)}")
    return names
