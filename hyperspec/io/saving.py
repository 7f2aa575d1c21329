"""`save`: a writer for each suffix."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import xarray as xr

from hyperspec.engine.output import save_zarr, writing
from hyperspec.engine.places import Place
from hyperspec.errors import require, suggest
from hyperspec.model import as_dataset, find_spectral_dim
from hyperspec.provenance import is_url, without_credentials

SUFFIXES = (".zarr", ".nc", ".csv", ".json", ".tif", ".tiff")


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
    require(whole or any(v.size for v in ds.data_vars.values()), "The dataset holds no values to export.")
    if whole and names:
        ds = ds[names]
    if suffix == ".zarr":
        save_zarr(ds, path, overwrite, storage_options)
    elif storage_options:
        with writing(Place.at(path, storage_options), overwrite):  # whose options the writer then finds
            save(ds, path, overwrite, variables=variables, layout=layout)
    elif suffix == ".nc":
        from hyperspec.io.netcdf import save_netcdf

        save_netcdf(ds, path, overwrite)
    elif suffix == ".csv":
        from hyperspec.io.export.tables import save_csv

        save_csv(ds, path, overwrite, layout, names)
    elif suffix == ".json":
        from hyperspec.io.export.document import save_json

        save_json(ds, path, overwrite, names)
    else:
        from hyperspec.io.export.imagej import save_tiff

        save_tiff(ds, path, overwrite, names)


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
