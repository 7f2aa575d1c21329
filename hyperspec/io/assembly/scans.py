"""Sort the frames of a raw folder into scans. Only frames of one scan can be repeats of each other."""

import collections
import functools
import itertools
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hyperspec.errors import warn
from hyperspec.io.assembly.frame import Frame, values_if_all_known
from hyperspec.io.assembly.series import group_by_place
from hyperspec.io.assembly.stack_names import FIELD_WORDS, most_alike, shared_name, without_energy

_LONGEST_PAUSE = 3600  # seconds between two frames of one scan
_BLURRING_MOVE = 1.0  # µm between repeats; real stages that stand still read within 0.1
_ROUNDING_IN_NAMES = 1.0  # eV
_MOST_ANGLES_OF_A_FIELD = 2  # more make a tilt series
_STATE_WORDS = (*FIELD_WORDS, "soc", "state", "cycle", "scan", "run", "time", "t", "step")
_REPEAT_WORDS = ("ev", "rep", "repeat", "r", "n", "img", "image", "frame", "f", "exp", "shot")
_WORD_OR_NUMBER = re.compile(r"(?P<word>[^\W\d_]+)|\d+(?:\.\d+)?")

_Slot = tuple[int, int]
"""A number's place in a name: after how many words, and after how many numbers since the last word."""


@dataclass(frozen=True)
class Scan:
    """One pass through the energies at one place, with its frames in file order."""

    name: str
    frames: list[Frame]

    @functools.cached_property
    def energies(self) -> tuple[float, ...]:
        return tuple(sorted({frame.energy for frame in self.frames if frame.energy is not None}))

    @functools.cached_property
    def started(self) -> float | None:
        times = values_if_all_known(self.frames, "taken")
        return None if times is None else float(times.min())


@dataclass(frozen=True)
class _Entry:
    index: int
    frame: Frame
    name: str
    setting: int
    """Equal for frames at one energy and angle."""
    words: tuple[str, ...]
    numbers: dict[_Slot, float]
    glued: frozenset[_Slot]
    """The numbers that follow a word with nothing between, as in "soc02"."""


def split_into_scans(
    frames: Sequence[Frame], settings: Sequence[int], names: Mapping[Path, str], *, are_flats: bool = False
) -> list[Scan]:
    """The scans among these frames, told apart by stage position, name and order of recording.

    `settings` are equal for frames at one energy and angle. Flats may be taken at any empty place.
    """
    entries = [_entry(k, frame, names[frame.path], settings[k]) for k, frame in enumerate(frames)]
    groups = []
    for field in [entries] if are_flats else _by_place(entries):
        named = _by_name(field)
        if not are_flats:
            named = _with_retakes(named)
        passes = [one for group in named for one in _by_pass(group, are_flats)]
        groups += [list(itertools.chain(*passes))] if _are_parts_of_one(passes) else passes
    groups = [sorted(group, key=lambda entry: entry.index) for group in groups]
    if not are_flats:
        _warn_of_moves(groups)
    return [Scan(shared_name([e.name for e in group]), [e.frame for e in group]) for group in groups]


def flats_of(scan: Scan, scans: Sequence[Scan], flat_scans: Sequence[Scan]) -> list[Frame]:
    """A scan's own flats: those named most like it, and among them those taken with it."""
    chosen = [flat_scans[k] for k in most_alike(scan.name, [flats.name for flats in flat_scans])]
    if len(scans) > 1 and len(chosen) > 1:
        namesakes = [other for other in scans if other.name == scan.name]
        starts = [flats.started for flats in chosen if flats.started is not None]
        if len(namesakes) == len(chosen):
            chosen = [flats for flats, other in zip(chosen, namesakes, strict=True) if other is scan]
        elif scan.started is not None and len(starts) == len(chosen):
            chosen = [chosen[np.abs(np.array(starts) - scan.started).argmin()]]
    return [frame for flats in chosen for frame in flats.frames]


def _entry(index: int, frame: Frame, name: str, setting: int) -> _Entry:
    name = without_energy(name, frame.energy)
    words: list[str] = []
    numbers, glued, count = {}, set(), 0
    for match in _WORD_OR_NUMBER.finditer(name):
        if match["word"]:
            words.append(match["word"].lower())
            count = 0
            continue
        numbers[len(words), count] = float(match[0])
        if name[: match.start()][-1:].isalpha():
            glued.add((len(words), count))
        count += 1
    return _Entry(index, frame, name, setting, tuple(words), numbers, frozenset(glued))


