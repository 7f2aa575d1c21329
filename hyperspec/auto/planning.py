"""Choose the recipe for one spectrum."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.auto.peak_choice import choose_fit, tallest_height
from hyperspec.auto.technique import has_dips
from hyperspec.errors import HyperspecWarning, require
from hyperspec.model import axis_values, spectral_dim, units_of
from hyperspec.pipeline.recipe import Recipe
from hyperspec.steps.peaks import find_peaks
from hyperspec.steps.xps.regions import is_survey, line_window

_RAYLEIGH = 50.0  # 1/cm
_WIDEST_XPS_LINE = 6.0  # eV
_SNR = 8.0
_WEAKEST = 0.005  # of the tallest peak. Smooth data would otherwise give hundreds of ripples
_POINTS_A_PEAK = 8
_STIFFER, _STIFFER_TRIALS = 10, 4


@dataclasses.dataclass
class Plan:
    """Steps with the dataset that they have made so far, and what the user should know of the choices."""

    ds: xr.Dataset
    steps: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)

    def add(self, use: str, **arguments: Any) -> None:
        self.steps.append({"use": use, **arguments})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HyperspecWarning)  # the run of the finished recipe gives them
            self.ds = Recipe(self.steps[-1:]).apply(self.ds)


def choose_steps(ds: xr.Dataset, technique: str, max_peaks: int, ir_signal: str | None) -> Plan:
    plan, dim = Plan(ds), spectral_dim(ds)
    if others := [str(other) for other in ds["signal"].dims if other != dim]:
        plan.notes.append(
            f"These results are for the mean of the file's {ds['signal'].size // ds.sizes[dim]} spectra. "
            "To fit each, delete average_repeats from the recipe."
        )
    for other in others:
        plan.add("average_repeats", dim=other)
    steps = np.diff(axis_values(ds))
    if not ((steps > 0).all() or (steps < 0).all()):
        plan.add("merge_points")
        plan.notes.append(
            "The axis repeats positions or is out of order. Points at one position are averaged."
        )
    plan.ds = plan.ds.compute()
    require(
        plan.ds["signal"].count() >= _POINTS_A_PEAK, "It has hardly any measured points. Export it again."
    )
    _trim(plan, technique)
    if technique == "ir":
        _to_absorbance(plan, ir_signal)
    _subtract_baseline(plan, technique)
    axis = axis_values(plan.ds)
    search: dict[str, Any] = {
        "snr": max(_SNR, round(2 * math.sqrt(2 * math.log(axis.size)) + 1, 1)),
        "prominence": _round_significant(_WEAKEST * tallest_height(plan.ds)),
        "max_peaks": min(max_peaks, max(axis.size // _POINTS_A_PEAK, 1)),
    }
    if technique == "raman":  # cosmic rays are narrower
        search["width"] = _round_significant(1.3 * np.median(np.abs(np.diff(axis))))
    plan.add("find_peaks", **search)
    fit, shoulders = choose_fit(
        plan.ds, search["max_peaks"], with_shoulders=technique == "xps" and not is_survey(ds)
    )
    if fit["peaks"]:
        _stiffen_baseline(plan, fit)
        plan.steps.append(fit)
    if shoulders:
        plan.notes.append(
            f"Shoulders account for {shoulders} of the {len(fit['peaks'])} peaks. "
            "An asymmetric line looks the same, so they need not be chemical states."
        )
    return plan


def _trim(plan: Plan, technique: str) -> None:
    values, axis = plan.ds["signal"].values, axis_values(plan.ds)
    inside = np.flatnonzero(np.isfinite(values) & (values != 0))
    # A beam stop leaves zeros and then a step. Sparse counts and ideal peaks leave no step.
    stepped = inside.size >= 3 * _POINTS_A_PEAK and (np.diff(inside) == 1).mean() > 0.99
    window, reason = (axis.min(), axis.max()), ""
    if (
        stepped
        and inside.size < axis.size
        and np.percentile(values[inside], 2) > 0.2 * np.median(values[inside])
    ):
        window, reason = (axis[inside].min(), axis[inside].max()), "the points beyond are empty"
    if technique == "raman" and window[0] < _RAYLEIGH / 2 and (axis > _RAYLEIGH).mean() > 0.5:
        window, reason = (_RAYLEIGH, window[1]), "of the laser line"
    if technique == "xps" and not is_survey(plan.ds) and not reason:
        window, reason = line_window(plan.ds), "the background rises beyond"
    if window != (axis.min(), axis.max()):
        plan.add("trim", window=[float(end) for end in window])
        plan.notes.append(f"Only {window[0]:g} to {window[1]:g} is analysed, because {reason}.")


def _to_absorbance(plan: Plan, kind: str | None) -> None:
    if kind is None:
        kind = "transmittance" if has_dips(plan.ds) else "absorbance"
        plan.notes.append(
            f"The file does not say what it holds. It looks like {kind}; if not, give --ir-signal."
        )
    if kind == "reflectance":
        plan.notes.append("Reflectance is turned into log(1/R), which distorts the bands of a shiny sample.")
    if kind != "absorbance":
        signal = plan.ds["signal"]
        percent = "%" in units_of(signal) or float((signal > 2).mean()) > 0.25
        plan.add("transmittance_to_absorbance", percent=percent)


def _subtract_baseline(plan: Plan, technique: str) -> None:
    points, width = axis_values(plan.ds).size, _line_width(plan.ds)
    if technique == "xps" and not is_survey(plan.ds):
        plan.add("baseline", method="shirley", end_points=max(points // 25, 2))
    elif technique in ("xps", "xrd"):
        if technique == "xps":
            plan.notes.append(
                "This survey has a SNIP baseline, since Shirley's holds for a single line only."
            )
            width = min(width, _WIDEST_XPS_LINE * points / np.ptp(axis_values(plan.ds)))
        half = min(max(round(4 * width), points // 100, 3), max(points // 6, 1))
        plan.add(
            "baseline",
            method="snip",
            half_window=half,
            decreasing=True,
            smooth_half_window=min(half // 10, 4),
        )
    else:
        # The baseline bends over about lam ** (1 / 4) points, which must be several line widths.
        stiffness = min(max(2.5 * width, points / 28), points / 8) ** 4
        plan.add(
            "baseline",
            method="asls",
            lam=_round_significant(stiffness, 1),
            p=0.01 if technique == "raman" else 0.001,
        )


def _stiffen_baseline(plan: Plan, fit: dict[str, Any]) -> None:
    """AsLS rises into the tails of lines and takes their area. Keep a stiffer one if the peaks fit better."""
    subtraction, net = plan.steps[-2], plan.ds
    if subtraction["method"] != "asls":
        return
    measured = net[["signal"]].assign(signal=net["signal"] + net["baseline"])

    def misfit(lam: float) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HyperspecWarning)
            trial = Recipe([subtraction | {"lam": lam}, fit | {"restarts": 0}]).apply(measured)
        return float(trial["rss"])

    least = misfit(subtraction["lam"])
    for _ in range(_STIFFER_TRIALS):
        lam = _round_significant(_STIFFER * subtraction["lam"], 1)
        if not (rss := misfit(lam)) < least:
            return
        subtraction["lam"], least = lam, rss


def _line_width(ds: xr.Dataset) -> float:
    """In points, the full width of the broadest among the strong peaks. Humps of background do not count."""
    axis, found = axis_values(ds), find_peaks(ds)
    widths, heights = found["peak_width"].values, found["peak_prominence"].values
    lines = widths < np.ptp(axis) / 10
    if not lines.any():
        return axis.size / 20
    strong = widths[lines & (heights >= 0.1 * heights[lines].max())]
    return float(min(strong.max(), 3 * np.median(strong)) * axis.size / np.ptp(axis))


def _round_significant(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")
