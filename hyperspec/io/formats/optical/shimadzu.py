"""Shimadzu UVProbe `.spc`: an OLE2 container, and no relation of Galactic's format."""

from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError
from hyperspec.io.assembly import datasets
from hyperspec.io.containers.ole import MAGIC, Container, open_container
from hyperspec.io.containers.parsing import Unreadable, check, reads

_GROUP = "DataStorage1/DataSetGroup"
_MOST_SETS = 1000
_QUANTITIES = {2: datasets.ABSORBANCE, 4: datasets.Quantity("Reflectance", "%")}


def sniff(path: Path, head: bytes) -> bool:
    if not head.startswith(MAGIC):
        return False
    try:
        with open_container(path) as container:
            return container.has(_GROUP)
    except HyperspecError:
        return path.suffix.lower() == ".spc"


@reads("Shimadzu SPC")
def read_regions(path: Path) -> dict[str, xr.Dataset]:
    try:
        with open_container(path) as container:
            sets = [f"DataSet{number}" for number in range(1, _MOST_SETS)]
            streams = {name: _streams(container, name) for name in sets if container.has(f"{_GROUP}/{name}")}
    except HyperspecError as error:
        raise Unreadable(str(error)) from error
    return {name: _spectrum(*content) for name, content in streams.items() if any(content)}


def _streams(container: Container, name: str) -> list[bytes]:
    folder = f"{_GROUP}/{name}/DataSpectrumStorage/Data"
    return [container.read(f"{folder}/{stream}.1") for stream in ("Data Header", "X Data", "Y Data")]


def _spectrum(header: bytes, positions: bytes, values: bytes) -> xr.Dataset:
    count, code = np.frombuffer(header, "<u4", 2).tolist() if header else (len(values) // 8, 0)
    check(8 * count == len(values), f"a data set declares {count} points and holds {len(values) // 8}")
    return datasets.spectra(
        np.frombuffer(values, "<f8").copy(),
        np.frombuffer(positions, "<f8"),
        datasets.WAVELENGTH,
        _QUANTITIES.get(code, datasets.INTENSITY),
        technique="uv-vis",
    )
