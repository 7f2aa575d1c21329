"""What the names of a stack's files say: energies, flats and darks, fields of view."""

import collections
import difflib
import functools
import operator
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hyperspec.errors import warn
from hyperspec.io.assembly.energies import is_x_ray, to_electronvolts

FIELD_WORDS = ("fov", "pos", "position", "field", "roi", "region", "tile", "spot", "site")

# `whole` may be the energy's whole part, as in 8353_0eV, or just another number, as in scan_12_530eV.
_ENERGY = re.compile(
    r"(?:(?<![a-z\d.])(?P<whole>\d{1,5})(?P<mark>[_,])(?=\d+[_ -]?k?ev))?"
    r"(?P<number>\d+(?:[.p]\d+)?)[_ -]?(?P<units>k?ev)(?![a-z])",
    re.IGNORECASE,
)
_MOST_DECIMALS_IN_EV = 2
_FIELD = re.compile(rf"(?<![a-z])(?:{'|'.join(FIELD_WORDS)})[_ -]?(\d+)", re.IGNORECASE)
_DARK = re.compile(r"(?<![a-z])dark(?:s|field)?(?![a-z])", re.IGNORECASE)
# The surest comes first: "ref" also names reference compounds.
_FLATS = (
    re.compile(r"(?<![a-z])flat(?:s|field)?(?![a-z])", re.IGNORECASE),
    re.compile(r"(?<![a-z\d])ff\d*(?![a-z\d])", re.IGNORECASE),
    re.compile(r"(?<![a-z\d])(?:i0|bkg|background|blank|white(?![_ -]?line))(?![a-z\d])", re.IGNORECASE),
    re.compile(r"(?:^|/)ref(?:s|field)?(?![a-z])", re.IGNORECASE),
    re.compile(r"(?<![a-z])ref(?:s|field)?(?![a-z])", re.IGNORECASE),
)


def short_names(paths: Sequence[Path]) -> dict[Path, str]:
    """Each file's name without its suffix, after those of its folders that not all files share."""
    paths = list(dict.fromkeys(paths))
    shared = len(Path(os.path.commonpath(list({path.parent for path in paths}))).parts)
    return {path: "/".join([*path.parts[shared:-1], path.stem]) for path in paths}


def energies_in_names(paths: Sequence[Path]) -> dict[Path, float]:
    """The last number before "eV" or "keV" in each name that has one, in eV.

    All names together decide whether an underscore or comma in front of it is a decimal mark.
    """
    found = {path: matches[-1] for path in paths if (matches := list(_ENERGY.finditer(path.name)))}
    matches = list(found.values())
    return dict(zip(found, _read_energies(matches, _has_decimal_marks(matches)).tolist(), strict=True))


def _read_energies(matches: Sequence[re.Match[str]], with_marks: bool) -> np.ndarray:
    energies = []
    for match in matches:
        number = match["number"].lower().replace("p", ".")
        if with_marks and match["whole"]:
            number = f"{match['whole']}.{number}"
        energies.append(float(to_electronvolts(np.array(float(number)), match["units"])))
    return np.array(energies)


def _has_decimal_marks(matches: Sequence[re.Match[str]]) -> bool:
    marked = [match for match in matches if match["whole"] and not _DARK.search(match.string)]
    plain, joined = _read_energies(marked, False), _read_energies(marked, True)
    if not marked or not is_x_ray(joined):
        return False
    if not is_x_ray(plain):
        return True
    wholes, numbers = {match["whole"] for match in marked}, {match["number"] for match in marked}
    in_kev = marked[0]["units"].lower() == "kev"
    if not in_kev and max(map(len, numbers)) > _MOST_DECIMALS_IN_EV:
        return False
    if all(match["mark"] == "," for match in marked):
        return True
    # No scan goes in steps of whole keV, and none stays within one eV.
    has_marks = len(numbers) > 2 if in_kev else len(wholes) > 1 or len(numbers) == 1
    taken, other = (joined, plain) if has_marks else (plain, joined)
    warn(
        f"{marked[0].string} is taken to be at {taken[0]:g} eV, but its name could also mean "
        f"{other[0]:g} eV. Give energies= if that is wrong."
    )
    return has_marks


def without_energy(name: str, energy: float | None) -> str:
    """The name with a bare "eV" in place of its energy."""

    def blank(match: re.Match[str]) -> str:
        if not match["whole"] or energy is None:
            return f"{match['whole']}_eV" if match["whole"] else "_eV"
        plain, joined = (abs(_read_energies([match], marks)[0] - energy) for marks in (False, True))
        return "_eV" if joined < plain else f"{match['whole']}_eV"

    return _ENERGY.sub(blank, name)


def roles_in_names(names: Sequence[str], settings: Sequence[object]) -> list[str]:
    """Whether each image is of the "sample", a "flat" or a "dark". Equal `settings` mean equal energies.

    A word that all names hold is part of the sample's name. So is the less sure word for a flat, where
    images with a surer one were taken at the same energies.
    """
    is_dark = _holds_more_often(_DARK, names)
    others = [name for name, dark in zip(names, is_dark, strict=True) if not dark]
    scanned = len({setting for setting, dark in zip(settings, is_dark, strict=True) if dark}) > 1
    if scanned and all(any(word.search(name) for word in _FLATS) for name in others):
        is_dark = [False] * len(names)  # nothing else could be the sample
    roles = ["dark" if dark else "sample" for dark in is_dark]
    lit = [index for index, dark in enumerate(is_dark) if not dark]
    covered: set[object] = set()
    for word in _FLATS:
        holds = _holds_more_often(word, [names[index] for index in lit])
        marked = [index for index, held in zip(lit, holds, strict=True) if held and roles[index] == "sample"]
        own = {settings[index] for index in marked}
        if own & covered or len(marked) == roles.count("sample"):
            continue
        covered |= own
        for index in marked:
            roles[index] = "flat"
    return roles


def _holds_more_often(word: re.Pattern[str], names: Sequence[str]) -> list[bool]:
    counts = [len(word.findall(name)) for name in names]
    least = min(counts)
    return [count > least for count in counts]


def field_in_name(name: str) -> tuple[int, ...]:
    """The numbers after words such as "fov" and "pos"."""
    return tuple(map(int, _FIELD.findall(name)))


def shared_name(names: Sequence[str]) -> str:
    """The parts that all these names hold."""
    parts = [_parts(name) for name in dict.fromkeys(names)]
    if len(set(map(len, parts))) == 1:
        return "_".join(own[0] for own in zip(*parts, strict=True) if len(set(own)) == 1 and own[0] != "eV")
    shared = functools.reduce(operator.and_, map(collections.Counter, parts))
    kept = []
    for part in parts[0]:
        if shared[part] > 0 and part != "eV":
            kept.append(part)
            shared[part] -= 1
    return "_".join(kept)


def most_alike(name: str, others: Sequence[str]) -> list[int]:
    """The indices of the names that are most like this one."""
    matcher = difflib.SequenceMatcher(b=_parts(name.lower()))
    likeness = []
    for other in others:
        matcher.set_seq1(_parts(other.lower()))
        likeness.append(matcher.ratio())
    best = max(likeness)
    return [index for index, own in enumerate(likeness) if own == best]


def _parts(name: str) -> list[str]:
    return re.findall(r"[^_ /]+", name)
