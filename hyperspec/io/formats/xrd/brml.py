"""Bruker `.brml`: an archive with one XML file a scan, whose "views" name the columns of its rows."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import xarray as xr

from hyperspec.io.assembly.datasets import COUNTS, intensity_in, parse_time
from hyperspec.io.containers.parsing import (
    check,
    open_zip,
    parse_xml,
    read_member,
    reads,
    to_number,
    to_numbers,
    zip_holds,
)
from hyperspec.io.formats.xrd.diffraction import Scan, drive_axis, regions
from hyperspec.io.sources import natural_key

_BLANK = -9999


def sniff(path: Path, head: bytes) -> bool:
    return zip_holds(path, head, r"Experiment\d+[/\\](RawData\d+|\w+Container)\.xml")


@reads("Bruker BRML")
def read_regions(
    path: Path, *, correct_attenuation: bool | None = None, correct_dwell: bool = False
) -> dict[str, xr.Dataset]:
    """The stored counts include the absorber's factor, so `correct_attenuation` has nothing left to do."""
    scans = []
    with open_zip(path) as archive:
        for name in sorted(archive.namelist(), key=natural_key):
            if re.search(r"RawData\d+\.xml$", name):
                root = parse_xml(read_member(archive, name))
                routes = [route for route in root.iter("DataRoute") if route.find("Datum") is not None]
                # Where the instrument processed a scan, the final route is what its software shows.
                final = [route for route in routes if route.get("RouteFlag") == "Final"]
                scans += [_scan(route, root, name) for route in final or routes]
    return regions(path, scans, correct_dwell, correct_attenuation)


def _scan(route: Element, root: Element, member: str) -> Scan:
    rows = [to_numbers((datum.text or "").split(","), member) for datum in route.iterfind("Datum")]
    check(len({row.size for row in rows}) == 1, f"the rows of {member} differ in length")
    table = np.array(rows)
    table[table == _BLANK] = np.nan
    columns, counters = {}, []
    for view in route.iterfind("DataViews/RawDataView"):
        start = int(view.get("Start", ""))
        columns[view.get("LogicName")] = start
        for offset, field in enumerate(view.iter("FieldDefinitions")):
            columns[field.get("FieldName")] = start + offset
        if (recording := view.find("Recording")) is not None:
            counters.append((recording.get("Category", "Count") != "Count", start, view))
    drives = route.findall("ScanInformation/ScanAxes/ScanAxisInfo")
    check(counters and drives, f"{member} does not say which columns hold the axis and the counts")
    _, start, view = min(counters, key=lambda counter: counter[:2])
    width, drive = int(view.get("Length", "1")), drives[0]
    if width > 1:  # a line detector that stood still: the one row is the pattern
        check(len(table) == 1, f"{member} holds a detector frame at each step, which is not read")
        drive = next((one for one in drives if one.get("AxisName") == "TwoTheta"), drive)
        values = table[0, start : start + width]
        check(values.size == width, f"{member} declares {width} channels and holds {values.size}")
        first, last = (to_number(drive.findtext(end)) for end in ("Start", "Stop"))
        positions = to_number(drive.findtext("Reference", "0")) + np.linspace(first, last, width)
    else:
        check(drive.get("AxisName") in columns, f"{member} has no column for {drive.get('AxisName')}")
        values, positions = table[:, start], table[:, columns[drive.get("AxisName")]]
    unit, line = view.find("Recording/Unit"), root.find(".//WaveLengthAlpha1")
    sample = root.find(".//InfoItem[@Name='SampleName']")
    return Scan(
        values=values,
        positions=positions,
        axis=drive_axis(drive.get("AxisName", ""), drive.get("Unit", "")),
        quantity=COUNTS if unit is None else intensity_in(unit.get("Base", "")),
        wavelength=np.nan if line is None else to_number(line.get("Value")),
        dwell=table[:, columns["MeasuredTime"]] if "MeasuredTime" in columns else np.nan,
        start=parse_time(root.findtext("TimeStampStarted")),
        sample="" if sample is None else sample.get("Value", ""),
    )