def _grouped(entries: Iterable[_Entry], key: Callable[[_Entry], Hashable]) -> list[list[_Entry]]:
    groups = collections.defaultdict(list)
    for entry in entries:
        groups[key(entry)].append(entry)
    return list(groups.values())


def _settings(entries: Iterable[_Entry]) -> set[int]:
    return {entry.setting for entry in entries}


def _values(entries: Sequence[_Entry], name: str) -> np.ndarray | None:
    return values_if_all_known([entry.frame for entry in entries], name)


def _by_place(entries: list[_Entry]) -> list[list[_Entry]]:
    positions, first = _values(entries, "position"), entries[0].frame
    if positions is None:
        return [entries]
    places = group_by_place(positions, first.pixel_size and first.pixel_size * min(first.shape))
    fields = _grouped(entries, lambda entry: places[entry.index])
    # Within one file or one tilt series, the stage may follow the sample.
    tilted = len({round(entry.frame.angle or 0) for entry in entries}) > _MOST_ANGLES_OF_A_FIELD
    follows = tilted or len({entry.frame.path for entry in entries}) == 1
    return [entries] if follows and not _overlap(fields) else fields


def _overlap(groups: Sequence[Sequence[_Entry]]) -> bool:
    settings = [_settings(group) for group in groups]
    return sum(map(len, settings)) > len(set.union(*settings))


def _by_name(entries: list[_Entry]) -> list[list[_Entry]]:
    files = _grouped(entries, lambda entry: entry.frame.path)
    groups = [file for file in files if len(_settings(file)) > 1]  # each is a scan of its own
    singles = [entry for file in files if len(_settings(file)) == 1 for entry in file]
    for alike in _grouped(singles, lambda entry: entry.words):
        slots = [slot for slot in _varying_slots(alike) if not _counts_frames(alike, slot)]
        groups += _by_numbers(alike, [*slots, *_state_slots(alike)])
    return sorted(groups, key=lambda group: group[0].index)


def _by_numbers(entries: list[_Entry], slots: list[_Slot]) -> list[list[_Entry]]:
    return _grouped(entries, lambda entry: tuple(entry.numbers.get(slot) for slot in slots))


def _slots(entries: list[_Entry]) -> list[_Slot]:
    """The places of the numbers in these names, but for that of the energy."""

    def is_energy(entry: _Entry, slot: _Slot) -> bool:
        return abs(entry.numbers.get(slot, np.inf) - (entry.frame.energy or 0)) < _ROUNDING_IN_NAMES

    slots = sorted({slot for entry in entries for slot in entry.numbers})
    return [slot for slot in slots if not all(is_energy(entry, slot) for entry in entries)]


def _varying_slots(entries: list[_Entry]) -> list[_Slot]:
    """The numbers in which the names of frames at one energy differ."""
    count = len(_settings(entries))
    return [
        slot for slot in _slots(entries) if len({(e.setting, e.numbers.get(slot)) for e in entries}) > count
    ]


def _state_slots(entries: list[_Entry]) -> list[_Slot]:
    """The numbers that name a state, such as "soc02", even where no two states share an energy."""
    named = [slot for slot in _slots(entries) if _word_before(entries, slot) in _STATE_WORDS]
    return [
        slot for slot in named if all(len(_settings(group)) > 1 for group in _by_numbers(entries, [slot]))
    ]


def _word_before(entries: list[_Entry], slot: _Slot) -> str:
    after, place = slot
    return entries[0].words[after - 1] if after and not place else ""


def _is_serial(entries: list[_Entry], slot: _Slot) -> bool:
    """Whether a number runs on through the energies, so that each file has its own."""
    numbers = {entry.numbers.get(slot) for entry in entries}
    files = {entry.frame.path for entry in entries}
    return None not in numbers and len(numbers) == len(files) and len(_settings(entries)) > 1


def _counts_frames(entries: list[_Entry], slot: _Slot) -> bool:
    """Whether a number counts exposures, rather than naming a state or a field."""
    word, following = _word_before(entries, slot), entries[0].words[slot[0] :]
    if _is_serial(entries, slot) or following[:1] == ("of",):
        return True
    if word in _STATE_WORDS or (any(slot in entry.glued for entry in entries) and word not in _REPEAT_WORDS):
        return False
    return _is_last(entries, slot) or _take_turns(_by_numbers(entries, [slot]))


