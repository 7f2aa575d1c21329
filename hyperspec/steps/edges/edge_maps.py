"""The mask on the edge jump, and maps of the edge energy and the white line."""

import functools

import numpy as np
import xarray as xr

from hyperspec.engine import Output, checkpoint, map_spectra, warn_if_empty, with_whole_axes
from hyperspec.errors import require
from hyperspec.model import (
    Window,
    axis_units,
    axis_values,
    flag_attrs,
    signal_of,
    spectral_dim,
    window_indices,
    with_labels,
)
from hyperspec.steps.arguments import also_accepts
from hyperspec.steps.common.error_maps import drop_old_errors, mixing_step, standard_errors, without_errors
from hyperspec.steps.common.masks import valid_mask
from hyperspec.steps.common.windows import select_points
from hyperspec.steps.edges.edge_fit import EdgeModel
from hyperspec.steps.edges.edge_search import CrossingSearch, EdgeSearch, TopSearch
from hyperspec.steps.registry import step


@step(per_spectrum=True, keeps_signal=True, updates=("valid",))
@also_accepts(pre_edge="pre")
def mask_edge_jump(
    ds: xr.Dataset,
    pre: Window,
    post: Window,
    min_snr: float = 5.0,
    *,
    pre_degree: int = 1,
    post_degree: int = 1,
) -> xr.Dataset:
    """Add `edge_snr`, the edge jump over the pre-edge noise, and `valid` where there is an edge.

    The noise is the scatter about the pre-edge polynomial, and the jump is taken midway between the windows.
    A valid pixel also has a jump well beyond its own standard error, which matters with short windows.
    If there is a `valid` already, a pixel must pass both.

    Parameters
    ----------
    pre, post, pre_degree, post_degree
        As in `normalize_edge`.
    min_snr
        The lowest valid `edge_snr`. Raising it keeps only thicker pixels, whose maps are less noisy.
    """
    model = EdgeModel.of(ds, pre, post, (pre_degree, post_degree), min_snr)
    outputs = {
        "snr": Output(units="1", long_name="Edge jump over pre-edge noise"),
        "valid": Output(dtype=bool),
    }
    judge = functools.partial(_signal_to_noise, model=model)
    found = map_spectra(judge, _edge_points(ds, model), valid_mask(ds), outputs=outputs, contiguous=False)
    reason = (
        f"no pixel has an edge jump of {min_snr:g} times its noise. Check pre and post, or lower min_snr."
    )
    valid = warn_if_empty(found["valid"], "mask_edge_jump: the mask is empty{}: " + reason)
    # A pass of its own: later steps would otherwise hold every spectrum until the whole mask is known.
    snr, valid = (checkpoint(image, "masking") for image in (found["snr"], valid))
    return ds.assign(edge_snr=snr, valid=with_labels(valid, "1", "Valid pixel"))


@step(per_spectrum=without_errors, keeps_signal=True)
@also_accepts(pre_edge="pre")
def edge_energy(
    ds: xr.Dataset,
    pre: Window,
    post: Window,
    window: tuple[float, float] | None = None,
    *,
    level: float = 0.5,
    min_snr: float = 5.0,
    pre_degree: int = 1,
    post_degree: int = 1,
    errors: bool = False,
) -> xr.Dataset:
    """Add `edge_energy`, where the normalised spectrum rises through half its jump, and `edge_status`.

    The crossing is that of a cubic fitted over the steep part of the edge, so it is finer than the energy
    step. A pixel that has no edge, or is not valid, gives NaN.

    Parameters
    ----------
    pre, post, pre_degree, post_degree
        Each spectrum is normalised with these, as by `normalize_edge` with mode="lines".
    window
        Where to look. The default is everything between `pre` and `post`. Of several rises, the main one
        before the window's highest point counts.
    level
        The share of the jump. Raising it moves the energy up the edge.
    min_snr
        What counts as an edge, as in `mask_edge_jump`.
    errors
        Also add `edge_energy_stderr`, from noise that is learned on the stack.
    """
    require(0 < level < np.inf, f"level is a share of the edge jump, above 0, not {level:g}.")
    model = EdgeModel.of(ds, pre, post, (pre_degree, post_degree), min_snr)
    outputs = {
        "edge_energy": Output((), np.float64, axis_units(ds), f"Edge energy at {level:g} of the jump"),
        "edge_status": _status_output("Edge energy status", "no_crossing"),
    }
    return _add_maps(ds, CrossingSearch(model, _search_range(ds, model, window), level), outputs, errors)


