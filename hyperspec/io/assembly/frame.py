"""One stored image, and what its file says about it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Frame:
    """One stored image. `load` is picklable and holds no open file; None means unknown."""

    load: Callable[[], np.ndarray]
    path: Path
    shape: tuple[int, int]
    dtype: str
    energy: float | None = None
    exposure: float | None = None
    current: float | None = None
    angle: float | None = None
    pixel_size: float | None = None
    embedded_flat: "Frame | None" = None
    pixel_height: float | None = None
    """In µm, where pixels are not square. `pixel_size` is then their width."""
    energy_lacks_units: bool = False
    """Whether `energy` is the file's bare number, which may be in keV. Otherwise it is in eV."""
    takes_energy_from_name: bool = False
    asked_energy: float | None = None
    """What the monochromator was set to, where `energy` is what its encoder read."""
    position: tuple[float, float] | None = None
    """The stage's y and x, in µm."""
    taken: float | None = None
    """When it was recorded, in seconds from any fixed moment."""


def values_if_all_known(frames: Sequence[Frame], name: str) -> np.ndarray | None:
    values = [getattr(frame, name) for frame in frames]
    return None if None in values else np.array(values, dtype=np.float64)


def cluster_values(values: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The ascending centres of groups no wider than `width`, and the group of each value."""
    labels = np.empty(values.size, dtype=int)
    starts: list[float] = []
    for index in np.argsort(values):
        if not starts or values[index] - starts[-1] > width:
            starts.append(values[index])
        labels[index] = len(starts) - 1
    offsets = values - np.array(starts)[labels]  # so that equal values keep every digit
    return starts + np.bincount(labels, offsets) / np.bincount(labels), labels
