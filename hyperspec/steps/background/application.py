"""`apply_background`: subtract a learned background, spectrum by spectrum."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_spectra
from hyperspec.errors import require, warn
from hyperspec.model import flag_attrs, signal_of, spectral_dim, units_of
from hyperspec.steps.background.fitting import BLOCK_ROWS, improved_block
from hyperspec.steps.background.sample import without_gaps
from hyperspec.steps.background.saved import COMPONENT, ITERATION, background_model
from hyperspec.steps.common.saved_models import mark_model
from hyperspec.steps.common.second_spectrum import rows_on_same_points
from hyperspec.steps.registry import step

POINTS_PER_COMPONENT = 2
_MAX_STEPS = 200
_SMOOTHING_POINTS = 3
_OK, _TOO_FEW_POINTS, _NOT_CONVERGED = 1, 2, 3


@step(per_spectrum=True, updates=("learn_background",))
def apply_background(ds: xr.Dataset, model: xr.Dataset) -> xr.Dataset:
    """Subtract a background that `learn_background` has learned, lazily and from any number of spectra.

    `model` is a result of `learn_background`, its `background_model`, or the path of either. The spectra must
    have the model's axis, intensity units and noise level. The outputs are those of `learn_background`; a
    `background_misfit` well above 1 marks a spectrum that the model does not describe.
    """
    model = background_model(model)
    theirs, ours = units_of(model["noise_sigma"]), units_of(signal_of(ds))
    require(
        theirs == ours or "1" in (theirs, ours),
        f"The model was learned on intensities in {theirs}, but signal is in {ours}. Convert the data.",
    )
    if not model["converged"]:
        warn("The learning of this background model did not converge. Learn it with a higher max_iter.")
    return subtract_model(ds, model)


def subtract_model(ds: xr.Dataset, model: xr.Dataset) -> xr.Dataset:
    signal, dim = signal_of(ds), spectral_dim(ds)
    components = rows_on_same_points(ds, model["components"], "model")
    sigma = float(model["noise_sigma"])
    separate = functools.partial(
        _separate,
        components=components,
        sigma=sigma,
        a=sigma / float(model["signal_mean"]),
        share=float(model["signal_share"]),
        dead_floor=float(model["dead_floor"]),
    )
    flags = flag_attrs("too_few_points", "not_converged")
    outputs = {
        "signal": Output((dim,), long_name="Signal less its background"),
        "baseline": Output((dim,), long_name="Learned background"),
        "probability": Output((dim,), units="1", long_name="Probability of signal"),
        "has_signal": Output((), bool, "1", "Whether the spectrum holds signal"),
        "activation": Output((COMPONENT,), long_name="Amount of each background component"),
        "background_misfit": Output(units="1", long_name="RMS of the negative residuals over the noise"),
        "background_status": Output((), np.uint8, "1", "Status of the background fit", flags),
    }
    results = map_spectra(separate, signal, outputs=outputs, sizes={COMPONENT: len(components)})
    learned = {name: array.variable for name, array in model.data_vars.items()}
    learned["components"] = xr.Variable((COMPONENT, dim), components, model["components"].attrs)
    if signal.chunks is not None:
        learned["components"] = learned["components"].chunk()
    labels = {name: c.variable for name, c in model.coords.items() if c.dims == (COMPONENT,)}
    earlier_model_dropped = ds.drop_dims([COMPONENT, ITERATION], errors="ignore")
    result = earlier_model_dropped.assign({**results, **learned}).assign_coords(labels)
    return mark_model(result, "background")  # it holds the model, and so can stand in for it


class Solved(NamedTuple):
    """A few spectra with NaN where they are left out, their activations over sigma, and their last E step."""

    rows: slice
    spectra: np.ndarray
    u: np.ndarray
    points: np.ndarray
    sums: np.ndarray
    too_few: np.ndarray


def solved_blocks(
    spectra: np.ndarray, components: np.ndarray, sigma: float, a: float, share: float, dead_floor: float
) -> Iterator[Solved]:
    """Find each spectrum's activations from that spectrum alone."""
    from hyperspec.kernels.dead_points import blank_dead_points

    unknown, shapes = np.isnan(components[0]), np.nan_to_num(components)
    least_squares = np.linalg.pinv(shapes, 1e-6)
    for start in range(0, len(spectra), BLOCK_ROWS):
        rows = slice(start, start + BLOCK_ROWS)
        block = spectra[rows].astype(np.float64, order="C")
        blank_dead_points(block, dead_floor)
        block[:, unknown] = np.nan
        scaled = block / sigma
        u = without_gaps(scaled) @ least_squares
        points, sums = improved_block(scaled, shapes, u, a, share, _MAX_STEPS)
        yield Solved(rows, block, u, points, sums, sums[:, 0] < POINTS_PER_COMPONENT * len(components))


def _separate(
    spectra: np.ndarray, components: np.ndarray, sigma: float, a: float, share: float, dead_floor: float
) -> tuple[np.ndarray, ...]:
    count, rank = len(spectra), len(components)
    net, baseline, probability = (np.empty_like(spectra) for _ in range(3))
    activation, misfit, status = np.empty((count, rank)), np.empty(count), np.empty(count, np.uint8)
    for rows, block, u, points, sums, too_few in solved_blocks(
        spectra, components, sigma, a, share, dead_floor
    ):
        u[too_few] = np.nan
        activation[rows] = u * sigma
        baseline[rows] = background = activation[rows] @ components
        net[rows] = residual = block - background
        probability[rows] = _smooth_probability(points[:, 2], np.isnan(residual))
        below = np.fmin(residual, 0) / sigma
        misfit[rows] = np.sqrt(np.einsum("ij,ij->i", below, below) / np.count_nonzero(below, axis=1))
        status[rows] = np.where(too_few, _TOO_FEW_POINTS, np.where(sums[:, 5], _OK, _NOT_CONVERGED))
    has_signal = np.asarray((probability > 0.5).any(axis=1))
    return net, baseline, probability, has_signal, activation, misfit, status


def _smooth_probability(gamma: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """A Gaussian mean over the measured points, so that one noisy point is no signal."""
    from scipy.ndimage import gaussian_filter1d

    smooth = gaussian_filter1d(gamma, _SMOOTHING_POINTS)
    gappy = missing.any(axis=1)
    if gappy.any():
        smooth[gappy] /= gaussian_filter1d(1.0 - missing[gappy], _SMOOTHING_POINTS)
        smooth[missing] = np.nan
    return np.minimum(smooth, 1)
