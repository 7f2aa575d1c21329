"""Drift correction."""

import functools
import math

import numpy as np
import xarray as xr

from hyperspec.engine import Output, checkpoint, join_blocks, map_arrays, map_frames, take_points
from hyperspec.errors import require, warn
from hyperspec.kernels import drift
from hyperspec.kernels.frames import shift_back
from hyperspec.model import FRAME_DIMS, find_spectral_dim, flag_attrs, require_frames, signal_of, with_labels
from hyperspec.steps.registry import step
from hyperspec.store import settle

_TEMPLATE_FRAMES = 12
_THUMBNAIL_SIDE = 400  # at most, in pixels
_SMALLEST_SIDE = 12
_COARSE_SIDE = 48  # at least
_COARSE_MARGIN = 1.5  # in doubt, the fine scale wins
_OK, _FROM_NEIGHBOURS = 1, 2

Scales = dict[int, xr.DataArray]
"""Small copies of frames, by their binning."""


@step(learns=lambda arguments: arguments.get("crop", False))
def align(
    ds: xr.Dataset,
    reference: int = 0,
    *,
    crop: bool = False,
    binning: int | None = None,
    across: str = "time",
) -> xr.Dataset:
    """Measure the drift of each frame and move its content back. Pixels that come from outside are NaN.

    Adds `shift_y` and `shift_x` (the drift from the reference frame in pixels, positive toward higher index),
    `align_score` (0 to 1: the correlation with the stack's mean image) and `align_status`. A frame that
    cannot be matched, such as a blank one, is flagged and takes its shift from its neighbours.

    Parameters
    ----------
    reference
        The index of the frame that stays in place.
    crop
        Keep only the area that all frames cover. The size of the result then depends on the drift, so the
        drift is computed at once.
    binning
        The drift is measured on frames binned by this factor, by default to 400 pixels or fewer. Lower it
        for samples that have fine detail only.
    across
        Stacks along this dimension, if it exists, are aligned to the first of them. Stacks along any
        other dimension are aligned each on its own.
    """
    require_frames(ds, "Alignment")
    signal = signal_of(ds)
    require(
        "flat" not in ds,
        "the flat would stay behind while the frames move. Run absorbance first, or drop 'flat'.",
    )
    others = [str(dim) for dim in signal.dims if dim not in FRAME_DIMS]
    require(others, "there is one image only, and nothing to align it to.")
    dim = find_spectral_dim(signal) or others[-1]
    frames, ny, nx = (signal.sizes[name] for name in (dim, *FRAME_DIMS))
    require(-frames <= reference < frames, f"reference={reference} is no index of the {frames} frames.")
    if binning is None:
        binning = 2 ** max(math.ceil(math.log2(math.sqrt(ny * nx) / _THUMBNAIL_SIDE)), 0)
    require(binning >= 1, f"binning must be 1 or more, not {binning}.")
    sizes = dict(zip(FRAME_DIMS, drift.thumbnail_shape(ny, nx, binning), strict=True))
    require(
        min(sizes.values()) >= _SMALLEST_SIDE,
        f"frames of {ny} x {nx} pixels are too small at binning={binning}: "
        f"each side needs {_SMALLEST_SIDE * binning + 2} pixels.",
    )
    if across != "time" and across not in others:
        warn(f"align: there is no dimension across={across!r}, so each stack is aligned on its own.")
    scales = _thumbnails(signal, binning, *sizes.values())
    series = across if across in others and across != dim else None
    paths = {size: _relative_path(small, dim, reference, series, size) for size, small in scales.items()}
    # One array takes one checkpoint, and so fewer tasks than a variable for each part.
    packed = _at_best_scale(paths).to_dataarray("part").transpose(..., "part")
    packed = join_blocks(packed, packed.dims if series else ["part"])  # a series is measured as a whole
    packed = checkpoint(packed, "measuring drift")
    if crop:
        packed = settle(packed)["signal"].compute()
    path = packed.to_dataset("part")
    shifts = packed.sel(part=slice("y", "x"))
    aligned = map_frames(_shift, signal, shifts, outputs={"signal": Output(FRAME_DIMS, attrs=signal.attrs)})
    status = xr.where(path["measured"] > 0, _OK, _FROM_NEIGHBOURS).astype(np.uint8)
    ds = ds.assign(
        signal=aligned["signal"],
        shift_y=with_labels(path["y"], "pixel", "Drift along y"),
        shift_x=with_labels(path["x"], "pixel", "Drift along x"),
        align_score=with_labels(path["score"], "1", "Correlation with the mean image"),
        align_status=with_labels(status, "1", "Alignment status", **flag_attrs("from_neighbours")),
    )
    return ds.isel({name: _common_area(ds, name) for name in FRAME_DIMS}) if crop else ds


