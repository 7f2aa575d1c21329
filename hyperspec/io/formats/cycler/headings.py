"""What a log's column holds, by its heading."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

from hyperspec.errors import require, suggest
from hyperspec.units import SECONDS

VOLTS = {"v": 1.0, "volt": 1.0, "volts": 1.0, "mv": 1e-3, "uv": 1e-6}
AMPERES = {"a": "A", "amp": "A", "amps": "A", "ma": "mA", "ua": "µA", "na": "nA"}
DEGREES = {
    "c": "degC",
    "degc": "degC",
    "celsius": "degC",
    "k": "K",
    "kelvin": "K",
    "f": "degF",
    "degf": "degF",
}

# Names without spaces or punctuation, the best first.
_NAMES = {
    "time": (
        r"(test|total|cumulative|elapsed|run)time|timeelapsed|elapsed",
        r"time|zeit|seconds|minutes|hours",
    ),
    "step_time": (r"(step|relative)time",),
    "date": (r"datetime|dateandtime|timestamp|(absolute|real|system|dpt?)time|unixtime|epoch", r"date|datum"),
    "voltage": (
        r"voltage|ewe|ecell|(cell|battery)(voltage|potential)",
        r"(we1?)?potential|vol|volts?|spannung|eweece",
    ),
    "current": (r"current|cur|amps|strom|(we1?|cell)current",),
    "temperature": (r"temp(erature?)?", r"(aux|cell|sample)temp(erature)?\d*"),
    "cycle": (r"cycle(index|number|id)?",),
    "step": (r"step(index|id)?|ns",),
}
# A letter names a quantity only together with fitting units.
_LETTERS: dict[str, tuple[str, Mapping[str, object]]] = {
    "time": ("t", SECONDS),
    "voltage": ("[euv]", VOLTS),
    "current": ("i", AMPERES),
    "temperature": ("t1?", {**DEGREES, "?": ""}),
}
_BRACKETED = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*(?:\([^()]*\))?)[)\]]")
_DATE_WITH_SLASH = re.compile(r"date\s*/\s*time")


@dataclasses.dataclass(frozen=True)
class Column:
    """`exact` is False for a name such as "Time", which a cycler may also give to the time within a step."""

    index: int
    heading: str
    units: str
    exact: bool = True


def unit_key(units: str) -> str:
    """Units as the tables here spell them. "V vs. Li" is volts."""
    plain = (
        re.sub(r"(?i)[°º]|deg(rees?)?\.? +", "", units)
        .replace("℃", "c")
        .replace("µ", "u")
        .replace("\u03bc", "u")
    )
    return next(iter(plain.lower().split()), "")


def recognise_columns(headings: Sequence[str]) -> dict[str, Column]:
    """The best column for each quantity that the headings name."""
    parts = [_name_and_units(heading) for heading in headings]
    found: dict[str, Column] = {}
    for role, patterns in _NAMES.items():
        letter, known = _LETTERS.get(role, ("(?!)", {}))
        for rank, pattern in enumerate((*patterns, letter)):
            for index, (name, units) in enumerate(parts):
                if re.fullmatch(pattern, name) and (pattern != letter or unit_key(units) in known):
                    units = units or (name if name in SECONDS or name in ("volts", "amps") else "")
                    found.setdefault(role, Column(index, headings[index], units, exact=rank == 0))
    # A bare "t" or "V" names a column only beside a voltage or a time. A capital T is a temperature.
    letters = {"time": ("t",), "voltage": ("V", "U")}
    bare = {role: i for role, names in letters.items() for i, name in enumerate(headings) if name in names}
    if all(role in found or role in bare for role in letters):
        found = {role: Column(i, headings[i], "", exact=False) for role, i in bare.items()} | found
    return found


def find_named_columns(headings: Sequence[str], columns: Mapping[str, int | str]) -> dict[str, Column] | None:
    """The columns that the user names, or None if these headings lack one."""
    found = {}
    for role, wanted in columns.items():
        require(role in _NAMES, f"columns has no use for {role!r}. {suggest(role, _NAMES)}")
        matches = [
            i for i, heading in enumerate(headings) if wanted == i or str(wanted).lower() == heading.lower()
        ]
        if not matches:
            return None
        found[role] = Column(matches[0], headings[matches[0]], _name_and_units(headings[matches[0]])[1])
    return found


def with_units(heading: str, units: str) -> str:
    """A heading joined to its cell in a row of units, unless it has units of its own."""
    units = units.strip("()[]")
    return f"{heading} ({units})" if units.strip("-") and not _name_and_units(heading)[1] else heading


def _name_and_units(heading: str) -> tuple[str, str]:
    heading = _DATE_WITH_SLASH.sub("datetime", heading.lower()) if "date" in heading.lower() else heading
    if len(heading) > 100:
        return "", ""
    if match := _BRACKETED.fullmatch(heading):
        name, units = match.groups()
    elif "/" in heading:
        name, _, units = heading.partition("/")
    else:
        match = re.fullmatch(r"(.+?)(?: in |[_ ,]+)([^_ ,]+)", heading)
        known = match and unit_key(match[2]) in {*SECONDS, *VOLTS, *AMPERES, *DEGREES}
        name, units = match.groups() if match and known else (heading, "")
    return re.sub(r"[\W_]", "", name.lower()), units.strip()
