"""Bruker and Siemens `.uxd`: `_KEY=value` lines, and numbers after a key that says what they are."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.io.assembly.datasets import COUNT_RATE, COUNTS, parse_time
from hyperspec.io.containers.parsing import check, reads, to_number, to_numbers, to_rows, warn_if_unfinished
from hyperspec.io.formats.xrd.diffraction import Scan, drive_axis, range_start, regions
from hyperspec.io.text.decoding import decode, read_text

_DATA_KEY = re.compile(r"(2THETA)?(COUNTS|CPS)")


def sniff(path: Path, head: bytes) -> bool:
    return re.search(r"^[ \t]*_(FILEVERSION|DRIVE)[ \t]*=", decode(head), re.I | re.M) is not None


@reads("UXD")
def read_regions(path: Path, *, correct_dwell: bool = False) -> dict[str, xr.Dataset]:
    header: dict[str, str] = {}
    ranges: list[tuple[str, dict[str, str], list[tuple[int, str]]]] = []
    key, text = "", read_text(path)
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if entry := re.match(r"_([+\w]+)\s*=?(.*)", line):
            key = entry[1].upper()
            header[key] = entry[2].strip(" \t'")
            if _DATA_KEY.fullmatch(key):
                ranges.append((key, dict(header), []))
        elif line and not line.startswith((";", "#")) and _DATA_KEY.fullmatch(key):
            ranges[-1][2].append((number, line))
    check(_DATA_KEY.fullmatch(key) and ranges[-1][2], f"it ends at line {number}, before a range's counts")
    warn_if_unfinished(path, text)
    return regions(path, [_scan(*one) for one in ranges], correct_dwell)


def _scan(key: str, header: Mapping[str, str], lines: list[tuple[int, str]]) -> Scan:
    if key.startswith("2THETA"):
        positions, values = to_rows(lines).T[:2]
    else:
        rows = [to_numbers(line, f"line {number}") for number, line in lines]
        values = np.concatenate([[], *rows])
        step = to_number(header.get("STEPSIZE"))
        positions = to_number(header.get("START")) + step * np.arange(values.size)
    declared = to_number(header.get("STEPCOUNT"))
    check(not declared > values.size, f"a range declares {declared:g} points and holds {values.size}")
    scale = 10 if header.get("WL_UNIT", "").lower() == "nm" else 1
    return Scan(
        values=values,
        positions=positions,
        axis=drive_axis(header.get("DRIVE", "COUPLED")),
        quantity=COUNT_RATE if key.endswith("CPS") else COUNTS,
        wavelength=scale * to_number(header.get("WL1")),
        dwell=to_number(header.get("STEPTIME")),
        start=range_start(
            parse_time(header.get("DATEMEASURED"), "%d-%b-%Y %H:%M:%S"), to_number(header.get("TIMESTARTED"))
        ),
        sample=header.get("SAMPLE", ""),
    )
