"""The CSV tables that a result offers. `hyperspec.save` writes them."""

import dataclasses
import shutil
from typing import Literal

import xarray as xr

from hyperspec.errors import require
from hyperspec.io import save
from hyperspec.model import find_spectral_dim
from hyperspec.viz.app.workspace import Workspace

DOWNLOAD_LIMIT = 10**7
"""Numbers in a table that the page hands to the browser. A larger one is saved to a path."""

_HOUSEKEEPING = ("baseline_status", "over_subtraction")


@dataclasses.dataclass(frozen=True)
class Table:
    """`stem` goes into the file's name. With no `variables`, the layout chooses them."""

    stem: str
    layout: Literal["tidy", "wide", "spectrum"]
    variables: tuple[str, ...] | None = None

    def content(self, ds: xr.Dataset, workspace: Workspace) -> bytes:
        names = self.variables or (_results(ds) if self.layout == "tidy" else list(ds))
        count = sum(ds[name].size for name in names)
        require(
            count <= DOWNLOAD_LIMIT,
            f"This table holds {count:,} numbers, and a download at most {DOWNLOAD_LIMIT:,}. Use Save as.",
        )
        folder = workspace.new_folder()
        try:
            save(ds, folder / f"{self.stem}.csv", layout=self.layout, variables=self.variables)
            return (folder / f"{self.stem}.csv").read_bytes()
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def tables_of(ds: xr.Dataset) -> dict[str, Table]:
    """The tables by their titles, the one that a run was most likely for first."""
    tables, results = {}, _results(ds)
    if set(results) - set(_HOUSEKEEPING):
        tables["Peak parameters" if "peak" in ds.dims else "Results"] = Table("results", "tidy")
    for name, title in (("signal", "Processed spectra"), ("baseline", "Baselines")):
        if name in ds:
            tables[title] = Table(name.replace("signal", "spectra"), "wide", (name,))
    if drift := tuple(name for name in ("shift_y", "shift_x", "align_score", "align_status") if name in ds):
        tables["Drift"] = Table("drift", "tidy", drift)
    if flags := tuple(name for name in _HOUSEKEEPING if name in ds):
        tables["Baseline quality"] = Table("quality", "tidy", flags)
    return tables or {"Results": Table("results", "tidy", tuple(map(str, ds)))}


def _results(ds: xr.Dataset) -> list[str]:
    axis = find_spectral_dim(ds["signal"]) if "signal" in ds else None
    return [str(name) for name, array in ds.items() if not (axis in array.dims or find_spectral_dim(array))]
