"""`xarray.open_dataset(path, engine="hyperspec")`, and the same for `open_datatree` and `open_groups`."""

from collections.abc import Iterable
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint


class HyperspecBackend(BackendEntrypoint):
    description = "Spectra, maps and stacks in the formats that hyperspec reads"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")
    supports_groups = True

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None, **options: Any
    ) -> xr.Dataset:
        from hyperspec.io import open_dataset

        return open_dataset(filename_or_obj, **options).drop_vars(drop_variables or [], errors="ignore")

    def open_groups_as_dict(
        self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None, **options: Any
    ) -> dict[str, xr.Dataset]:
        from hyperspec.io import open_datatree

        groups = open_datatree(filename_or_obj, **options).to_dict()
        return {path: ds.drop_vars(drop_variables or [], errors="ignore") for path, ds in groups.items()}

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> xr.DataTree:
        return xr.DataTree.from_dict(self.open_groups_as_dict(filename_or_obj, **options))
