"""Rigaku `.ras`: for each scan a header, then rows of position, intensity and attenuation factor."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.io.assembly.datasets import intensity_in, parse_time
from hyperspec.io.containers.parsing import check, reads, to_number, to_rows
from hyperspec.io.formats.xrd.diffraction import Scan, drive_axis, regions
from hyperspec.io.text.decoding import decode, read_text


def sniff(path: Path, head: bytes) -> bool:
    return re.search(r"\*RAS_(DATA|HEADER)_START", decode(head[:2048]).upper()) is not None


@reads("Rigaku RAS")
def read_regions(
    path: Path, *, correct_attenuation: bool | None = None, correct_dwell: bool = False
) -> dict[str, xr.Dataset]:
    scans, ended = [], False
    header: dict[str, str] = {}
    rows: list[tuple[int, str]] | None = None
    for number, line in enumerate(map(str.strip, read_text(path).split("\n")), 1):
        if entry := re.match(r"\*(\S+)\s*(.*)", line):
            key = entry[1].upper()
            header[key] = entry[2].strip('"')
            if key == "RAS_HEADER_START":
                header, ended = {}, False
            elif key == "RAS_INT_START":
                rows, ended = [], False
            elif key == "RAS_INT_END":
                check(rows is not None, f"line {number} ends a scan that has no start")
                scans.append(rigaku_scan(header, to_rows(rows or [])))
                rows, ended = None, True
        elif rows is not None and line and not line.startswith("#"):
            rows.append((number, line))
    check(ended, f"it is cut off at line {number}, before *RAS_INT_END")
    return regions(path, scans, correct_dwell, correct_attenuation)


def rigaku_scan(header: Mapping[str, str], rows: np.ndarray) -> Scan:
    """A scan from its rows and the keys of a `.ras` header."""
    declared = to_number(header.get("MEAS_DATA_COUNT"))
    check(not declared > len(rows), f"a scan declares {declared:g} points and holds {len(rows)}")
    drive = header.get("MEAS_SCAN_AXIS_X_INTERNAL") or header.get("MEAS_SCAN_AXIS_X") or "TwoTheta"
    speed, step = (np.float64(to_number(header.get(f"MEAS_SCAN_{key}"))) for key in ("SPEED", "STEP"))
    dwell = {"deg/min": 60 * abs(step) / speed, "sec": speed, "s": speed}
    line = "BETA" if header.get("MEAS_COND_XG_WAVE_TYPE", "").lower() == "kb" else "ALPHA1"
    start = header.get("MEAS_SCAN_START_TIME", "")
    return Scan(
        values=rows[:, 1],
        positions=rows[:, 0],
        # Japanese systems write 2θ in Shift JIS.
        axis=drive_axis(drive.replace("ƒÆ", "θ").replace("ƒÖ", "ω"), header.get("MEAS_SCAN_UNIT_X", "")),
        quantity=intensity_in(header.get("MEAS_SCAN_UNIT_Y") or "counts"),
        wavelength=to_number(header.get(f"HW_XG_WAVE_LENGTH_{line}")),
        dwell=dwell.get(header.get("MEAS_SCAN_SPEED_UNIT", "").lower(), np.nan),
        attenuation=rows[:, 2] if rows.shape[1] > 2 else 1.0,
        start=parse_time(start, "%m/%d/%Y %H:%M:%S", "%m/%d/%y %H:%M:%S"),
        utc=start.endswith("Z"),
        sample=header.get("FILE_SAMPLE", ""),
    )