@step(per_spectrum=without_errors, keeps_signal=True)
@also_accepts(pre_edge="pre")
def white_line(
    ds: xr.Dataset,
    pre: Window,
    post: Window | None = None,
    window: tuple[float, float] | None = None,
    *,
    width: float | None = None,
    min_snr: float = 5.0,
    pre_degree: int = 1,
    post_degree: int = 1,
    errors: bool = False,
) -> xr.Dataset:
    """Add `white_line_energy`, `white_line_height` and `white_line_status`: the normalised spectrum's top.

    The top is that of a quartic fitted over the whole peak, so it is finer than the energy step. The height
    counts from the pre-edge, in edge jumps. A pixel that has no edge or no peak, or is not valid, gives NaN.

    Parameters
    ----------
    pre, post, pre_degree, post_degree
        Each spectrum is normalised with these, as by `normalize_edge` with mode="lines". Leave `post` out
        for an L edge, whose jump is too small to measure: the height is then absorbance above the pre-edge.
    window
        Where the top must lie. The default is everything between `pre` and `post`, or above `pre`.
    width
        The fit reaches this far to each side, in axis units. By default it follows each peak's half width.
        Raising it lowers the noise, but draws the top of a skewed peak toward its broad side.
    min_snr
        What counts as an edge, as in `mask_edge_jump`. Without `post`, the least height over the noise.
    errors
        Also add `white_line_energy_stderr` and `white_line_height_stderr`, from noise learned on the stack.
    """
    require(width is None or 0 < width < np.inf, f"width must be above 0, not {width}.")
    require(post is not None or post_degree == 1, "post_degree needs post. Give both, or neither.")
    height = (
        Output(long_name="White-line height above the pre-edge")
        if post is None
        else Output(units="1", long_name="White-line height over the edge jump")
    )
    model = EdgeModel.of(ds, pre, post, (pre_degree, post_degree), min_snr)
    outputs = {
        "white_line_energy": Output((), np.float64, axis_units(ds), "White-line energy"),
        "white_line_height": height,
        "white_line_status": _status_output("White-line status", "no_peak"),
    }
    return _add_maps(ds, TopSearch(model, _search_range(ds, model, window), width or 0.0), outputs, errors)


def _status_output(long_name: str, not_found: str) -> Output:
    flags = flag_attrs("no_edge", not_found, "missing_points", "not_valid", "odd_frame")
    return Output((), np.uint8, "1", long_name, flags)


def _search_range(ds: xr.Dataset, model: EdgeModel, window: tuple[float, float] | None) -> tuple[int, int]:
    """The first and last of the model's points that are searched."""
    require((np.diff(model.axis) > 0).all(), "the axis holds an energy more than once. Average those frames.")
    if window is None:
        first, last = model.n_pre - 1, model.axis.size - max(model.n_post, 1)
        require(last - first >= 2, "there is no point between pre and post. Leave the edge between them.")
        return first, last
    inside = np.isin(model.indices[model.order], window_indices(ds, window, min_points=3))
    energy = axis_values(ds)[model.indices]
    require(
        inside.sum() >= 3,
        f"window={window} must lie between {energy.min():g} and {energy.max():g}, the ends of pre and post.",
    )
    return int(inside.argmax()), int(inside.size - 1 - inside[::-1].argmax())


def _edge_points(ds: xr.Dataset, model: EdgeModel) -> xr.DataArray:
    """All three steps take the same points, so that they share one turn of frames into spectra."""
    dim = spectral_dim(ds)
    signal = select_points(signal_of(ds), dim, model.indices)
    if signal.chunks is not None:
        signal = signal.copy(data=with_whole_axes(signal.data, [signal.dims.index(dim)], True, held=True))
    return signal


def _add_maps(ds: xr.Dataset, search: EdgeSearch, outputs: dict[str, Output], errors: bool) -> xr.Dataset:
    """The last of the outputs is the status."""
    points, valid, maps = _edge_points(ds, search.model), valid_mask(ds), list(outputs)[:-1]
    find = functools.partial(search.maps, check_frames=mixing_step(ds) is None)
    results = map_spectra(find, points, valid, outputs=outputs, contiguous=False)
    if errors:
        declared = {f"{name}_stderr": _error_output(outputs[name]) for name in maps}
        indices = search.model.indices
        results |= standard_errors(ds, indices, search.responses, valid, outputs=declared, points=points)
    return drop_old_errors(ds, *maps).assign(results)


def _error_output(of: Output) -> Output:
    return Output(units=of.units, long_name=f"Standard error of the {str(of.long_name).lower()}")


def _signal_to_noise(
    spectra: np.ndarray, valid: np.ndarray, model: EdgeModel
) -> tuple[np.ndarray, np.ndarray]:
    fit = model.fit(model.columns(spectra))
    return fit.jump / fit.pre_edge_noise, fit.has_edge & valid
