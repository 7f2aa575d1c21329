"""The `.xsp` spectra of STXM software: energy, and counts per ms of dwell."""

from pathlib import Path

import xarray as xr

from hyperspec.errors import require
from hyperspec.io.formats.tables.spectra import spectrum, warn_if_unsorted
from hyperspec.io.text.decoding import holds_numbers, read_numbers


def sniff(path: Path, head: bytes) -> bool:
    # The content is that of any two-column file: only the name tells the units.
    return path.suffix.lower() == ".xsp" and holds_numbers(head)


def read_regions(path: Path, *, decimal: str | None = None) -> dict[str, xr.Dataset]:
    values = read_numbers(path, decimal)
    require(
        values.shape[1] == 2,
        f"{path} has {values.shape[1]} columns, not energy and count rate. "
        "Open it with format='text' and column=.",
    )
    warn_if_unsorted(path.name, values[:, 0])
    ds = spectrum(path, values[:, 0], values[:, 1], ("energy", "eV")).to_dataset()
    ds["signal"].attrs = {"units": "counts/ms", "long_name": "Count rate"}
    return {path.stem: ds}
