"""Neware `.ndax` files, through NewareNDA."""

import re
import zipfile
from pathlib import Path

import numpy as np

from hyperspec.errors import HyperspecError, import_extra, require
from hyperspec.io.archives import check_zip
from hyperspec.io.formats.cycler.records import Records, elapsed_from_steps

_SMALLEST_NDC = 525  # NewareNDA never ends on a record file that is shorter than its own header


def read_ndax(path: Path, name: str) -> Records:
    try:
        _check_members(path, name)
        frame = import_extra("NewareNDA.NewareNDAx", "vendor", "Reading .ndax").read_ndax(str(path))
        require(len(frame), f"{name} holds no records. Check that the test has run.")
        stamps = frame["Timestamp"]
        utc = stamps.dt.tz is not None  # the library turns UTC into the zone of whoever reads the file
        timestamps = (stamps.dt.tz_convert(None) if utc else stamps).to_numpy("M8[ns]")
    except HyperspecError:
        raise
    except Exception as error:  # the library raises many kinds on damaged records
        raise HyperspecError(
            f"{name} is cut off, damaged or of an unknown version ({error!r}). Export it as CSV from BTSDA."
        ) from error

    def column(heading: str) -> np.ndarray:
        return frame[heading].to_numpy(np.float64)

    values = {"voltage": (column("Voltage"), "V"), "current": (column("Current(mA)"), "mA")}
    if probes := [heading for heading in frame.columns if re.fullmatch(r"T-?\d+", heading)]:
        values["temperature"] = column(probes[0]), "degC"
    values |= {key.lower(): (frame[key].to_numpy(np.int64), "1") for key in ("Cycle", "Step")}
    time = elapsed_from_steps(np.round(column("Time"), 3), column("Step"), timestamps)
    return Records(time, values, timestamps, utc)


def _check_members(path: Path, name: str) -> None:
    with zipfile.ZipFile(path) as archive:
        check_zip(archive, name)
        require(
            "data.ndc" in archive.namelist(),
            f"{name} is a zip file, and no Neware .ndax. Save the log as CSV.",
        )
        for member in archive.infolist():
            if member.filename.endswith(".xml"):
                declares = re.search(rb"<!(DOCTYPE|ENTITY)", archive.read(member))
                require(not declares, f"{name}: {member.filename} declares XML entities, which are refused.")
            short = member.filename.endswith(".ndc") and member.file_size < _SMALLEST_NDC
            used = member.filename != "data_log.ndc"
            require(not (short and used), f"{name}: {member.filename} is cut off. Copy the file again.")
