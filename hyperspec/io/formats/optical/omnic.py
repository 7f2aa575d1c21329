"""Thermo OMNIC `.spa` (one spectrum) and `.spg` (a group): a table of numbered records."""

import datetime
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.io.assembly import datasets
from hyperspec.io.assembly.datasets import Quantity
from hyperspec.io.assembly.names import unique_labels
from hyperspec.io.containers.parsing import Binary, check, reads

_HEADER, _VALUES, _TITLE, _MAP_PIXEL = 2, 3, 107, 148
_EPOCH = datetime.datetime(1899, 12, 31)
_AXES = {
    1: datasets.WAVENUMBER,
    3: datasets.WAVELENGTH,
    4: datasets.MICROMETRE_WAVELENGTH,
    32: datasets.RAMAN_SHIFT,
}
_QUANTITIES = {
    11: Quantity("Reflectance", "%"),
    12: datasets.LOG_REFLECTANCE,
    15: datasets.SINGLE_BEAM,
    16: Quantity("Transmittance", "%"),
    17: datasets.ABSORBANCE,
    20: datasets.KUBELKA_MUNK,
    21: datasets.REFLECTANCE,
    22: Quantity("Detector signal", "V"),
    26: Quantity("Photoacoustic signal"),
}


def sniff(path: Path, head: bytes) -> bool:
    return head.startswith(b"Spectral Data File")


@reads("OMNIC")
def read_regions(path: Path) -> dict[str, xr.Dataset]:
    file = Binary(path)
    records: dict[int, list[tuple[int, int]]] = {_HEADER: [], _VALUES: [], _TITLE: [], _MAP_PIXEL: []}
    for index in range(file.number("H", 294)):
        key, offset, length = file.fields("BxII", 304 + 16 * index, "the table of records")
        if key in records:
            file.need(offset, length, "a record")
            records[key].append((offset, length))
    check(not records[_MAP_PIXEL], "it is an Atlµs map, which OMNIC can split into .spa files")
    headers, values, titles = records[_HEADER], records[_VALUES], records[_TITLE]
    check(len(headers) == len(values), f"it has {len(headers)} headers for {len(values)} spectra")
    check(sum(length for _, length in values) <= file.size, "its spectra overlap")
    # A title is followed by the time: at 30 and 296 for a file, at 0 and 256 in a record.
    labels = [(at, at + 256) for at, _ in titles] if len(titles) == len(values) else [(30, 296)] * len(values)
    names = unique_labels([file.text(title, 256) for title, _ in labels])
    members = [
        _spectrum(file, header, *stored, time)
        for (header, _), stored, (_, time) in zip(headers, values, labels, strict=True)
    ]
    if len(members) > 1 and all(_alike(member, members[0]) for member in members):
        group = xr.concat(members, "spectrum", coords="all", compat="equals", join="exact")
        spectrum = datasets.coordinate(np.array(names, object), "1", "Spectrum", "spectrum")
        return {path.stem: group.assign_coords(spectrum=spectrum)}
    return datasets.name_regions(zip(names, members, strict=True))


def _spectrum(file: Binary, header: int, offset: int, length: int, time: int) -> xr.Dataset:
    points, x_code, y_code, first, last, laser = file.fields("4xIIIff72xf", header)
    check(4 * points <= length, f"a spectrum declares {points} points and holds {length // 4}")
    axis = _AXES.get(x_code, datasets.CHANNEL)
    raman = axis == datasets.RAMAN_SHIFT
    ds = datasets.spectra(
        file.array("f4", points, offset, "a spectrum"),
        np.linspace(first, last, points),
        axis,
        _QUANTITIES.get(y_code, datasets.INTENSITY),
        technique="raman" if raman else "ir" if axis == datasets.WAVENUMBER else "",
        laser_wavelength=1e7 / datasets.positive_or_nan(laser) if raman else None,
    )
    return datasets.with_start(ds, _EPOCH + datetime.timedelta(seconds=file.number("I", time)), utc=True)


def _alike(one: xr.Dataset, other: xr.Dataset) -> bool:
    if one["signal"].attrs != other["signal"].attrs or set(one.coords) != set(other.coords):
        return False
    return all(one.indexes[dim].equals(other.indexes[dim]) for dim in one.dims)
