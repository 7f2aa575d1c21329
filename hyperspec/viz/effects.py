"""What a step does to `signal`, and so whether an earlier baseline or fit still belongs to it.

A step's traits say whether it keeps `signal`. They do not say what it makes, so the few steps whose results
are drawn are named here. An entry is one of a recipe or of a history.
"""

from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from hyperspec.provenance import history

Entry = Mapping[str, Any]


def subtracts_baseline(entry: Entry) -> bool:
    if entry["use"] == "quantify_states":
        return bool(entry.get("background") != "none")
    return entry["use"] in ("baseline", "learn_background", "apply_background")


def fits_peaks(entry: Entry) -> bool:
    return entry["use"] in ("fit_peaks", "quantify_states")


def fits_compounds(entry: Entry) -> bool:
    return entry["use"] in ("unmix", "quantify_mixture")


def keeps_signal(entry: Entry) -> bool:
    """Whether the values of `signal` stay. To ask may load the step's subject, and its kernels with it."""
    if fits_peaks(entry):
        return not subtracts_baseline(entry)
    from hyperspec.steps.registry import traits_of

    return traits_of(entry).keeps_signal


def signal_kept_since(ds: xr.Dataset, made_result: Callable[[Entry], bool]) -> bool:
    """Whether `signal` is as the last step that made a result left it. No earlier step is looked up."""
    for entry in reversed(history(ds)):
        if made_result(entry):
            return True
        if not keeps_signal(entry):
            return False
    return True
