"""Models that are saved and applied later: each says what kind it is, and in which version of the format."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from hyperspec.engine import is_lazy
from hyperspec.errors import require

Kind = Literal["cls", "pls", "background", "stray_light"]

_KIND_ATTR, _VERSION_ATTR = "calibration_model", "calibration_version"
_VERSION = 1


class _Words(NamedTuple):
    noun: str
    made_by: str
    applied_by: str


_KINDS = {
    "cls": _Words("calibration", "calibrate_mixture", "quantify_mixture"),
    "pls": _Words("calibration", "calibrate_pls", "quantify_pls"),
    "background": _Words("background model", "learn_background", "apply_background"),
    "stray_light": _Words("stray-light calibration", "calibrate_stray_light", "absorbance(stray_light=...)"),
}
_UNKNOWN = _Words("model", "another release", "that release")


def mark_model(model: xr.Dataset, kind: Kind) -> xr.Dataset:
    """The model with its kind and the version of the format."""
    return model.assign_attrs({_KIND_ATTR: kind, _VERSION_ATTR: _VERSION})


def kind_of(model: xr.Dataset) -> str | None:
    """None for a model that was put together by hand, or saved before its kind had a mark."""
    return model.attrs.get(_KIND_ATTR)


def read_model(
    model: xr.Dataset, kind: Kind, needed: Sequence[str], optional: Sequence[str] = ()
) -> xr.Dataset:
    """These variables in memory. Refuses another kind of model, a later version and one that is not whole."""
    wanted, found = _KINDS[kind], kind_of(model) or kind
    other = _KINDS.get(found, _UNKNOWN)
    require(
        found == kind,
        f"This {other.noun} is from {other.made_by}. Apply it with {other.applied_by}, "
        f"or give a result of {wanted.made_by}.",
    )
    version = model.attrs.get(_VERSION_ATTR, _VERSION)
    require(
        isinstance(version, int | np.integer) and version <= _VERSION,
        f"The {wanted.noun} has format version {version}, and this hyperspec reads up to version {_VERSION}. "
        "Upgrade hyperspec.",
    )
    absent = [name for name in needed if name not in model]
    require(
        not absent,
        f"This is not a {wanted.noun}: it lacks {', '.join(absent)}. Give a result of {wanted.made_by}.",
    )
    chosen = model[[name for name in (*needed, *optional) if name in model]]
    return chosen.compute(scheduler="synchronous") if is_lazy(chosen) else chosen  # a cluster may not see it
