"""Rigaku `.rasx`: an archive with the rows and the conditions of each scan."""

import re
from pathlib import Path

import xarray as xr

from hyperspec.io.containers.parsing import check, open_zip, parse_xml, read_member, reads, to_rows, zip_holds
from hyperspec.io.formats.xrd.diffraction import regions
from hyperspec.io.formats.xrd.ras import rigaku_scan
from hyperspec.io.sources import natural_key
from hyperspec.io.text.decoding import decode

_PROFILE = r"(Data\d+[/\\])Profile(\d+)\.txt"
_RAS_KEYS = {
    "MEAS_DATA_COUNT": "ScanInformation/DataCount",
    "MEAS_SCAN_AXIS_X": "ScanInformation/AxisName",
    "MEAS_SCAN_SPEED": "ScanInformation/Speed",
    "MEAS_SCAN_SPEED_UNIT": "ScanInformation/SpeedUnit",
    "MEAS_SCAN_START_TIME": "ScanInformation/StartTime",
    "MEAS_SCAN_STEP": "ScanInformation/Step",
    "MEAS_SCAN_UNIT_X": "ScanInformation/PositionUnit",
    "MEAS_SCAN_UNIT_Y": "ScanInformation/IntensityUnit",
    "MEAS_COND_XG_WAVE_TYPE": "XrayGenerator/WaveType",
    "HW_XG_WAVE_LENGTH_ALPHA1": "XrayGenerator/WavelengthKalpha1",
    "HW_XG_WAVE_LENGTH_BETA": "XrayGenerator/WavelengthKbeta",
    "FILE_SAMPLE": "SampleName",
}


def sniff(path: Path, head: bytes) -> bool:
    return zip_holds(path, head, rf"{_PROFILE}|Mea?surementConditions\d+\.xml")


@reads("Rigaku RASX")
def read_regions(
    path: Path, *, correct_attenuation: bool | None = None, correct_dwell: bool = False
) -> dict[str, xr.Dataset]:
    scans = []
    with open_zip(path) as archive:
        names = set(archive.namelist())
        for name in sorted(names, key=natural_key):
            if profile := re.fullmatch(_PROFILE, name):
                spellings = {f"{profile[1]}{m}surementConditions{profile[2]}.xml" for m in ("Me", "Mea")}
                check(spellings & names, f"{name} has no measurement conditions beside it")
                conditions = parse_xml(read_member(archive, min(spellings & names)))
                header = {key: conditions.findtext(f".//{place}", "") for key, place in _RAS_KEYS.items()}
                lines = enumerate(decode(read_member(archive, name)).split("\n"), 1)
                scans.append(rigaku_scan(header, to_rows([row for row in lines if row[1].strip()])))
    check(scans, "it holds no profiles, and detector images are not read")
    return regions(path, scans, correct_dwell, correct_attenuation)
