"""The energy of each frame in eV: from the user's list, from its file, or from its name."""

import collections
import re
from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np

from hyperspec.errors import require, warn
from hyperspec.io.assembly.energies import guess_energy_units, is_x_ray, to_electronvolts
from hyperspec.io.assembly.flats import close_energies
from hyperspec.io.assembly.frame import Frame, values_if_all_known
from hyperspec.io.assembly.labels import is_tilted
from hyperspec.io.assembly.stack_names import energies_in_names

_MOST_UNCOUNTED_REPEATS = 4
_JITTER_OF_A_STEP = 0.25
_COUNTED_REPEAT = re.compile(r"\dof\d")
# What the frames of one stack may have in common.
_STACK_KEYS: tuple[Callable[[Frame], Hashable], ...] = (
    lambda frame: frame.path,
    lambda frame: frame.path.parent,
    lambda frame: (frame.path.parent, re.sub(r"\d+(?=\D*$)", "", frame.path.stem)),
)


def with_named_energies(frames: list[Frame]) -> list[Frame]:
    named = energies_in_names([frame.path for frame in frames if frame.takes_energy_from_name])
    return [replace(f, energy=named.get(f.path)) if f.takes_energy_from_name else f for f in frames]


def has_implausible_names(sample: list[Frame]) -> bool:
    """Whether frames would be averaged by a number in their names that is hardly their energy. It warns."""
    energies, angles = values_if_all_known(sample, "energy"), values_if_all_known(sample, "angle")
    if energies is None or not all(frame.takes_energy_from_name for frame in sample):
        return False
    if angles is not None and is_tilted(angles):
        return False
    count, name = np.unique(energies).size, sample[0].path.name
    many = len(sample) > _MOST_UNCOUNTED_REPEATS or len({frame.path for frame in sample}) < len(sample)
    if count < len(sample) and not is_x_ray(energies):
        doubt = f"energies of {energies.min():g} to {energies.max():g} eV, which no X-ray microscope has"
    elif count == 1 and many and not _COUNTED_REPEAT.search(name):
        doubt = f"all {len(sample)} frames {energies[0]:g} eV, which may be the edge or the start of the scan"
    else:
        return False
    warn(
        f"Names such as {name} give {doubt}. The frames are kept apart, without energies. Give energies=, "
        "or one_stack=True if the names are right."
    )
    return True


def with_listed_energies(frames: list[Frame], energies: np.ndarray, role: str) -> list[Frame]:
    """The list has an energy for each frame, or for each frame of one stack among several."""
    listed = _for_each_frame(frames, energies)
    # The list is the sample's. It serves flats only if they are as many and have no energies of their own.
    if role != "sample" and (listed is None or values_if_all_known(frames, "energy") is not None):
        return frames
    require(
        listed is not None,
        f"There are {energies.size} energies for {len(frames)} frames. "
        "Give one for each frame, in file order.",
    )
    return [
        replace(frame, energy=energy, energy_lacks_units=False, asked_energy=None)
        for frame, energy in zip(frames, listed or [], strict=True)
    ]


def _for_each_frame(frames: list[Frame], energies: np.ndarray) -> list[float] | None:
    if energies.size == len(frames):
        return list(energies.tolist())
    for key in _STACK_KEYS if energies.size > 1 else ():
        stacks = list(map(key, frames))
        if set(collections.Counter(stacks).values()) == {energies.size}:
            left = {stack: iter(energies.tolist()) for stack in stacks}
            return [next(left[stack]) for stack in stacks]
    return None


def in_electronvolts(frames: list[Frame], axis_units: str | None) -> list[Frame]:
    bare = np.array([frame.energy for frame in frames if frame.energy_lacks_units])
    if not bare.size:
        return frames
    converted = iter(to_electronvolts(bare, axis_units or guess_energy_units(bare, "stack")).tolist())
    return [
        replace(frame, energy=next(converted), energy_lacks_units=False)
        if frame.energy_lacks_units
        else frame
        for frame in frames
    ]


def merge_near_energies(energies: np.ndarray) -> np.ndarray:
    """A rising label for each ascending energy, shared by those that are one setting of the monochromator.

    They lie close together, and far from all others. The fine steps across an edge do not.
    """
    slack = close_energies(energies)
    runs = np.split(np.arange(energies.size), np.flatnonzero(np.diff(energies) > slack[1:]) + 1)
    gaps = np.diff(energies, prepend=-np.inf, append=np.inf)
    labels = np.arange(energies.size)
    for run in runs:
        room = min(gaps[run[0]], gaps[run[-1] + 1])
        if np.ptp(energies[run]) <= min(slack[run[0]], _JITTER_OF_A_STEP * room):
            labels[run] = run[0]
    return labels


def without_encoder_noise(frames: list[Frame]) -> list[Frame]:
    """Frames that were asked for at one energy get the mean of the encoder's readings, and stay repeats."""
    readings = collections.defaultdict(list)
    for frame in frames:
        if frame.asked_energy is not None and frame.energy is not None:
            readings[frame.asked_energy].append(frame.energy)
    means: dict[float | None, float] = {
        asked: float(np.mean(read))
        for asked, read in readings.items()
        if 0 < np.ptp(read) <= close_energies(np.array(read[0]))
    }
    return [replace(f, energy=means[f.asked_energy]) if f.asked_energy in means else f for f in frames]
