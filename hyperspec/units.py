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
    spellings: list[str]
    """As `_spelling_key` gives them."""
    symbol: str | None = None
    """How a picture prints it, where that is not its name."""


def _metres(prefix: str) -> list[str]:
    return [prefix + word for word in ("meter", "meters", "metre", "metres")]


def _inverses(lengths: list[str]) -> list[str]:
    forms = ("1/{}", "{}-1", "inverse{}", "reciprocal{}", "per{}")
    return [form.format(length) for form in forms for length in lengths]


_ANGSTROM = ["a", "å", "aa", "ang", "angstrom", "angstroms", "angstroem", "ångström", "ångstrom"]
_NANOMETRE = ["nm", *_metres("nano")]
_MICROMETRE = ["um", r"\u00b5m", "micron", "microns", *_metres("micro")]  # ImageJ escapes the micro sign
_CENTIMETRE = ["cm", *_metres("centi")]

_UNITS = {
    "meV": _Unit("energy", Fraction("1e-3"), ["mev"]),
    "eV": _Unit("energy", Fraction(1), ["ev", "electronvolt", "electronvolts"]),
    "keV": _Unit("energy", Fraction("1e3"), ["kev", "kiloelectronvolt", "kiloelectronvolts"]),
    "pm": _Unit("length", Fraction("1e-12"), ["pm", *_metres("pico")]),
    "angstrom": _Unit("length", Fraction("1e-10"), _ANGSTROM),
    "nm": _Unit("length", Fraction("1e-9"), _NANOMETRE),
    "µm": _Unit("length", Fraction("1e-6"), _MICROMETRE, "µm"),
    "mm": _Unit("length", Fraction("1e-3"), ["mm", *_metres("milli")]),
    "cm": _Unit("length", Fraction("1e-2"), _CENTIMETRE),
    "m": _Unit("length", Fraction(1), ["m", *_metres("")]),
    # Wavenumbers count waves and q counts radians, so no factor leads from one to the other.
    "1/cm": _Unit("wavenumber", Fraction(1), [*_inverses(_CENTIMETRE), "rel1/cm", "relcm-1"], "cm⁻¹"),
    "1/angstrom": _Unit("q", Fraction(10), _inverses(_ANGSTROM), "Å⁻¹"),
    "1/nm": _Unit("q", Fraction(1), _inverses(_NANOMETRE), "nm⁻¹"),
    "degree": _Unit("angle", Fraction(math.pi) / 180, ["deg", "degree", "degrees", "°"], "°"),
    "rad": _Unit("angle", Fraction(1), ["rad", "radian", "radians"]),
    "mrad": _Unit("angle", Fraction("1e-3"), ["mrad", "milliradian", "milliradians"]),
    "ns": _Unit("time", Fraction("1e-9"), ["ns", "nanosecond", "nanoseconds"]),
    "µs": _Unit("time", Fraction("1e-6"), ["us", "microsecond", "microseconds"]),
    "ms": _Unit("time", Fraction("1e-3"), ["ms", "msec", "millisecond", "milliseconds"]),
    "s": _Unit("time", Fraction(1), ["s", "sec", "secs", "second", "seconds"]),
    "min": _Unit("time", Fraction(60), ["min", "mins", "minute", "minutes"]),
    "h": _Unit("time", Fraction(3600), ["h", "hr", "hrs", "hour", "hours"]),
    "d": _Unit("time", Fraction(86400), ["d", "day", "days"]),
}
_NAMES = {spelling: name for name, unit in _UNITS.items() for spelling in unit.spellings}
# Megaelectronvolts and molarities differ from units of the table by their case alone.
_LOOKALIKE = re.compile("MeV|[munp]?M")

SECONDS = {
    spelling: float(unit.size)
    for name, unit in _UNITS.items()
    if unit.kind == "time"
    for spelling in (name, *unit.spellings)
}
"""The length of each unit of time, by its spellings in lower case."""


def standard_name(text: str) -> str | None:
    """The name that datasets use for a unit, such as "1/cm" for "cm⁻¹". None for an unknown unit."""
    return _NAMES.get(_spelling_key(text))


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


def printed_units(text: str) -> str:
    """Units as a picture shows them, such as "Å⁻¹" for "1/angstrom". Empty for a pure number."""
    if text == "1":
        return ""
    if " 1/cm" in text:  # a product, such as the area of a band in "counts 1/cm"
        return text.replace(" 1/cm", " cm⁻¹")
    unit = _UNITS.get(standard_name(text) or "")
    return unit.symbol if unit and unit.symbol else text


def _spelling_key(text: str) -> str:
    """The text in lower case, without the spaces, points, carets and brackets that spellings differ in."""
    # NFKC turns superscripts into digits, and the micro and angstrom signs into letters.
    key = unicodedata.normalize("NFKC", text)
    key = key.replace("\N{MINUS SIGN}", "-").replace("\N{GREEK SMALL LETTER MU}", "u")
    key = re.sub(r"[\s._^*(){}]|-(?!1)", "", key)
    return key if _LOOKALIKE.fullmatch(key) else key.lower()
