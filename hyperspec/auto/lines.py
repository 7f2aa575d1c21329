"""Compare fitted peaks with the user's table of expected lines."""

import dataclasses
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any

from hyperspec.auto.technique import AXES
from hyperspec.errors import HyperspecError, require, suggest
from hyperspec.io.text.small_tables import read_small_table

_NEEDED = ("name", "position", "tolerance", "source")
_COLUMNS = (*_NEEDED, "phase", "technique")


@dataclasses.dataclass(frozen=True)
class Line:
    name: str
    position: float
    tolerance: float
    source: str
    phase: str
    technique: str


def read_lines(path: str | os.PathLike[str]) -> list[Line]:
    """A CSV table. A line without a `phase` is its own, and one without a `technique` is sought in all."""
    table = read_small_table(path, comments_among_rows=False)  # a line may be named "#1"
    headings = [heading.lower() for heading in table.headings]
    absent = [name for name in _NEEDED if name not in headings]
    require(not absent, f"{path} has no column {', '.join(absent)}. It needs {', '.join(_NEEDED)}.")
    for heading in headings:
        require(
            heading in _COLUMNS, f"{path} has the unknown column {heading!r}. {suggest(heading, _COLUMNS)}"
        )
    columns = table.number_columns([headings.index("position"), headings.index("tolerance")])
    lines = []
    for (number, row), position, tolerance in zip(table.rows.items(), *columns, strict=True):
        where = f"{path}, row {number}"
        require(len(row) <= len(headings), f"{where} has too many cells. Quote text that holds commas.")
        cells = dict.fromkeys(_COLUMNS, "") | dict(zip(headings, row, strict=False))
        lines.append(_checked_line(cells, position, tolerance, where))
    require(lines, f"{path} lists no lines.")
    return list(dict.fromkeys(lines))


def _checked_line(cells: dict[str, str], position: float | None, tolerance: float | None, where: str) -> Line:
    require(cells["name"] and cells["source"], f"{where} needs a name, and a source for its position.")
    if position is None or tolerance is None or not (math.isfinite(position) and 0 < tolerance < math.inf):
        raise HyperspecError(
            f"{where}: the position must be a number, and the tolerance a number above zero."
        )
    technique = cells["technique"].lower()
    require(technique in ("", *AXES), f"{where} has no known technique. {suggest(technique, AXES)}")
    return Line(
        cells["name"], position, tolerance, cells["source"], cells["phase"] or cells["name"], technique
    )


def match_lines(record: dict[str, Any], lines: Sequence[Line]) -> None:
    """Add to a spectrum's record the labels of its peaks, its likely phases and the lines that it lacks."""
    low, high = record["axis"]["range"]
    sought = [
        one for one in lines if one.technique in ("", record["technique"]) and low <= one.position <= high
    ]
    peaks = record["peaks"]
    # A maximum that the fit could not place is still there.
    centers = [peak["center"] if math.isfinite(peak["center"]) else peak["found_near"] for peak in peaks]
    pairs = sorted(
        (abs(center - line.position), i, j)
        for i, line in enumerate(sought)
        for j, center in enumerate(centers)
    )
    matched: dict[int, int] = {}
    for distance, i, j in pairs:
        # Phases may share a peak, but one peak is not evidence for two lines of the same phase.
        taken = any(peak == j and sought[k].phase == sought[i].phase for k, peak in matched.items())
        if distance <= sought[i].tolerance and i not in matched and not taken:
            matched[i] = j
    for j, peak in enumerate(peaks):
        own = [sought[i] for i in matched if matched[i] == j]
        peak["label"], peak["source"] = (
            _join_distinct(x.name for x in own),
            _join_distinct(x.source for x in own),
        )
    record["lines"] = [
        {**dataclasses.asdict(line), "found_at": centers[matched[i]] if i in matched else None}
        for i, line in enumerate(sought)
    ]
    for phase in dict.fromkeys(line.phase for line in sought):
        found = [i in matched for i, line in enumerate(sought) if line.phase == phase]
        if sum(found) > len(found) / 2:
            record["likely_phases"].append({"name": phase, "matched": sum(found), "expected": len(found)})
    if missing := [f"{line.name} ({line.position:g})" for i, line in enumerate(sought) if i not in matched]:
        record["warnings"].append(f"Expected lines are missing: {', '.join(missing)}.")


def scatter_warnings(records: Iterable[dict[str, Any]]) -> list[str]:
    """Every spectrum that shows a line counts as a repeat of it."""
    positions: dict[tuple[str, float, float, str], list[float]] = {}
    for record in records:
        for line in record.get("lines", ()):
            if line["found_at"] is not None:
                key = (line["name"], line["position"], line["tolerance"], record["technique"])
                positions.setdefault(key, []).append(line["found_at"])
    return [
        f"{name} scatters from {min(found):g} to {max(found):g} over {len(found)} spectra, "
        f"which is beyond its tolerance of {tolerance:g}."
        for (name, _, tolerance, _), found in positions.items()
        if max(found) - min(found) > tolerance
    ]


def _join_distinct(texts: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(texts))
