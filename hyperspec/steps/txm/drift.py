"""Measure the drift and magnification of every frame: the passes that `align` needs before it moves one."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.engine import Output, checkpoint, map_arrays, map_frames, take_points, warn_from_task
from hyperspec.errors import require
from hyperspec.kernels.alignment import stacks
from hyperspec.kernels.alignment.fitting import Options
from hyperspec.kernels.alignment.model import record_type
from hyperspec.kernels.alignment.path import Path
from hyperspec.kernels.alignment.thumbnails import make_thumbnails, thumbnail_side
from hyperspec.model import FRAME_DIMS, find_spectral_dim

OK, FROM_NEIGHBOURS, UNCERTAIN = 1, 2, 3
STATUS_MEANINGS = ("from_neighbours", "uncertain")
RESULTS = (
    "shift_y",
    "shift_x",
    "magnification",
    "shift_y_stderr",
    "shift_x_stderr",
    "align_score",
    "align_status",
)

_DOUBTFUL_ERROR = 0.4  # pixels; a frame within it is a whole pixel off less than once in a hundred times
_SAMPLED_FRAMES = 48  # more make the model no better, and its fit is the one part that runs on a single core
_THUMBNAIL_SIDE = 192  # at most, as the geometric mean of the two sides
_NARROW_SIDE = 32  # by default, a long and narrow frame is not binned to less
_SMALLEST_SIDE = 12
_THUMBNAIL_DIMS = ("thumbnail layer", "thumbnail y", "thumbnail x")
_NAMED_FRAMES = 8


@dataclasses.dataclass(frozen=True)
class Layout:
    """Frames lie along `dim`, and count from number `reference`. Stacks along `series` share one origin."""

    dim: str
    reference: int
    series: str | None


def measure_drift(
    signal: xr.DataArray,
    layout: Layout,
    binning: int | None,
    scale: bool | Literal["auto"],
    region: xr.DataArray | None,
    known_bad: xr.DataArray,
) -> xr.DataArray:
    """The `RESULTS` of each frame along the dimension `part`. One array takes fewer tasks than seven.

    The user has been warned of the frames that `known_bad` marks. They are flagged with no second warning.
    """
    full_shape = np.array([signal.sizes[dim] for dim in FRAME_DIMS])
    inside, corner = _cut_to_region(signal, region)
    shape = [inside.sizes[dim] for dim in FRAME_DIMS]
    binning = _default_binning(*shape) if binning is None else binning
    require(binning >= 1, f"binning must be 1 or more, not {binning}.")
    small_shape = np.array([thumbnail_side(side, binning) for side in shape])
    require(
        small_shape.min() >= _SMALLEST_SIDE,
        f"{'frames' if region is None else 'regions'} of {shape[0]} x {shape[1]} pixels are too small at "
        f"binning={binning}: each side needs {_SMALLEST_SIDE * binning} pixels.",
    )
    shrink = functools.partial(make_thumbnails, binning=binning)
    outputs = {"thumbnail": Output(_THUMBNAIL_DIMS, np.float32)}
    sizes = dict(zip(_THUMBNAIL_DIMS, (2, *map(int, small_shape)), strict=True))
    thumbnails = checkpoint(
        map_frames(shrink, inside, outputs=outputs, sizes=sizes)["thumbnail"], "reading frames"
    )

    # Optics change the magnification with the energy. A sample that grows with time is left to do so.
    if scale == "auto" and layout.dim != find_spectral_dim(signal):
        scale = False
    options = Options(scale, detector=True, half_side=full_shape.max() / 2)
    measured, overviews = _measure_along(thumbnails, layout.dim, options)
    between = []
    if layout.series is not None:
        between = [_measure_along(overviews, layout.series, Options(False, False, 0))[0]]

    core = tuple(filter(None, (layout.series, layout.dim)))
    middle = corner + (binning * small_shape - full_shape) / 2
    follow_one = functools.partial(
        stacks.follow_path, binning=binning, middle=middle, sides=binning * small_shape
    )
    follow = functools.partial(_follow_paths, follow_one=follow_one, layout=layout)
    outputs = {"path": Output((*core, "part"), np.float64)}
    inputs = (measured, known_bad.transpose(..., *core), *between)
    sizes = {"part": len(RESULTS)}
    path = map_arrays(follow, *inputs, core=(*core, "measurement"), outputs=outputs, sizes=sizes)
    return checkpoint(path["path"], "measuring drift").assign_coords(part=list(RESULTS))


def _cut_to_region(signal: xr.DataArray, region: xr.DataArray | None) -> tuple[xr.DataArray, np.ndarray]:
    """The frames within the region's bounding box, NaN outside the region, and the box's first pixel."""
    if region is None:
        return signal, np.zeros(2)
    held = [np.flatnonzero(region.values.any(axis)) for axis in (1, 0)]
    box = {
        dim: slice(int(pixels[0]), int(pixels[-1]) + 1) for dim, pixels in zip(FRAME_DIMS, held, strict=True)
    }
    inside, region = signal.isel(box), region.isel(box)
    return inside if region.all() else inside.where(region), np.array([pixels[0] for pixels in held])


def _default_binning(ny: int, nx: int) -> int:
    halvings = math.ceil(math.log2(math.sqrt(ny * nx) / _THUMBNAIL_SIDE))
    allowed = math.floor(math.log2(min(ny, nx) / _NARROW_SIDE))
    return int(2 ** max(min(halvings, allowed), 0))


def _measure_along(thumbnails: xr.DataArray, dim: str, options: Options) -> tuple[xr.DataArray, xr.DataArray]:
    """Each thumbnail's measurement against the model of those along `dim`, and their aligned mean."""
    count, shape = thumbnails.sizes[dim], tuple(thumbnails.sizes[side] for side in _THUMBNAIL_DIMS[1:])
    sampled = np.unique(np.linspace(0, count - 1, _SAMPLED_FRAMES).round().astype(int))
    positions = _positions_along(thumbnails, dim)
    fit = functools.partial(stacks.fit_models, frames=sampled, positions=positions[sampled], options=options)
    models = map_arrays(
        fit,
        take_points(thumbnails, dim, sampled),
        core=(dim, *_THUMBNAIL_DIMS),
        outputs={"model": Output(("record",))},
        sizes={"record": record_type(shape, sampled.size).itemsize // 4},
    )
    model = checkpoint(models["model"], "modelling the stack")
    measured = map_arrays(
        functools.partial(stacks.measure_frames, samples=sampled.size),
        thumbnails,
        model,
        xr.DataArray(np.arange(count), dims=dim),
        xr.DataArray(positions, dims=dim),
        core=_THUMBNAIL_DIMS,
        outputs={"measured": Output(("measurement",), np.float64)},
        sizes={"measurement": stacks.MEASUREMENT.itemsize // 8},
    )
    overviews = map_arrays(
        functools.partial(stacks.overviews, shape=shape, samples=sampled.size),
        model,
        core=("record",),
        outputs={"overview": Output(_THUMBNAIL_DIMS)},
        sizes={side: thumbnails.sizes[side] for side in _THUMBNAIL_DIMS},
    )
    return measured["measured"], overviews["overview"]


def _positions_along(array: xr.DataArray, dim: str) -> np.ndarray:
    """From -0.5 to 0.5: by the coordinate, or by the index if that holds no numbers."""
    values = array[dim].values
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        values = np.arange(values.size)
    return (values - values.min()) / (float(np.ptp(values)) or 1.0) - 0.5


def _follow_paths(
    measured: np.ndarray,
    known_bad: np.ndarray,
    between: np.ndarray | None = None,
    *,
    follow_one: Callable[[np.ndarray], Path],
    layout: Layout,
) -> np.ndarray:
    """From measurements as (..., [stack,] frame, number) to `RESULTS`. `between` are those of the stacks."""
    out = np.empty((*measured.shape[:-1], len(RESULTS)))
    for index in np.ndindex(measured.shape[: -2 if between is None else -3]):
        rows = measured[index].reshape(-1, *measured.shape[-2:])
        paths = [follow_one(stack) for stack in rows]
        if between is not None:
            origins = follow_one(between[index])
            paths = [path.starting_from(origins, number) for number, path in enumerate(paths)]
        results = [_as_results(path.relative_to(paths[0], layout.reference)) for path in paths]
        out[index] = np.reshape(results, out[index].shape)
        _warn_of_doubts(out[index][..., RESULTS.index("align_status")], known_bad[index], layout)
    return out


def _as_results(path: Path) -> np.ndarray:
    is_doubtful = path.variance.sum(axis=1) > _DOUBTFUL_ERROR**2
    status = np.select([~path.measured, is_doubtful], [FROM_NEIGHBOURS, UNCERTAIN], OK)
    errors = np.sqrt(path.variance + path.origin_variance)
    return np.column_stack([path.shift, path.scale, errors, path.score, status])


def _warn_of_doubts(status: np.ndarray, known_bad: np.ndarray, layout: Layout) -> None:
    if (status == FROM_NEIGHBOURS).all():
        warn_from_task(
            "align: no frame could be matched, so the stack stays unaligned. If the sample has fine detail "
            "only, lower binning. Else give a region that shows it, or the shifts of a clearer channel."
        )
        return
    status = np.where(known_bad, OK, status)
    reasons = {
        FROM_NEIGHBOURS: "could not be matched, and lie between their neighbours",
        UNCERTAIN: f"are uncertain by over {_DOUBTFUL_ERROR} pixel",
    }
    doubts = [
        f"{np.sum(status == flag)} of {status.size} frames {reason} ({_name_frames(status == flag, layout)})"
        for flag, reason in reasons.items()
        if (status == flag).any()
    ]
    if doubts:
        warn_from_task(
            f"align: {'; '.join(doubts)}. See 'align_status'. Keep those frames out of the windows of your "
            "maps, or give a region with clearer features."
        )


def _name_frames(chosen: np.ndarray, layout: Layout) -> str:
    places = [":".join(map(str, place)) for place in np.argwhere(chosen)]
    dims = ":".join(filter(None, (layout.series, layout.dim)))
    return f"{dims} index {', '.join(places[:_NAMED_FRAMES])}{', ...' if len(places) > _NAMED_FRAMES else ''}"
