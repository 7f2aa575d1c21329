"""Bruker OPUS (`.0`, `.1`, ...), through brukeropus."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import require, suggest
from hyperspec.io.assembly import datasets
from hyperspec.io.assembly.datasets import Quantity
from hyperspec.io.containers.parsing import Binary, check, reads

_RAMAN, _SERIES = 10, 2
# In the order in which a block counts as the file's result.
_QUANTITIES = {
    4: datasets.ABSORBANCE,
    5: datasets.TRANSMITTANCE,
    12: datasets.REFLECTANCE,
    16: Quantity("ATR absorbance"),
    6: datasets.KUBELKA_MUNK,
    15: datasets.LOG_REFLECTANCE,
    _RAMAN: datasets.INTENSITY,
    11: Quantity("Emission"),
    17: Quantity("Photoacoustic signal"),
    14: Quantity("Power"),
    1: datasets.SINGLE_BEAM,
    2: datasets.INTERFEROGRAM,
    3: Quantity("Phase", "rad"),
}
_AXES = {"WN": datasets.WAVENUMBER, "MI": datasets.MICROMETRE_WAVELENGTH, "NM": datasets.WAVELENGTH}


def sniff(path: Path, head: bytes) -> bool:
    return head.startswith(b"\n\n\xfe\xfe")


@reads("Bruker OPUS")
def read_regions(path: Path, *, block: str | None = None) -> dict[str, xr.Dataset]:
    """The spectrum that OPUS shows, or the `block` of that key, or with "all" each as a region."""
    import brukeropus

    file = Binary(path)
    _check_directory(file)
    opus = brukeropus.read_opus(str(path))
    blocks = {data.key: data for data in sorted(opus.iter_all_data(), key=_rank)}
    check(blocks, "it holds no spectra")
    lost = [*opus.unmatched_data_blocks, *opus.parse_error_blocks]
    first = next(iter(blocks.values())).block
    for other in lost:  # or a lesser block would pass for the result
        damaged = other.is_data() and not other.type[5] and _kind_rank(other) < _kind_rank(first)
        check(not damaged, f"the description of its {other.get_label()} block is damaged")
    if block != "all":
        key = next(iter(blocks)) if block is None else block
        require(key in list(blocks), f"{path} has no block {block!r}. {suggest(block, [*blocks, 'all'])}")
        blocks = {key: blocks[key]}
    return {key: _spectra(file, data, opus.params) for key, data in blocks.items()}


def _check_directory(file: Binary) -> None:
    """brukeropus passes over blocks that are cut off, allocates what a series declares, and can loop."""
    start, slots = file.fields("ii", 12)
    total = 0
    for kind, words, offset in file.array("i4", 3 * slots, start, "the directory").reshape(-1, 3).tolist():
        if offset <= 0:
            break
        file.need(offset, 4 * words, "a block")
        total += 4 * words
        check(total <= 2 * file.size, "its blocks overlap")
        parameters, data, extension = kind >> 4 & 63, kind >> 10 & 127, kind >> 19 & 7
        if parameters or (extension == 1 and not data):
            _check_parameters(file, offset, offset + 4 * words)
        elif data and extension == _SERIES:
            count, _, length, record, _ = file.fields("5i", offset + 4)
            fits = length > 0 and record >= 0 and 0 < count * length <= 16 * file.size
            check(fits, f"the series at byte {offset} declares {count} spectra of {length} bytes")


def _check_parameters(file: Binary, offset: int, end: int) -> None:
    while offset + 8 <= end:
        name, words = file.fields("3s3xh", offset)
        if name == b"END":
            return
        points = file.number("i", offset + 8) if name.upper() == b"NPT" else 0
        check(4 * points <= file.size, f"{points} points are declared at byte {offset}, more than it holds")
        check(words >= 0, f"the parameter at byte {offset} is damaged")
        offset += 8 + 2 * words


def _kind_rank(block: Any) -> tuple[int, int]:
    kinds, kind = list(_QUANTITIES), block.type[3] % 32
    return kinds.index(kind) if kind in kinds else len(kinds), block.type[1] == 2


def _rank(data: Any) -> tuple[Any, ...]:
    """Among equals: series first, no derivative or compact copy, and the latest, which is as processed."""
    block = data.block
    return _kind_rank(block), block.type[5] != _SERIES, block.type[4:], -block.start


def _spectra(file: Binary, data: Any, settings: Any) -> xr.Dataset:
    status = {key: data.params[key] for key in data.params.keys()}  # noqa: SIM118 (no mapping)
    kind, values, along = data.block.type[3] % 32, data.y, {}
    if data.block.is_data_series():
        scales = np.where(status["csf"] > 0, status["csf"], 1)[:, None]
        values = (values.view(np.int32) if status.get("dpf") == 2 else values) * scales
        along = {"time": datasets.time_coordinate(status["srt"])} if np.ptp(status["srt"]) else {}
    elif status.get("dpf") == 2:  # integers, which brukeropus takes for floats
        values = status["csf"] * file.array("i4", values.size, data.block.start, "a spectrum")
    axis = _AXES.get(status.get("dxu", ""), datasets.CHANNEL)
    raman = kind == _RAMAN
    laser = settings["rlw"] if "rlw" in settings.keys() else 0  # noqa: SIM118
    quantity = _QUANTITIES.get(kind, Quantity(data.label))
    if data.block.type[4]:
        quantity = Quantity(data.label)
    ds = datasets.spectra(
        values,
        data.x,
        datasets.RAMAN_SHIFT if raman and axis == datasets.WAVENUMBER else axis,
        datasets.percent_if_large(quantity, values),
        technique="raman" if raman else "" if laser else "ir",
        laser_wavelength=1e7 / datasets.positive_or_nan(laser),
    )
    if "spectrum" in ds.dims:
        ds = datasets.arrange_spectra(ds, along)
    clock = f"{status.get('dat')} {str(status.get('tim'))[:8]}"
    return datasets.with_start(ds, datasets.parse_time(clock, "%d/%m/%Y %H:%M:%S", "%Y/%m/%d %H:%M:%S"))
