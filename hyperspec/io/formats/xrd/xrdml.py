"""Malvern Panalytical `.xrdml`."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import xarray as xr

from hyperspec.io.assembly.datasets import intensity_in, parse_time
from hyperspec.io.containers.parsing import check, parse_xml, reads, to_number, to_numbers
from hyperspec.io.formats.xrd.diffraction import Scan, drive_axis, regions
from hyperspec.io.text.decoding import decode


def sniff(path: Path, head: bytes) -> bool:
    return "<xrdMeasurements" in decode(head[:4096])


@reads("XRDML")
def read_regions(
    path: Path, *, correct_attenuation: bool | None = None, correct_dwell: bool = False
) -> dict[str, xr.Dataset]:
    root = parse_xml(path.read_bytes())
    sample = (root.findtext("sample/name") or root.findtext("sample/id") or "").strip()
    scans = [
        _scan(scan, measurement, sample)
        for measurement in root.iter("xrdMeasurement")
        for scan in measurement.iter("scan")
    ]
    return regions(path, scans, correct_dwell, correct_attenuation)


def _scan(scan: Element, measurement: Element, sample: str) -> Scan:
    stored = [*scan.iterfind("dataPoints/intensities"), *scan.iterfind("dataPoints/counts")]
    check(stored, "a scan has neither intensities nor counts")
    values = to_numbers(stored[0].text, "the intensities")
    moving = {
        drive.get("axis", ""): drive
        for drive in scan.iterfind("dataPoints/positions")
        if drive.find("commonPosition") is None
    }
    check(moving, "no axis moves during a scan")
    # Every coupled scan, "Omega-2Theta" too, is a pattern over 2θ.
    leading = scan.get("scanAxis", "").partition("-")[0]
    name = next(name for name in ("2Theta", leading, *moving) if name in moving)
    drive = moving[name]
    if drive.find("listPositions") is not None:
        positions = to_numbers(drive.findtext("listPositions"), "the positions")
    else:
        first, last = (to_number(drive.findtext(end)) for end in ("startPosition", "endPosition"))
        positions = np.linspace(first, last, values.size)
    used = measurement.find("usedWavelength")
    line = "kBeta" if used is not None and "beta" in used.get("intended", "").lower() else "kAlpha1"
    factors = _per_point(scan, "beamAttenuationFactors", "commonBeamAttenuationFactor", 1.0)
    return Scan(
        values=values,
        positions=positions,
        axis=drive_axis(name, drive.get("unit", "")),
        quantity=intensity_in(stored[0].get("unit", "counts")),
        wavelength=to_number(measurement.findtext(f"usedWavelength/{line}")),
        dwell=_per_point(scan, "countingTimes", "commonCountingTime", np.nan),
        attenuation=factors if stored[0].tag == "counts" else 1.0,  # intensities include them
        start=parse_time(scan.findtext("header/startTimeStamp")),
        temperature=_temperature(scan),
        sample=sample,
    )


def _per_point(scan: Element, listed: str, common: str, default: float) -> np.ndarray | float:
    text = scan.findtext(f"dataPoints/{listed}") or scan.findtext(f"dataPoints/{common}")
    return to_numbers(text, listed) if text else default


def _temperature(scan: Element) -> float:
    for points in scan.iterfind("nonAmbientPoints[@type='Temperature'][@unit='K']"):
        readings = to_numbers(points.findtext("nonAmbientValues"), "the temperatures")
        if readings.size:
            return float(readings.mean())
    return np.nan
