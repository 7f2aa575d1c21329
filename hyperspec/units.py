"""One table of units: how files spell them, how they convert, and how they are printed."""

import math
import re
import unicodedata
from fractions import Fraction
from typing import NamedTuple


class _Unit(NamedTuple):
    kind: str
    size: Fraction
    """In a unit that is common to the kind. A fraction, so that the factor between two units is exact."""
    spellings: str
    """A pattern for the text in lower case."""


_ANGSTROM = r"a|å|aa|ang|[aå]ngstr(o|ö|oe)ms?"
_NANOMETRE = r"nm|nanomet(er|re)s?"
_MICROMETRE = r"[uμ]m|\\u00b5m|microns?|micromet(er|re)s?"  # ImageJ writes the micro sign as an escape
_CENTIMETRE = r"cm|centimet(er|re)s?"


def _inverse_of(length: str) -> str:
    return rf"(1 ?/ ?|(inverse|reciprocal|per).)({length})|({length}) ?(\^|\*\*)?[({{]?-1[)}}]?"


_UNITS = {
    "meV": _Unit("energy", Fraction("1e-3"), "mev"),
    "eV": _Unit("energy", Fraction(1), "ev|electron.?volts?"),
    "keV": _Unit("energy", Fraction("1e3"), "kev|kilo.?electron.?volts?"),
    "pm": _Unit("length", Fraction("1e-12"), "pm|picomet(er|re)s?"),
    "angstrom": _Unit("length", Fraction("1e-10"), _ANGSTROM),
    "nm": _Unit("length", Fraction("1e-9"), _NANOMETRE),
    "µm": _Unit("length", Fraction("1e-6"), _MICROMETRE),
    "mm": _Unit("length", Fraction("1e-3"), "mm|millimet(er|re)s?"),
    "cm": _Unit("length", Fraction("1e-2"), _CENTIMETRE),
    "m": _Unit("length", Fraction(1), "m|met(er|re)s?"),
    # Wavenumbers count waves and q counts radians, so no factor leads from one to the other.
    "1/cm": _Unit("wavenumber", Fraction(1), rf"(rel\. ?)?({_inverse_of(_CENTIMETRE)})"),
    "1/angstrom": _Unit("q", Fraction(10), _inverse_of(_ANGSTROM)),
    "1/nm": _Unit("q", Fraction(1), _inverse_of(_NANOMETRE)),
    "degree": _Unit("angle", Fraction(math.pi) / 180, r"deg\.?|degrees?|°"),
    "rad": _Unit("angle", Fraction(1), "rad|radians?"),
    "mrad": _Unit("angle", Fraction("1e-3"), "mrad|milliradians?"),
    "ns": _Unit("time", Fraction("1e-9"), "ns|nanoseconds?"),
    "µs": _Unit("time", Fraction("1e-6"), "[uμ]s|microseconds?"),
    "ms": _Unit("time", Fraction("1e-3"), "ms|msec|milliseconds?"),
    "s": _Unit("time", Fraction(1), "s|secs?|seconds?"),
    "min": _Unit("time", Fraction(60), "mins?|minutes?"),
    "h": _Unit("time", Fraction(3600), "h|hrs?|hours?"),
    "d": _Unit("time", Fraction(86400), "d|days?"),
}


def standard_name(text: str) -> str | None:
    """The name that datasets use for a unit, such as "1/cm" for "cm⁻¹". None for an unknown unit."""
    # NFKC turns superscripts into digits, and the micro and angstrom signs into their letters.
    spelling = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip()
    if spelling == "MeV":  # the one unit in use that differs from another by its case alone
        return None
    spelling = spelling.lower()
    return next((name for name, unit in _UNITS.items() if re.fullmatch(unit.spellings, spelling)), None)


def conversion_factor(have: str, want: str) -> float | None:
    """What to multiply by to turn values in the unit `have` into the unit `want`.

    Equal spellings give 1.0, known or not. Units of different kinds, and unknown units, give None.
    """
    if have.strip() == want.strip():
        return 1.0
    source, target = (_UNITS.get(standard_name(text) or "") for text in (have, want))
    if source is None or target is None or source.kind != target.kind:
        return None
    return float(source.size / target.size)


SECONDS = {
    "ns": 1e-9,
    **dict.fromkeys(("us", "µs"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
MICROMETRES = {
    "pm": 1e-6,
    "nm": 1e-3,
    **dict.fromkeys(("um", "µm", "\u03bcm", "\\u00B5m", "micron", "microns"), 1.0),
    "mm": 1e3,
    "cm": 1e4,
    "m": 1e6,
}
