"""Phase fractions from diffraction by reference intensity ratios (RIR)."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Required, TypedDict

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_arrays
from hyperspec.errors import require, suggest
from hyperspec.model import as_dataset
from hyperspec.steps.arguments import check_arguments
from hyperspec.steps.common import areas, shares
from hyperspec.steps.common.named_tables import AxisWindow, Name, tables_by_name
from hyperspec.steps.common.shares import OTHER
from hyperspec.steps.registry import step

_SUM_TOLERANCE = 0.005
_AMORPHOUS = ("amorphous_fraction", "amorphous_fraction_stderr")


class Phase(TypedDict, total=False):
    """A phase, and the line that measures it: a `window`, or else a fitted `peak`."""

    name: Required[Name]
    window: AxisWindow
    peak: Annotated[str | Sequence[str], "the name of a fitted peak or a list of names"]
    rir: float
    rir_stderr: float


@step(per_spectrum=True, keeps_signal=True)
def quantify_phases(
    ds: xr.Dataset,
    phases: Sequence[Phase],
    *,
    internal_standard: Mapping[str, float] | None = None,
    quantity: Literal["area", "height"] = "area",
    end_points: int | None = None,
    weights: Literal["poisson"] | None = None,
    sigma: str | None = None,
) -> xr.Dataset:
    """Weight fractions `(I / RIR) / sum(I / RIR)` of phases, after Chung, J. Appl. Cryst. 7, 519 (1974).

    Adds `intensity` and `weight_fraction` (0 to 1), each with its `_stderr`, and `phase_detected` on the
    dimension `phase`. Fractions are NaN where `weight_fraction_status` says that a pattern is blank or that a
    window has a NaN point. They sum to one over the phases that are listed, whatever else the sample holds.

    Parameters
    ----------
    phases
        One table for each, such as `{"name": "zincite", "window": (31.2, 32.4), "rir": 2.73}`. The intensity
        is the window's area over a straight background. Where lines overlap, run `fit_peaks` and give `peak`
        in place of `window`: a name, or a list of names to add up. `rir_stderr` is optional.
        `calibrate_phases` measures the ratios on a known mixture.
    internal_standard
        A phase that was added, with its weight fraction in the spiked powder: `{"corundum": 0.2}`. It adds
        `absolute_fraction` and `amorphous_fraction`, which refer to the sample before it was spiked.
    quantity
        What is taken of fitted peaks.
    end_points
        The points at each end of a window that fix its background; by default a tenth of them. More lower
        the noise, until they reach the line's foot.
    weights, sigma
        The noise in windows: "poisson" for raw counts, or the name of a variable of standard deviations. By
        default it is estimated from the scatter between neighbouring points.
    """
    named = tables_by_name(phases, "phase")
    ratios = shares.positive_factors(
        {name: phase.get("rir") for name, phase in named.items()},
        "RIR",
        "Give each phase its 'rir', or measure them with calibrate_phases.",
    )
    errors = [phase.get("rir_stderr", 0) for phase in named.values()]
    for name, error in zip(named, errors, strict=True):
        require(0 <= error < math.inf, f"rir_stderr of {name!r} must be 0 or more.")
    ds = _without_phases(ds)
    intensity, covariance = _intensities(ds, named, quantity, end_points, weights, sigma)
    results = shares.shares_of(
        intensity,
        covariance,
        "phase",
        ratios,
        np.array(errors, float),
        measured=("intensity", "Net intensity"),
        share=("weight_fraction", "Weight fraction"),
    )
    if internal_standard is not None:
        index, added = _internal_standard(internal_standard, list(named))
        outputs = {}
        for name, dims, text in (
            ("absolute_fraction", ("phase",), "Weight fraction in the unspiked sample"),
            (_AMORPHOUS[0], (), "Amorphous or unlisted weight fraction"),
        ):
            outputs[name] = Output(dims, np.float64, "1", text)
            outputs[f"{name}_stderr"] = Output(dims, np.float64, "1", f"{text}, standard error")
        absolute = functools.partial(
            _absolute_fractions, ratios=ratios, errors=np.array(errors, float), standard=index, added=added
        )
        results |= map_arrays(absolute, intensity, covariance, core=("phase",), outputs=outputs)
    return ds.assign(results).assign_coords(shares.label_coordinate("phase", list(named)))


def calibrate_phases(
    ds: xr.Dataset | xr.DataArray,
    phases: Sequence[Phase],
    fractions: Mapping[str, float],
    *,
    reference: str | None = None,
    **options: Any,
) -> list[Phase]:
    """`phases` with `rir` and `rir_stderr` measured on one known mixture, for `quantify_phases`.

    `fractions` gives each phase's weight fraction, and they sum to one. It may list further phases that are
    not measured. `reference` is the phase whose ratio is 1, by default the first. Several patterns count as
    repeats of the mixture. `options` are `quantity`, `end_points`, `weights` and `sigma`: use the same
    `quantity` and `end_points` for the samples. Computes when called.
    """
    if isinstance(phases, list | tuple):  # the ratios are what is to be measured, and may be placeholders
        phases = [{**p, "rir": 1, "rir_stderr": 0} if isinstance(p, Mapping) else p for p in phases]  # type: ignore[misc]
    given = check_arguments(calibrate_phases, "calibrate_phases", (phases, fractions), {})
    named = tables_by_name(given["phases"], "phase")
    weighed = shares.positive_factors(
        {name: given["fractions"].get(name) for name in named}, "weight fraction", "Add it to fractions."
    )
    total = sum(given["fractions"].values())
    require(
        abs(total - 1) <= _SUM_TOLERANCE and min(given["fractions"].values()) >= 0,
        f"The fractions of {', '.join(map(repr, fractions))} sum to {total:g}. They must be from 0 to 1 and "
        "sum to one: divide percentages by 100, and list every phase of the mixture.",
    )
    require("internal_standard" not in options, "A calibration takes no internal_standard. Leave it out.")
    reference = next(iter(named)) if reference is None else reference
    require(reference in named, f"reference={reference!r} is none of the phases. {suggest(reference, named)}")
    measured = quantify_phases(as_dataset(ds), phases, **options)[["intensity", "intensity_stderr"]].compute()
    values, errors = (a.transpose(..., "phase").values.reshape(-1, len(named)) for a in measured.values())
    mean, error = values.mean(axis=0), np.sqrt((errors**2).sum(axis=0)) / len(values)
    weak = [
        repr(name) for name, clear in zip(named, mean > shares.BLANK_BELOW * error, strict=True) if not clear
    ]
    require(
        not weak,
        f"The known mixture shows no clear line of {', '.join(weak)}, or has NaN there. "
        "Check the windows, or use a mixture that holds more of each phase.",
    )
    ratios, relative = mean / weighed, error / mean
    if len(values) > 1:  # repeats also scatter by packing and grain statistics, but their brightness cancels
        logs = np.log(np.maximum(values / mean, 1e-3))
        scatter = (logs - logs.mean(axis=1, keepdims=True)).var(axis=0, ddof=1)
        relative = np.maximum(relative, np.sqrt(scatter * len(named) / max(len(named) - 1, 1) / len(values)))
    # The reference keeps its own error. A common factor cancels in fractions, so the errors stay independent.
    ratios /= ratios[list(named).index(reference)]
    return [
        {**phase, "rir": float(ratio), "rir_stderr": float(ratio * share)}
        for phase, ratio, share in zip(phases, ratios, relative, strict=True)
    ]


def _without_phases(ds: xr.Dataset) -> xr.Dataset:
    require(
        "phase" not in ds.variables or "weight_fraction" in ds,
        "The dataset has a 'phase' already, and the result needs that name. Rename it.",
    )
    return ds.drop_dims("phase", errors="ignore").drop_vars(["phase", *_AMORPHOUS], errors="ignore")


def _intensities(
    ds: xr.Dataset,
    phases: Mapping[str, Mapping[str, Any]],
    quantity: str,
    end_points: int | None,
    weights: str | None,
    sigma: str | None,
) -> tuple[xr.DataArray, xr.DataArray]:
    """Each phase's intensity, and the covariance of the intensities."""
    for name, phase in phases.items():
        require(
            ("window" in phase) != ("peak" in phase), f"The phase {name!r} needs a window or else a peak."
        )
    windows = {name: phase["window"] for name, phase in phases.items() if "window" in phase}
    peaks = {name: _peak_names(name, phase["peak"]) for name, phase in phases.items() if "peak" in phase}
    require(quantity == "area" or not windows, "quantity='height' needs a fitted peak for every phase.")
    require(
        windows or (end_points, weights, sigma) == (None, None, None),
        "end_points, weights and sigma apply to windows only. Give the weights to fit_peaks.",
    )
    listed = [peak for group in peaks.values() for peak in group]
    for peak in listed:
        require(
            listed.count(peak) == 1, f"The peak {peak!r} is listed twice. It can belong to one phase only."
        )
    parts = {name: areas.window_part(ds, window, name) for name, window in windows.items()}
    areas.require_separate(windows, "Where lines overlap, run fit_peaks and give each phase its 'peak'.")
    found = [
        areas.net_area(p, n, "linear", end_points, weights=weights, sigma=sigma) for n, p in parts.items()
    ]
    blocks = [shares.fitted_sums(ds, peaks, quantity, "phase")] if peaks else []
    if found:
        area, variance = (
            areas.stack_along([one[key] for one in found], "phase") for key in ("area", "variance")
        )
        blocks.append((area, areas.diagonal(variance, "phase")))
    if len(blocks) == 1:
        return blocks[0]
    order = [[*peaks, *windows].index(name) for name in phases]
    padding = ((0, len(windows)), (len(peaks), 0))
    rows = [block[1].pad({OTHER: pad}, constant_values=0) for block, pad in zip(blocks, padding, strict=True)]
    return (
        areas.stack_along([block[0] for block in blocks], "phase").isel(phase=order),
        areas.stack_along(rows, "phase").isel({"phase": order, OTHER: order}),
    )


