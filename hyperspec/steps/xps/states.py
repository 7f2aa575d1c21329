"""The shares of an element's chemical states, from a fit of spin-orbit doublets."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Required, TypedDict, cast

import numpy as np
import xarray as xr

from hyperspec.curves.shapes import SHAPES
from hyperspec.errors import require
from hyperspec.model import axis_values, describe_axis, spectral_dim
from hyperspec.steps.common import shares
from hyperspec.steps.common.named_tables import Name, tables_by_name
from hyperspec.steps.common.peak_table import Peak, PeakParameter, without_peaks
from hyperspec.steps.peaks import fit_peaks
from hyperspec.steps.registry import step
from hyperspec.steps.spectra import baseline

_DEGENERACY_RATIOS = {"p": 1 / 2, "d": 2 / 3, "f": 3 / 4}


class State(TypedDict, total=False):
    """A chemical state, by the main peak of its doublet."""

    name: Required[Name]
    shape: str
    center: PeakParameter
    hwhm: PeakParameter
    eta: PeakParameter
    asymmetry: PeakParameter
    splitting: float


@step(
    per_spectrum=True,
    keeps_signal=lambda arguments: arguments.get("background") == "none",
    updates=("fit_peaks",),
)
def quantify_states(
    ds: xr.Dataset,
    states: Sequence[State],
    *,
    orbital: Literal["s", "p", "d", "f"],
    splitting: float | None = None,
    ratio: float | None = None,
    width_ratio: float = 1.0,
    background: Literal["shirley", "none"] = "shirley",
    weights: Literal["poisson"] | None = None,
) -> xr.Dataset:
    """Fit one XPS region with a tied doublet for each chemical state, and give each state's share.

    Adds `state_area` and `state_fraction` (0 to 1), each with its `_stderr`, and `state_detected` on the
    dimension `state`; `state_fraction_status`; and all that `baseline` and `fit_peaks` add. A state's main
    peak has its name, and the weaker one is "<name> partner".

    Parameters
    ----------
    states
        One table for each, such as `{"name": "sulfide", "center": (161, 162.5)}`. It describes the main peak
        as in `fit_peaks`, with `hwhm`, `shape`, `eta` and `asymmetry`, and may have its own `splitting`. The
        default is a pseudo-Voigt with `hwhm` from 0.1 to 2.5 eV, and one fitted `eta` for all states.
    orbital
        "s" has single peaks. For "p", "d" and "f" the partner has 1/2, 2/3 and 3/4 of the main peak's area.
    splitting
        How many eV the partner lies above the main peak in binding energy.
    ratio, width_ratio
        The partner's area, in place of the orbital's ratio, and its width, over those of the main peak.
    background
        "none" if it has been subtracted already. Either way the fit has a straight line besides, which takes
        up the noise of the background's ends and the tails that they cut off.
    weights
        As in `fit_peaks`.
    """
    named, dim = tables_by_name(states, "state"), spectral_dim(ds)
    require(
        dim in ("binding_energy", "kinetic_energy"),
        f"This needs a binding_energy or kinetic_energy axis, not {dim}. Open the file with axis=.",
    )
    require(
        orbital != "s"
        or ((splitting, ratio, width_ratio) == (None, None, 1) and not any("splitting" in s for s in states)),
        "An s level is no doublet. Leave out splitting, ratio and width_ratio.",
    )
    for key, value in (("ratio", ratio), ("width_ratio", width_ratio)):
        require(value is None or 0 < value < math.inf, f"{key} must be above zero, not {value}.")
    peaks = {name: [peak] for name, peak in _main_peaks(named).items()}
    if orbital != "s":
        splittings = shares.positive_factors(
            {name: state.get("splitting", splitting) for name, state in named.items()},
            "splitting",
            "Give the distance between the doublet's peaks in eV.",
        )
        for name, distance in zip(named, splittings, strict=True):
            require(distance < np.ptp(axis_values(ds)), f"{name!r} is split too far: {describe_axis(ds)}.")
            offset = float(distance if dim == "binding_energy" else -distance)
            peaks[name].append(
                _partner(peaks[name][0], offset, ratio or _DEGENERACY_RATIOS[orbital], width_ratio)
            )
    ds = without_peaks(ds, "state")
    net = baseline(ds, "shirley") if background == "shirley" else ds
    model = [cast(Peak, peak) for pair in peaks.values() for peak in pair]
    fit = fit_peaks(net, model, "linear", weights=weights)
    groups = {name: [peak["name"] for peak in pair] for name, pair in peaks.items()}
    results = shares.shares_of(
        *shares.fitted_sums(fit, groups, "area", "state"),
        "state",
        np.ones(len(named)),
        np.zeros(len(named)),
        measured=("state_area", "Area of the state"),
        share=("state_fraction", "Share of the state"),
    )
    return fit.assign(results).assign_coords(shares.label_coordinate("state", list(named)))


def _main_peaks(states: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    # An absent state with no limit to its width would trade area with the background.
    defaults: dict[str, Any] = {"shape": "pseudo_voigt", "hwhm": (0.1, 2.5)}
    peaks = {
        name: defaults | {key: value for key, value in state.items() if key != "splitting"}
        for name, state in states.items()
    }
    alike = [name for name, peak in peaks.items() if peak["shape"] == "pseudo_voigt" and "eta" not in peak]
    for name in alike:
        peaks[name]["eta"] = (0, 1) if name == alike[0] else {"tie": alike[0]}
    return peaks


def _partner(main: Mapping[str, Any], offset: float, ratio: float, width_ratio: float) -> dict[str, Any]:
    tie = {"tie": main["name"]}
    extras = SHAPES[main["shape"]][1] if main["shape"] in SHAPES else ()
    # For peaks of one shape the area goes as height times width. This also serves those with no finite area.
    return {
        "name": f"{main['name']} partner",
        "shape": main["shape"],
        "center": {**tie, "offset": offset},
        "hwhm": {**tie, "ratio": width_ratio},
        "height": {**tie, "ratio": ratio / width_ratio},
        **dict.fromkeys(extras, tie),
    }
