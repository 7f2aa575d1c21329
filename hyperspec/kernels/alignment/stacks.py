"""The stages of alignment, as functions of blocks that may hold several stacks."""

import numpy as np

from hyperspec.kernels.alignment import errors, path
from hyperspec.kernels.alignment.fitting import Options, fit_stack
from hyperspec.kernels.alignment.matching import measure
from hyperspec.kernels.alignment.model import MOST_MOVING_IMAGES, read_record, record_type, write_record

MEASUREMENT = np.dtype(
    [
        ("shift", float, 2),
        ("variance", float, 2),
        ("quarter_pulls", float, (4, 2)),
        ("hidden", float, (MOST_MOVING_IMAGES + 1, 2)),
        ("scale", float),
        ("evidence", float),
        ("score", float),
    ]
)
"""What is found of one frame, in thumbnail pixels. It travels as a row of float64."""

_LEAST_ERROR = 0.008  # thumbnail pixels: from interpolation and what the model lacks, whatever the light


def fit_models(
    samples: np.ndarray, frames: np.ndarray, positions: np.ndarray, options: Options
) -> np.ndarray:
    """For each (frame, 2, y, x) of sampled thumbnails, its `FittedStack` as a row of float32."""
    records = np.zeros(samples.shape[:-4], record_type(samples.shape[-2:], len(frames)))
    for stack in np.ndindex(records.shape):
        if (fit := fit_stack(samples[stack], frames, positions, options)) is not None:
            write_record(fit, records[stack])
    return records[..., None].view(np.float32)


def overviews(models: np.ndarray, shape: tuple[int, ...], samples: int) -> np.ndarray:
    """The mean aligned frame of each stack, as a thumbnail."""
    return _as_records(models, record_type(shape, samples))["overview"]


def measure_frames(
    thumbnails: np.ndarray, models: np.ndarray, frames: np.ndarray, positions: np.ndarray, samples: int
) -> np.ndarray:
    """The `MEASUREMENT` of each (2, y, x) thumbnail. The other arrays broadcast against their number."""
    loop = thumbnails.shape[:-3]
    records = _as_records(models, record_type(thumbnails.shape[-2:], samples))
    fitted = [read_record(record) for record in records.flat]
    owners = np.arange(records.size).reshape(records.shape)
    owners, frames, positions = (np.broadcast_to(array, loop) for array in (owners, frames, positions))
    rows = np.full((*loop, MEASUREMENT.itemsize // 8), np.nan)
    found = _as_records(rows, MEASUREMENT)
    found["scale"], found["score"] = 1, 0
    for index in np.ndindex(loop):
        if (stack := fitted[int(owners[index])]) is None:
            continue
        row, thumbnail = found[index], np.ascontiguousarray(thumbnails[index])
        expected = stack.expected_pose(float(frames[index]), float(positions[index]))
        row["scale"] = expected.scale
        if not thumbnail[1].any():
            continue
        peak, match = measure(thumbnail, stack, expected, is_known=frames[index] in stack.frames)
        row["evidence"], row["score"] = peak.evidence, abs(peak.correlation)
        if match is not None:
            row["shift"], row["hidden"] = match.pose.shift, 0
            row["hidden"][: len(match.hidden)] = match.hidden
            row["variance"], row["quarter_pulls"] = match.variance, match.quarter_pulls
    return rows


def follow_path(rows: np.ndarray, binning: int, middle: np.ndarray, sides: np.ndarray) -> path.Path:
    """From one stack's measurements, its path in pixels of the full frames.

    `middle` is where the thumbnail's middle lies from that of the frame, about which the scale is to count.
    `sides` are those of the area that it shows.
    """
    found = _as_records(rows, MEASUREMENT)
    own = errors.widen_by_quarters(found["variance"], found["quarter_pulls"])
    shift = binning * found["shift"] - (found["scale"][:, None] - 1) * middle
    shift, variance, measured = path.follow(shift, binning**2 * (own + _LEAST_ERROR**2), found["evidence"])
    # Neighbours share these errors, so leaning on them does not lessen them.
    hidden, origin_variance = (binning**2 * part for part in errors.of_hidden_shifts(found["hidden"]))
    variance = variance + hidden + binning**2 * errors.of_warping(found["quarter_pulls"], middle / sides)
    return path.Path(shift, variance, origin_variance, measured, found["scale"], found["score"])


def _as_records(rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(rows).view(dtype)[..., 0]
