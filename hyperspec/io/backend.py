"""`xarray.open_dataset(path, engine="hyperspec")`."""

from collections.abc import Iterable
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint


class HyperspecBackend(BackendEntrypoint):
    description = "Spectra, maps and stacks in the formats that hyperspec reads"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None, **options: Any
    ) -> xr.Dataset:
        from hyperspec.io import open_dataset

        return open_dataset(filename_or_obj, **options).drop_vars(drop_variables or [], errors="ignore")
