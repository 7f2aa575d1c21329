"""Horiba LabSpec `.xml`: a tree of values under numeric keys, then one row a spectrum."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import xarray as xr

from hyperspec.io.assembly import datasets
from hyperspec.io.containers.parsing import check, parse_xml, reads, to_number, to_numbers
from hyperspec.io.text.decoding import decode

_AXES, _VALUES, _TYPE, _UNIT = "0x7B697861", "0x7D6CD4DB", "0x6D707974", "0x7C696E75"
_NAME, _SETTING, _EXACT_SETTING = "0x6D6D616E", "0x7D6C61DB", "0x8736F70"
_SPECTRAL_UNITS = {
    "nm": datasets.WAVELENGTH,
    "ev": datasets.ENERGY,
    **dict.fromkeys(("1/cm", "cm-1", "cm⁻¹", "cm-¹"), datasets.RAMAN_SHIFT),
}


def sniff(path: Path, head: bytes) -> bool:
    return "<LSX_Data" in decode(head[:2048])


@reads("LabSpec XML")
def read_regions(path: Path) -> dict[str, xr.Dataset]:
    root = parse_xml(path.read_bytes())
    axes = root.findall(f"LSX_Tree/LSX/LSX[@ID='{_AXES}']/LSX")
    check(len(axes) >= 2, "it describes no spectral axis")
    intensity, spectral, *stepped = axes
    positions = to_numbers(_text(spectral, _VALUES), "the axis")
    rows = [to_numbers(row.text, "the intensities") for row in root.iter("LSX_Row")]
    check(rows, "it holds no rows of intensities")
    for number, row in enumerate(rows, 1):
        check(row.size == positions.size, f"row {number} has {row.size} points and the axis {positions.size}")
    settings = {_text(item, _NAME): item for item in root.iterfind(f".//LSX[@ID='{_NAME}']/..")}
    lasers = [item for name, item in settings.items() if name in ("Laser", "Laser (nm)")]
    axis = _SPECTRAL_UNITS.get(_text(spectral, _UNIT).lower(), datasets.CHANNEL)
    ds = datasets.spectra(
        np.array(rows),
        positions,
        axis,
        datasets.intensity_in(_text(intensity, _UNIT)),
        technique="raman" if axis == datasets.RAMAN_SHIFT else "",
        laser_wavelength=datasets.positive_or_nan(to_number(_text(lasers[0], _EXACT_SETTING)))
        if lasers
        else None,
    )
    ds = datasets.arrange_spectra(ds, _coordinates(stepped, len(rows)))
    start = _text(settings["Acquired"], _SETTING) if "Acquired" in settings else None
    return {path.stem: datasets.with_start(ds, datasets.parse_time(start, "%d.%m.%Y %H:%M:%S"))}


def _text(parent: Element, key: str) -> str:
    return parent.findtext(f"LSX[@ID='{key}']", "").strip()


def _coordinates(stepped: list[Element], count: int) -> dict[str, xr.Variable]:
    """The place of each row. The axis that is listed first changes fastest."""
    steps = [
        (axis, values) for axis in stepped if (values := to_numbers(_text(axis, _VALUES), "a position")).size
    ]
    sizes = [values.size for _, values in steps]
    listed = math.prod(sizes) != count  # a list of points, not a grid
    check(not listed or set(sizes) <= {count}, f"it holds {count} spectra for a map of {sizes} points")
    along = {}
    for index, (axis, values) in enumerate(steps):
        label, units = _text(axis, _TYPE), _text(axis, _UNIT)
        name = datasets.variable_name(label) or f"axis_{index}"
        if not listed:
            values = values[np.arange(count) // math.prod(sizes[:index]) % values.size]
        along[name] = (
            datasets.time_coordinate(values, units)
            if name == "time"
            else datasets.position_coordinate(name, values, units)
        )
    return along
