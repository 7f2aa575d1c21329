"""JCAMP-DX: `##LABEL=value` records, in blocks that may nest, with tables or pages of tables."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.io.assembly import datasets
from hyperspec.io.containers.parsing import MAX_NESTING, check, reads, to_numbers
from hyperspec.io.formats.optical.asdf import ordinates
from hyperspec.io.text.decoding import decode, read_text

_MOST_REPEATS = 2**22  # any other point takes at least a byte
_TABLES = ("XYDATA", "XYPOINTS", "PEAKTABLE", "DATATABLE")
_TECHNIQUES = {"RAMAN": "raman", "INFRARED": "ir", "UV": "uv-vis", "DIFFRACTION": "xrd", "NMR": "nmr"}
_AXES = {
    r"RAMAN": datasets.RAMAN_SHIFT,
    r"1/CM|CM\^?-1|WAVENUMBER": datasets.WAVENUMBER,
    r"MICROMET|MICRON": datasets.MICROMETRE_WAVELENGTH,
    r"NANOMET|\bNM\b": datasets.WAVELENGTH,
    r"2.?THETA": datasets.Axis("two_theta"),
    r"^EV$": datasets.ENERGY,
}
_QUANTITIES = {
    "TRANSM": datasets.TRANSMITTANCE,
    "ABSORBANCE": datasets.ABSORBANCE,
    "KUBELKA": datasets.KUBELKA_MUNK,
    "REFLECT": datasets.REFLECTANCE,
    "ARBITRARY": datasets.INTENSITY,
}

_Labels = dict[str, str]
_Lines = list[tuple[int, str]]


def sniff(path: Path, head: bytes) -> bool:
    return re.search(r"^[ \t]*##[ \t]*(JCAMP|XY ?DATA|XY ?POINTS)", decode(head), re.I | re.M) is not None


@reads("JCAMP-DX")
def read_regions(path: Path) -> dict[str, xr.Dataset]:
    text = read_text(path)
    tables = list(_tables(text))
    # A list of peaks beside a spectrum is a note on it.
    tables = [table for table in tables if table[0] != "PEAKTABLE"] or tables
    regions, room = [], len(text) + _MOST_REPEATS
    for kind, labels, lines in tables:
        name = labels.get("TITLE", "")
        if kind == "DATATABLE":
            name, labels = f"{name} {labels.get('PAGE', '')}", _page_labels(labels)
        ds = _spectrum(labels, labels[kind], lines, room)
        room -= ds["signal"].size
        regions.append((name, ds))
    return datasets.name_regions(regions)


def _tables(text: str) -> Iterator[tuple[str, _Labels, _Lines]]:
    """Each table's kind and lines, with the labels of its block so far."""
    blocks: list[_Labels] = []
    table: tuple[str, _Labels, _Lines] | None = None
    label = ""
    for number, line in enumerate(text.split("\n"), 1):
        line = line.partition("$$")[0].strip()
        if not line.startswith("##"):
            if table and line:
                table[2].append((number, line))
            elif blocks and line and label in ("SYMBOL", "UNITS", "FIRST", "LAST", "FACTOR", "VARDIM"):
                blocks[-1][label] += line
            continue
        if table:
            yield table
        label, _, value = line[2:].partition("=")
        label, table = re.sub(r"[\s/_-]", "", label).upper(), None
        if label == "END":
            blocks = blocks[:-1]
            continue
        if label == "TITLE" and (not blocks or "TITLE" in blocks[-1]):
            check(len(blocks) < MAX_NESTING, f"its blocks are nested more than {MAX_NESTING} deep")
            blocks.append({})
        elif not blocks and not label.startswith("$") and label:
            blocks.append({})
        if blocks:
            blocks[-1][label] = value.strip()
            table = (label, dict(blocks[-1]), []) if label in _TABLES else None
    check(not blocks, f"it is cut off at line {number}, before ##END=")