def _thumbnails(signal: xr.DataArray, binning: int, height: int, width: int) -> Scales:
    """The frames at a fine scale and, where they are large enough, at a coarse one."""
    coarse = [factor for factor in (2, 4) if min(height, width) >= factor * _COARSE_SIDE]
    factors = (1, *coarse[-1:])
    outputs = {str(f): Output((f"y{f}", f"x{f}"), np.float32) for f in factors}
    sizes = {f"{dim}{f}": n // f for f in factors for dim, n in zip(FRAME_DIMS, (height, width), strict=True)}
    shrink = functools.partial(drift.thumbnails, binning=binning, factors=factors)
    small = map_frames(shrink, signal, outputs=outputs, sizes=sizes)
    return {
        binning * f: checkpoint(small[str(f)].rename({f"y{f}": "y", f"x{f}": "x"}), "reading frames")
        for f in factors
    }


def _relative_path(
    small: xr.DataArray, dim: str, reference: int, series: str | None, binning: int
) -> xr.Dataset:
    """As `_track`, with positions that count from the reference frame of the series' first stack."""
    path, template = _track(small, dim, binning)
    origin = {dim: reference}
    if series is not None:
        between, _ = _track(template, series, binning)
        path = path.assign(path[["y", "x"]] + between[["y", "x"]])
        path["measured"] = path["measured"] * between["measured"]
        origin[series] = 0
    position = path[["y", "x"]]
    return path.assign(position - position.isel(origin, drop=True))


def _at_best_scale(paths: dict[int, xr.Dataset]) -> xr.Dataset:
    """Each stack's shifts and status from the scale that suits it, and its score from the fine one.

    The fine scale follows sharp edges, which chemistry does not move. The coarse one sees smooth or faint
    samples, and is not drawn to the noise of a shared flat. Binning averages noise away but not chemistry,
    so the coarse scale is safe where its misfit has fallen by more than the area of a bin.
    """
    fine, coarse = paths[min(paths)], paths[max(paths)]
    chosen = fine[["y", "x", "measured"]]
    if coarse is not fine:
        bin_area = (max(paths) / min(paths)) ** 2
        use_coarse = _COARSE_MARGIN * bin_area * coarse["misfit"] < fine["misfit"]
        chosen = coarse[["y", "x", "measured"]].where(use_coarse, chosen)
    return chosen.assign(score=fine["score"])


def _track(small: xr.DataArray, dim: str, binning: int) -> tuple[xr.Dataset, xr.DataArray]:
    """The path of the frames along `dim`, with the variables of `_paths`, and the template."""
    chosen = np.unique(np.linspace(0, small.sizes[dim] - 1, _TEMPLATE_FRAMES).round().astype(int))
    template = map_arrays(
        _templates,
        take_points(small, dim, chosen),
        core=(dim, *FRAME_DIMS),
        outputs={"template": Output(FRAME_DIMS)},
    )["template"]
    template = checkpoint(template, "averaging frames")
    outputs = {"part": Output(("part",), np.float64)}
    measured = map_frames(
        drift.measure, small, template, outputs=outputs, sizes={"part": len(drift.MEASUREMENT)}
    )
    outputs = dict.fromkeys(("y", "x", "measured", "score"), Output((dim,))) | {"misfit": Output()}
    follow = functools.partial(_paths, binning=binning)
    return xr.Dataset(map_arrays(follow, measured["part"], core=(dim, "part"), outputs=outputs)), template


def _templates(samples: np.ndarray) -> np.ndarray:
    stacks = np.ascontiguousarray(samples).reshape(-1, *samples.shape[-3:])
    return np.reshape(
        [drift.build_template(stack) for stack in stacks], samples.shape[:-3] + samples.shape[-2:]
    )


def _paths(measurements: np.ndarray, binning: int) -> dict[str, np.ndarray]:
    """Each frame's position, whether it was measured, and its score; and each stack's misfit."""
    score = measurements[..., drift.MEASUREMENT.index("score")]
    y, x, measured = np.empty((3, *score.shape))
    misfit = np.empty(score.shape[:-1])
    for stack in np.ndindex(misfit.shape):
        y[stack], x[stack], measured[stack] = drift.track(measurements[stack], binning).T
        scores = score[stack][measured[stack] > 0]
        misfit[stack] = np.quantile(1 / scores**2 - 1, 0.9) if scores.size else np.inf
    return {"y": y, "x": x, "measured": measured, "score": score, "misfit": misfit}


def _shift(frames: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    out = np.empty_like(frames)
    shift_back(frames, np.array(shifts, order="C"), out)
    return out


def _common_area(ds: xr.Dataset, dim: str) -> slice:
    shifts = ds[f"shift_{dim}"].values
    start, stop = math.ceil(-shifts.min()), ds.sizes[dim] - math.ceil(shifts.max())
    require(start < stop, f"the frames have no area in common along {dim}. Use crop=False.")
    return slice(start, stop)