def _peak_names(phase: str, given: str | Sequence[str]) -> list[str]:
    require(given, f"The peak of {phase!r} is empty. Name a fitted peak.")
    return [given] if isinstance(given, str) else list(given)


def _internal_standard(given: Mapping[str, float], names: list[str]) -> tuple[int, float]:
    require(len(given) == 1, "internal_standard takes one phase and its fraction, such as {'corundum': 0.2}.")
    ((name, added),) = given.items()
    require(name in names, f"The internal standard {name!r} is none of the phases. {suggest(name, names)}")
    require(0 < added < 1, f"The fraction of the standard {name!r} must lie between 0 and 1, not {added:g}.")
    return names.index(name), added


def _absolute_fractions(
    values: np.ndarray,
    covariance: np.ndarray,
    ratios: np.ndarray,
    errors: np.ndarray,
    standard: int,
    added: float,
) -> tuple[np.ndarray, ...]:
    amounts, spread = shares.divide_by_factors(values, covariance, ratios, errors)
    seen = values[..., standard] > shares.BLANK_BELOW * shares.standard_errors(covariance)[..., standard]
    base = np.where(seen, amounts[..., standard], np.nan)[..., None]
    spike, is_standard = added / (1 - added), np.arange(ratios.size) == standard
    fractions = spike * amounts / base * ~is_standard
    jacobian = (spike * np.diag(~is_standard) - fractions[..., None] * is_standard) / base[..., None]
    rest_error = shares.propagate_errors(jacobian.sum(axis=-2, keepdims=True), spread)[..., 0]
    return fractions, shares.propagate_errors(jacobian, spread), 1 - fractions.sum(axis=-1), rest_error
