"""A learned background model as a small dataset."""

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import spectral_dim, units_of
from hyperspec.steps.background.fitting import Fit
from hyperspec.steps.background.groups import Group
from hyperspec.steps.background.sample import Sample
from hyperspec.steps.common.saved_models import mark_model, read_model

COMPONENT = "background_component"
ITERATION = "background_iteration"
_NEEDED = ("components", "noise_sigma", "signal_mean", "signal_share", "dead_floor", "converged")


def model_dataset(signal: xr.DataArray, sample: Sample, groups: list[Group], fit: Fit) -> xr.Dataset:
    """The model in the units of `signal`."""
    dim, units, state = spectral_dim(signal), units_of(signal), fit.state
    components = sample.masked(state.components)
    kinds = np.array([group.kind for group in groups for _ in range(group.rank)], object)
    objective = np.array(fit.objective) - np.log(sample.scale)
    variables = {
        "components": ((COMPONENT, dim), components, "1", "Background components"),
        "noise_sigma": ((), state.sigma * sample.scale, units, "Standard deviation of the noise"),
        "signal_mean": ((), sample.scale / state.rate, units, "Mean height of a point with signal"),
        "signal_share": ((), state.share, "1", "Share of points with signal"),
        "dead_floor": ((), sample.dead_floor, units, "Level of neighbours above which a zero is dead"),
        "converged": ((), fit.converged, "1", "Whether the learning converged"),
        "objective": ((ITERATION,), objective, "1", "Mean log-likelihood of a point"),
    }
    model = xr.Dataset(
        {k: (dims, data, {"units": u, "long_name": name}) for k, (dims, data, u, name) in variables.items()},
        coords={dim: signal[dim].variable, "component_group": (COMPONENT, kinds)},
    )
    model["components"].attrs["spectral_dim"] = dim
    return model


def background_model(result: xr.Dataset) -> xr.Dataset:
    """The model alone, out of a result of `learn_background`: a few kilobytes to `save` and apply later."""
    require(
        isinstance(result, xr.Dataset), "This is not a background model. Give a result of learn_background."
    )
    model = read_model(result, "background", _NEEDED, optional=("objective",))
    foreign = [name for name, coord in model.coords.items() if not coord.dims]
    return mark_model(model.drop_vars(foreign), "background")
