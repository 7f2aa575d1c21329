"""Labels for spectra, and the numbers and times in their names."""

import datetime
import os
import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from hyperspec.units import SECONDS

_STAMP = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)[T_ -]?(\d\d)[-_.:h]?(\d\d)(?:[-_.:m]?(\d\d))?(?!\d)"
)
# A minus sign counts only where it cannot be a hyphen.
_NUMBER = re.compile(r"((?:(?<![^_ =(])-)?\d+(?:[.,]\d+)?)")
_DURATION_UNIT = re.compile(r" ?(ms|s|sec|mins?|h|hrs?)(?![A-Za-z])")


def unique_labels(labels: Sequence[str]) -> list[str]:
    """The labels, with " (2)", " (3)" and so on after repeats."""
    taken, seen = set(labels), dict.fromkeys(labels, 0)
    result = []
    for label in labels:
        seen[label] += 1
        while seen[label] > 1 and f"{label} ({seen[label]})" in taken:
            seen[label] += 1
        result.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return result


def without_suffix(name: str) -> str:
    stem, suffix = os.path.splitext(name)
    return name if suffix[1:2].isdigit() else stem  # OPUS counts its files as .0, .1, .2


def label_coordinates(labels: Sequence[str], stems: Sequence[str] | None = None) -> dict[str, xr.Variable]:
    """`spectrum`, and `number`, `time` and `timestamp` where `stems` (by default the labels) hold them."""
    unique = np.array(unique_labels(labels), object)
    coords = {"spectrum": xr.Variable("spectrum", unique, {"units": "1", "long_name": "Spectrum"})}
    stems = labels if stems is None else stems
    stamps = _timestamps(stems)
    if stamps is not None:
        coords["timestamp"] = xr.Variable("spectrum", stamps, {"long_name": "Date and time in the name"})
        coords["time"] = _time((stamps - stamps.min()) / np.timedelta64(1, "s"))
        stems = [_STAMP.sub("", stem, count=1) for stem in stems]
    parts = [_NUMBER.split(stem) for stem in stems]
    if len({len(split) for split in parts}) > 1:
        return coords
    fields, durations = [], []
    for index in range(1, len(parts[0]), 2):
        numbers = np.array([float(split[index].replace(",", ".")) for split in parts])
        units = [_DURATION_UNIT.match(split[index + 1]) for split in parts]
        if all(units):
            durations.append(numbers * [SECONDS[unit[1]] for unit in units if unit])
        if (numbers != numbers[0]).any():
            fields.append(numbers)
    durations = [seconds for seconds in durations if (seconds != seconds[0]).any()]
    if len(durations) == 1:
        coords.setdefault("time", _time(durations[0]))
    for count, numbers in enumerate(fields, 1):
        whole = (numbers == numbers.round()).all() and np.abs(numbers).max() < 2**53
        attrs = {"units": "1", "long_name": "Number in the name"}
        name = "number" if count == 1 else f"number_{count}"
        coords[name] = xr.Variable("spectrum", numbers.astype(np.int64) if whole else numbers, attrs)
    return coords


def _time(seconds: np.ndarray) -> xr.Variable:
    return xr.Variable("spectrum", seconds, {"units": "s", "long_name": "Time"})


def _timestamps(stems: Sequence[str]) -> np.ndarray | None:
    """Year-first dates with a time of day, the only spelling that can be read one way."""
    stamps = []
    for stem in stems:
        if not (match := _STAMP.search(stem)):
            return None
        year, month, day, hour, minute, second = map(int, match.groups("0"))
        try:
            stamps.append(datetime.datetime(year, month, day, hour, minute, second))
        except ValueError:
            return None
    return np.array(stamps, "datetime64[ns]") if len(set(stamps)) > 1 else None