def _take_turns(groups: list[list[_Entry]]) -> bool:
    """Whether the dates show that the groups were recorded in turn at each energy, as repeats are."""
    times = [dates for group in groups if (dates := _values(group, "taken")) is not None]
    return len(times) == len(groups) and max(map(np.min, times)) < min(map(np.max, times))


def _is_last(entries: list[_Entry], slot: _Slot) -> bool:
    """Whether a number ends the names."""
    return slot[0] == len(entries[0].words) and slot == max(own for e in entries for own in e.numbers)


def _dates(entries: Sequence[_Entry]) -> np.ndarray | None:
    times = _values(entries, "taken")
    return times if times is not None and np.ptp(times) > 0 else None


def _with_retakes(groups: list[list[_Entry]]) -> list[list[_Entry]]:
    """One frame "s2" beside a whole scan "s" is a second take of that frame."""
    if len(groups) != 2:
        return groups
    lone, scan = sorted(groups, key=len)
    name, scan_name = shared_name([lone[0].name]), shared_name([entry.name for entry in scan])
    if _settings(lone) < _settings(scan) and len(lone) == 1 and name.rstrip("0123456789") == scan_name:
        warn(f"{lone[0].frame.path.name} is averaged into the scan as a repeat. If it is none, leave it out.")
        return [scan + lone]
    return groups


def _in_recorded_order(entries: list[_Entry]) -> list[_Entry] | None:
    if _dates(entries) is not None:
        return sorted(entries, key=lambda entry: entry.frame.taken or 0)
    if len({entry.frame.path for entry in entries}) == 1:
        return entries
    serial = [slot for slot in _varying_slots(entries) if _is_serial(entries, slot)]
    return sorted(entries, key=lambda entry: entry.numbers[serial[0]]) if serial else None


def _by_pass(entries: list[_Entry], are_flats: bool) -> list[list[_Entry]]:
    """A new pass starts where an energy comes up again, after another one or after a long pause."""
    ordered = _in_recorded_order(entries)
    if ordered is None:
        return [entries]
    passes, seen = [ordered[:1]], {ordered[0].setting}
    for before, entry in itertools.pairwise(ordered):
        pause = (entry.frame.taken or 0) - (before.frame.taken or 0)
        if entry.setting in seen and (entry.setting != before.setting or pause > _LONGEST_PAUSE):
            passes.append([])
            seen = set()
        passes[-1].append(entry)
        seen.add(entry.setting)
    orders = [list(dict.fromkeys(entry.setting for entry in one)) for one in passes]
    if all(set(order) == set(orders[0]) for order in orders):
        return passes
    if are_flats:
        return [entries]
    last = passes[-1][0].frame.path.name
    if all(order == orders[0] for order in orders[:-1]) and orders[-1] == orders[0][: len(orders[-1])]:
        warn(
            f"Left out a last pass that stops after {len(orders[-1])} of {len(orders[0])} energies, from "
            f"{last} on. To average all passes, open the files with one_stack=True."
        )
        return passes[:-1]
    warn(
        f"The scan comes back to earlier energies, as in {last}, and those frames are averaged as repeats. "
        "If the sample changed meanwhile, open each pass by itself. Otherwise confirm with one_stack=True."
    )
    return [entries]


def _are_parts_of_one(groups: Sequence[Sequence[_Entry]]) -> bool:
    """Whether differently named frames make up one scan: each a range of its own, with no long pause."""
    times = _values(list(itertools.chain(*groups)), "taken")
    paused = times is not None and np.diff(np.sort(times)).max(initial=0) > _LONGEST_PAUSE
    ranges = sorted((min(settings), max(settings)) for settings in map(_settings, groups))
    return not paused and all(low[1] < high[0] for low, high in itertools.pairwise(ranges))


def _warn_of_moves(groups: Sequence[Sequence[_Entry]]) -> None:
    for repeats in (repeats for group in groups for repeats in _grouped(group, lambda entry: entry.setting)):
        positions = _values(repeats, "position")
        if positions is not None and (move := np.ptp(positions, axis=0).max()) > _BLURRING_MOVE:
            warn(
                f"The stage moved by {move:.3g} µm between repeats such as {repeats[0].frame.path.name}, so "
                "their mean is blurred. Open one position with a pattern, or confirm with one_stack=True."
            )
            return
