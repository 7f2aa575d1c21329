"""The windows below, on and above an edge, from a stack's mean spectrum."""

import dataclasses
import math

import numpy as np

from hyperspec.errors import require
from hyperspec.steps.edges.edge_names import Rise, spectrum_noise

HARD_FROM = 1500.0  # eV; above it, edges are steps whose position tells the oxidation state

BY_HAND = "Name the windows yourself, in the recipe that `hyperspec init txm` writes when given no stack."

_LEVEL = 0.04  # of the edge's height, within which the spectrum counts as pre-edge
_FEWEST_BELOW = 2
_TOP = 0.8  # of the edge's height, above which a point belongs to the strongest peak
_PEAKS = 0.25  # and above which it belongs to any peak
_PEAKS_REACH = {False: 10.0, True: 15.0}  # eV above the top of a soft and a hard edge: short of an L2 edge
_PRE_PEAK = 0.025  # of the edge's height
_PRE_PEAK_REACH = {False: 8.0, True: 20.0}  # eV below a soft and a hard edge
_HARD_POST = (30.0, 130.0)  # eV above the edge: past the white line, and before the background falls far
_COARSE = 20  # points
_SOFT_POST = 0.15  # of the points


@dataclasses.dataclass(frozen=True)
class EdgeWindows:
    """Slices of an ascending axis. `peak` is the strongest one, and `peaks` runs over all."""

    pre: slice
    peak: slice
    peaks: slice
    post: slice


def choose_windows(energy: np.ndarray, spectrum: np.ndarray, rise: Rise) -> EdgeWindows:
    floor = np.quantile(spectrum[: rise.onset + 1], 0.2)
    height = (spectrum - floor) / (spectrum[rise.top] - floor)
    # Back from the edge to its foot, and half as far again, since thick pixels leave the floor sooner.
    level = np.flatnonzero(height[: rise.onset + 1] < _LEVEL)
    stop = int(level[-1]) + 1 if level.size else 0
    foot_width = energy[rise.onset + 1] - energy[max(stop - 1, 0)]
    stop = max(int(np.searchsorted(energy, energy[max(stop - 1, 0)] - foot_width / 2, "right")), min(stop, 4))
    stop = _before_pre_peaks(energy, height, rise.onset, stop)
    earlier_edges = np.flatnonzero(height[:stop] > 3 * _LEVEL)
    start = int(earlier_edges[-1]) + 1 if earlier_edges.size else 0
    start = min(start, max(stop - 4, 0))
    require(
        stop - start >= _FEWEST_BELOW and rise.onset < energy.size - 4,
        f"the edge at {energy[rise.onset]:g} eV lies too near an end of the axis: the stack needs frames "
        f"below and above it. {BY_HAND}",
    )
    if energy[rise.onset] > HARD_FROM:
        first, last = np.searchsorted(energy, energy[rise.onset] + np.array(_HARD_POST))
    else:
        first, last = energy.size - math.ceil(_SOFT_POST * energy.size), energy.size
    fewest = 3 if energy.size > _COARSE else 2  # the third from the end may lie on a peak
    first = max(min(first, energy.size - fewest), rise.onset + 2)
    last = max(last, first + fewest)
    top = rise.onset + int(height[rise.onset : first].argmax())
    low = np.flatnonzero(height < _TOP * height[top])
    peak = slice(int(low[low < top].max(initial=stop - 1)) + 1, int(low[low > top].min(initial=first)))
    high = stop + np.flatnonzero(height[stop:first] > _PEAKS * height[top])
    high = high[energy[high] <= energy[top] + _PEAKS_REACH[bool(energy[top] > HARD_FROM)]]
    peaks = slice(int(high.min(initial=top)), int(high.max(initial=top)) + 1)
    post = slice(int(first), int(last))
    return EdgeWindows(slice(start, stop), slice(peak.start, min(peak.stop, first)), peaks, post)


def _before_pre_peaks(energy: np.ndarray, height: np.ndarray, onset: int, stop: int) -> int:
    """An earlier end for the pre-edge window, if it holds a small peak that belongs to the edge."""
    reach = _PRE_PEAK_REACH[bool(energy[onset] > HARD_FROM)]
    first = max(int(np.searchsorted(energy, energy[onset] - reach)) - 1, 0)
    near = height[first:stop]
    rising = np.flatnonzero(near - np.minimum.accumulate(near) > _PRE_PEAK + 5 * spectrum_noise(height))
    if not rising.size:
        return stop
    return max(first + int(rising[0]) - 1, min(stop, _FEWEST_BELOW))  # the point before is on its foot


def as_window(energy: np.ndarray, points: slice) -> list[float]:
    """A pair of round numbers between which just these points lie."""
    chosen = np.arange(energy.size)[points]
    gaps = np.concatenate([[np.inf], np.diff(energy), [np.inf]])
    room = min(gaps[chosen[0]], gaps[chosen[-1] + 1], 4.0)
    decimals = int(np.clip(math.ceil(-math.log10(room / 4)), 0, 6))
    low, high = (round(float(energy[end]) * 10**decimals, 6) for end in (chosen[0], chosen[-1]))
    return [math.floor(low) / 10**decimals, math.ceil(high) / 10**decimals]
