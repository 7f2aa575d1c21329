"""Check the user's list of peaks, and turn it into the solver's arrays."""

import graphlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hyperspec.curves.shapes import PARAMETERS, SHAPES, area, shape_code
from hyperspec.errors import HyperspecError, require, suggest
from hyperspec.kernels.peak_normal import Problem
from hyperspec.kernels.peak_shapes import ETA, EXPONENTIAL, HWHM, LINEAR, SLOTS, TAIL_BELOW
from hyperspec.model import axis_values, describe_axis, spectral_dim
from hyperspec.steps.common.named_tables import tables_by_name

Bounds = tuple[float, float]
_ANY, _ZERO = (-math.inf, math.inf), (0.0, 0.0)


class _Tie(NamedTuple):
    source: int
    ratio: float
    offset: float
    by_area: bool


_UNTIED = _Tie(0, 0.0, 0.0, False)


def peak_labels(peaks: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """The shape of each peak, by name."""
    labels = {}
    for name, peak in tables_by_name(peaks, "peak", separator="_").items():
        shape = peak.get("shape", "lorentzian")
        require(shape in SHAPES, f"Peak {name!r} has the unknown shape {shape!r}. {suggest(shape, SHAPES)}")
        known = ("name", "shape", "area", *PARAMETERS[:ETA], *SHAPES[shape][1])
        for key in peak:
            require(key in known, f"Peak {name!r}, a {shape}, has no {key!r}. {suggest(key, known)}")
        require("center" in peak, f"Peak {name!r} needs a center: a window, a number or a tie.")
        require(
            "area" not in peak or "height" not in peak,
            f"Peak {name!r}: a tied area stands in place of height. Leave one of them out.",
        )
        labels[name] = shape
    return labels


def build_problem(
    ds: xr.Dataset,
    peaks: Sequence[Mapping[str, Any]],
    background: str,
    offset: float | Bounds | None,
    origin: float | None,
) -> Problem:
    """Everything that the solver needs to know of the model. Refuses one that cannot be fitted."""
    labels, axis = peak_labels(peaks), np.unique(axis_values(ds))
    names = list(labels)
    require(axis.size > 1, f"There are too few points to fit {names[0]!r}: {describe_axis(ds)}.")
    bounds: list[Bounds] = []
    ties: dict[int, _Tie] = {}
    for name, peak in zip(names, peaks, strict=True):
        defaults: dict[str, float | Bounds] = {
            "height": (0, math.inf),
            "hwhm": (np.median(np.diff(axis)) / 2, np.ptp(axis) / 2),
        }
        defaults |= {key: extra.default for key, extra in SHAPES[labels[name]][1].items()}
        for parameter in PARAMETERS:
            key = "area" if parameter == "height" and "area" in peak else parameter
            given, where = peak.get(key, defaults.get(key, 0)), f"Peak {name!r}: {key}"
            if isinstance(given, Mapping):
                ties[len(bounds)] = _read_tie(given, key, where, labels, labels[name])
                bounds.append((1, 1))  # a placeholder: the tie overwrites it
            else:
                bounds.append(_bounds(given, where))
                _check_range(ds, bounds[-1], key, labels[name], where)
    require(offset is None or background != "none", "offset needs a background other than 'none'.")
    bounds.append(_ZERO if background == "none" else _ANY if offset is None else _bounds(offset, "offset"))
    bounds.append(_ANY if background in ("linear", "exponential") else _ZERO)
    lower, upper = np.array(bounds, float).T.copy()
    widths = lower[HWHM::SLOTS]
    # The shapes divide by their width.
    widths[widths == 0] = 1e-3 * np.minimum(np.diff(axis).min(), upper[HWHM::SLOTS][widths == 0])
    free = np.flatnonzero(lower < upper)
    require(
        free.size < axis.size,
        f"The model of {', '.join(map(repr, names))} has {free.size} free parameters and needs more points "
        f"than that: {describe_axis(ds)}. Widen the range, or fix or tie parameters.",
    )
    shapes = np.array([shape_code(shape, spectral_dim(ds)) for shape in labels.values()], np.int64)
    order = _tie_order(ties, names)
    for slot in order:
        tie = ties[slot]
        if tie.by_area:
            ties[slot] = tie._replace(ratio=tie.ratio * _area_factor(slot, ties, shapes, bounds, names))
        elif slot % SLOTS:
            key, name = PARAMETERS[slot % SLOTS], names[slot // SLOTS]
            low, high = (tie.ratio * end + tie.offset for end in bounds[tie.source])
            bounds[slot] = lower[slot], upper[slot] = low, high  # the start looks for the peak there
            _check_range(ds, bounds[slot], key, labels[name], f"Peak {name!r}: the tied {key}")
    source, ratio, shift, by_area = zip(*(ties.get(i, _UNTIED) for i in range(lower.size)), strict=True)
    curved = background == "exponential"
    if origin is None:
        origin = axis[0] if curved else (axis[0] + axis[-1]) / 2
    require(math.isfinite(origin), "background_origin must be a finite axis position.")
    return Problem(
        shapes,
        EXPONENTIAL if curved else LINEAR,
        float(origin),
        lower,
        upper,
        free,
        np.array(order, np.int64),
        np.array(source, np.int64),
        np.array(ratio, float),
        np.array(shift, float),
        np.array(by_area, bool),
    )


def _bounds(given: float | Bounds, where: str) -> Bounds:
    pair = given if isinstance(given, tuple) else (given, given)
    require(pair[0] != pair[1] or math.isfinite(pair[0]), f"{where} cannot be fixed at {pair[0]}.")
    require(pair[0] <= pair[1], f"{where} has bounds that cross, {given!r}. Give the lower one first.")
    return float(pair[0]), float(pair[1])


def _check_range(ds: xr.Dataset, bounds: Bounds, key: str, shape: str, where: str) -> None:
    low, high = bounds
    if key == "center":
        axis = axis_values(ds)
        require(
            low <= axis.max() and high >= axis.min() and math.isfinite(high - low),
            f"{where} ({low:g}, {high:g}) lies outside the data: {describe_axis(ds)}. Move the window.",
        )
    elif key == "hwhm":
        require(low >= 0 and high > 0, f"{where} must be above zero, not ({low:g}, {high:g}).")
    elif key in SHAPES[shape][1]:
        least, most = SHAPES[shape][1][key].limits
        require(least <= low and high <= most, f"{where} must lie between {least:g} and {most:g}.")


def _read_tie(given: Mapping[str, Any], key: str, where: str, labels: dict[str, str], shape: str) -> _Tie:
    option = "offset" if key == "center" else "ratio"
    require(
        set(given) <= {"tie", option},
        f"{where} must be tied as {{'tie': <peak name>, {option!r}: <number>}}, not {dict(given)!r}.",
    )
    other, number = str(given["tie"]), given.get(option, 0 if key == "center" else 1)
    require(other in labels, f"{where} is tied to the unknown peak {other!r}. {suggest(other, labels)}")
    require(math.isfinite(number), f"{where} needs a finite {option}, not {number!r}.")
    require(key == "center" or number > 0, f"{where} needs a ratio above zero, not {number!r}.")
    require(
        key not in SHAPES[shape][1] or key in SHAPES[labels[other]][1],
        f"{where} is tied to {other!r}, a {labels[other]}, which has none. Give both the same shape.",
    )
    source = SLOTS * list(labels).index(other) + PARAMETERS.index("height" if key == "area" else key)
    return _Tie(source, 1, number, False) if key == "center" else _Tie(source, number, 0, key == "area")


def _tie_order(ties: dict[int, _Tie], names: list[str]) -> list[int]:
    needs = {
        slot: [tie.source, tie.source + HWHM, slot + HWHM] if tie.by_area else [tie.source]
        for slot, tie in ties.items()
    }
    try:
        return [slot for slot in graphlib.TopologicalSorter(needs).static_order() if slot in ties]
    except graphlib.CycleError as error:
        circle = " to ".join(repr(names[slot // SLOTS]) for slot in error.args[1])
        raise HyperspecError(
            f"The ties run in a circle, {circle}. Leave one of these peaks untied."
        ) from None


def _area_factor(
    slot: int, ties: dict[int, _Tie], shapes: np.ndarray, bounds: list[Bounds], names: list[str]
) -> float:
    """Area over height * hwhm of the source peak, divided by that of the tied one. It must be a constant."""

    def root(at: int) -> int:
        return root(ties[at].source) if at in ties and ties[at].ratio == 1 else at

    pair = (ties[slot].source, slot)
    etas, (their_shape, own_shape) = [root(at + ETA) for at in pair], (shapes[at // SLOTS] for at in pair)
    alike = their_shape == own_shape and etas[0] == etas[1]
    if alike and own_shape < TAIL_BELOW:
        return 1.0
    require(
        max(their_shape, own_shape) < TAIL_BELOW
        and all(at not in ties and bounds[at][0] == bounds[at][1] for at in etas),
        f"Peak {names[slot // SLOTS]!r}: an area tie needs eta fixed in both peaks or tied between them, and "
        "a shape with a finite area. For a Doniach-Sunjic line, tie height, hwhm and asymmetry.",
    )
    unit_peaks = np.zeros((2, SLOTS))
    unit_peaks[:, :ETA], unit_peaks[:, ETA] = 1, [bounds[at][0] for at in etas]
    return float(area(their_shape, unit_peaks[0], _ANY) / area(own_shape, unit_peaks[1], _ANY))
