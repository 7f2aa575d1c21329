"""SPECS `.xy`, from SpecsLab 2 and Prodigy: curves under `# key: value` lines that hold until replaced."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.io.assembly import datasets
from hyperspec.io.containers.parsing import check, reads, to_number, to_rows
from hyperspec.io.formats.xps.photoemission import BINDING, KINETIC, Region, regions
from hyperspec.io.text.decoding import decode, read_text

_Rows = list[tuple[int, str]]


def sniff(path: Path, head: bytes) -> bool:
    return re.search(r"created by:\s*specslab|xy-serializer", decode(head[:2048]).lower()) is not None


@reads("SPECS XY")
def read_regions(
    path: Path, *, energy: str | None = None, correct_transmission: bool = False
) -> dict[str, xr.Dataset]:
    header: dict[str, str] = {}
    curves: list[tuple[dict[str, str], _Rows]] = []
    settings: dict[str, str] | None = None
    awaited = True
    for number, line in enumerate(map(str.strip, read_text(path).split("\n")), 1):
        if re.match(r'"?[-+]?[.,]?\d', line):
            if awaited:
                curves.append((dict(header), []))
                header.pop("derived", None)
                awaited = False
            curves[-1][1].append((number, line))
        elif entry := re.match(r"\W*(\w[^:]*):(.*)", line):
            key, value = entry[1].strip().lower(), entry[2].strip()
            if key == "region":
                settings = dict(header) if settings is None else settings
                header = settings | {"group": header.get("group", "")}
            if settings is not None and re.match("operation|external channel", key):
                header["derived"] = key
            elif key == "cycle":
                header.pop("derived", None)
            header[key] = value
            awaited |= key in ("region", "cycle", "columnlabels")
        else:
            check(awaited or not line[:1].isalnum(), f"line {number} is not a row of numbers")
    check(not awaited, f"it ends at line {number}, before a curve's values")
    measured = [(keys, rows) for keys, rows in curves if _is_spectrum(keys)]
    return regions([_region(*curve) for curve in measured], energy, False, correct_transmission)


def _is_spectrum(header: Mapping[str, str]) -> bool:
    """Whether a curve is the analyser's own, not a monitor channel or the result of an operation."""
    labels = header.get("columnlabels", "energy counts").lower().split()
    return "derived" not in header and len(labels) > 1 and labels[1].startswith(("count", "cps"))


def _region(header: Mapping[str, str], lines: _Rows) -> Region:
    table = to_rows(lines)
    declared = to_number(header.get("values/curve"))
    check(
        not declared > len(table),
        f"the curve at line {lines[0][0]} declares {declared:g} values and holds {len(table)}",
    )
    labels = header.get("columnlabels", "").lower().split()
    rate = header.get("count rate", "").lower().endswith("second") or header.get("counts per second") == "yes"
    transmission = [table[:, i] for i, label in enumerate(labels) if label.startswith("transm")]
    date = header.get("acquisition date", "")
    return Region(
        name=header.get("region", ""),
        values=table[:, 1],
        positions=table[:, 0],
        axis=_axis(header, labels),
        quantity=datasets.intensity_in(labels[1] if labels else "cps" if rate else "counts"),
        technique=header.get("analysis method", "xps").lower(),
        source_energy=to_number(header.get("excitation energy")),
        pass_energy=to_number(header.get("pass energy")),
        dwell=to_number(header.get("dwell time")) * _sweeps(header),
        transmission=transmission[0] if transmission else None,
        start=datasets.parse_time(date[:17], "%m/%d/%y %H:%M:%S"),
        utc=date.endswith("UTC"),
        sample=header.get("group", ""),
    )


def _sweeps(header: Mapping[str, str]) -> float:
    separate = header.get("separate scan data", "").lower() == "yes"
    return 1 if separate else to_number(header.get("number of scans", np.nan))


def _axis(header: Mapping[str, str], labels: list[str]) -> datasets.Axis:
    mode = header.get("scan mode", "").lower()
    if mode.startswith(("constantfinal", "constantinitial")):  # the photon energy is what moves
        return datasets.ENERGY
    if mode.startswith("fixedenergies") or (labels and "energy" not in labels[0]):
        return datasets.CHANNEL
    stated = header.get("energy axis") or {"yes": "kinetic", "no": "binding"}.get(
        header.get("kinetic energy axis", "").lower(), ""
    )
    check(stated, "it does not say whether its energies are binding or kinetic")
    return KINETIC if "kinetic" in stated.lower() else BINDING