def _page_labels(labels: _Labels) -> _Labels:
    """The labels that a page of n-tuples would have as a block of its own."""
    symbols = [symbol.strip() for symbol in labels.get("SYMBOL", "").upper().split(",")]
    used = list(dict.fromkeys(re.findall(r"[A-Z]", labels["DATATABLE"].upper().partition(",")[0])))
    check(len(used) == 2 and set(used) <= set(symbols), f"the table {labels['DATATABLE']!r} is not defined")

    def of(symbol: str, label: str) -> str:
        return (labels.get(label, "").split(",") + [""] * len(symbols))[symbols.index(symbol)].strip()

    x, y = used
    page = {"FIRSTX": of(x, "FIRST"), "LASTX": of(x, "LAST"), "NPOINTS": of(y, "VARDIM")}
    page |= {"XUNITS": of(x, "UNITS"), "YUNITS": of(y, "UNITS")}
    return page | {"XFACTOR": of(x, "FACTOR"), "YFACTOR": of(y, "FACTOR")} | labels


def _spectrum(labels: _Labels, form: str, lines: _Lines, room: int) -> xr.Dataset:
    def number(label: str, default: float = np.nan) -> float:
        return to_numbers(labels[label].split()[:1], f"##{label}")[0] if labels.get(label) else default

    check(lines, f"the table {form!r} is empty")
    if any("," in labels.get(label, "") for label in ("FIRSTX", "LASTX", "XFACTOR", "YFACTOR", "FIRSTY")):
        lines = [(at, line if "." in line else re.sub(r"(?<=\d),(?=\d)", ".", line)) for at, line in lines]
    declared = number("NPOINTS")
    check(not declared > room, f"it declares {declared:g} points, more than a file of its size can hold")
    if "++" in form:
        values = ordinates(lines, int(declared) if declared > 0 else room)
        positions = np.linspace(number("FIRSTX"), number("LASTX"), values.size)
    else:
        width = max(len(re.findall("[A-Za-z]", form.partition("..")[0])), 2)
        words = [
            word for _, line in lines for word in re.split(r"[\s,;()]+", line.replace("?", "nan")) if word
        ]
        check(len(words) % width == 0, f"the table that ends at line {lines[-1][0]} lacks a value")
        positions, values = (to_numbers(words[i::width], f"the table at line {lines[0][0]}") for i in (0, 1))
        positions = positions * number("XFACTOR", 1)
    check(
        np.isnan(declared) or declared == values.size,
        f"the table that ends at line {lines[-1][0]} holds {values.size} of {declared:g} declared points",
    )
    return _labelled(values * number("YFACTOR", 1), positions, labels)


def _labelled(values: np.ndarray, positions: np.ndarray, labels: _Labels) -> xr.Dataset:
    kind, x_units, y_units = (labels.get(label, "") for label in ("DATATYPE", "XUNITS", "YUNITS"))
    technique = next((name for word, name in _TECHNIQUES.items() if word in kind.upper()), "")
    axis = next((axis for pattern, axis in _AXES.items() if re.search(pattern, x_units.upper())), None)
    if (technique, axis) == ("raman", datasets.WAVENUMBER):
        axis = datasets.RAMAN_SHIFT
    quantity = next((one for word, one in _QUANTITIES.items() if word in y_units.upper()), None)
    ds = datasets.spectra(
        values,
        positions,
        axis or datasets.Axis("channel", x_units.lower() or None),
        datasets.percent_if_large(quantity, values) if quantity else datasets.intensity_in(y_units),
        technique=technique,
        title=labels.get("TITLE"),
    )
    # Two-digit dates are written in every order, whatever the standard says.
    clock = labels.get("LONGDATE") or f"{labels.get('DATE')} {labels.get('TIME')}"
    return datasets.with_start(ds, datasets.parse_time(clock[:19], "%Y/%m/%d %H:%M:%S", "%Y/%m/%d %H:%M"))
