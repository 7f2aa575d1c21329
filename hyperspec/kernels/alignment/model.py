"""The model of a stack, and where one frame stands in it."""

import dataclasses
from typing import Any

import numpy as np

MOST_MOVING_IMAGES = 3


@dataclasses.dataclass
class Pose:
    """A frame is `amounts` of the moving images, warped, plus `detector_amount` of the detector's image."""

    shift: np.ndarray
    scale: float
    amounts: np.ndarray
    detector_amount: float = 1.0


@dataclasses.dataclass
class Model:
    """What all frames of a stack share.

    `coverage` is how well each of the moving pixels was seen.

    The first of the `moving` images is the main one. Any other image could hide a shift of it, so that part
    is taken out of them, and `hidden_variance` tells how well it was known: a (y, x) for each moving image,
    and one for the detector's. `noise_shape` is the power of the noise, but for a factor that each frame has
    for each radius, and `reliability` is the share of the main image's power that is no noise.
    """

    moving: np.ndarray
    coverage: np.ndarray
    detector: np.ndarray | None
    noise_shape: np.ndarray
    reliability: np.ndarray
    hidden_variance: np.ndarray

    def sample_image(self, pose: Pose) -> np.ndarray:
        """The moving part of a frame, before it is warped."""
        return np.tensordot(pose.amounts.astype(np.float32), self.moving, 1)

    def without_detector(self, image: np.ndarray, pose: Pose) -> np.ndarray:
        return image if self.detector is None else image - np.float32(pose.detector_amount) * self.detector


@dataclasses.dataclass
class FittedStack:
    """A model, with what is needed to measure any frame of its stack against it.

    Frames are divided by `contrast`. A frame's scale is `1 + zoom * position`, where `position` runs from
    -0.5 to 0.5 along the stack's axis. `poses` are those of the sampled frames that matched well, whose
    numbers are `frames`, and `step` is the usual distance between two of them. `overview` is the mean aligned
    frame with its weight, as a thumbnail.
    """

    model: Model
    contrast: float
    zoom: float
    frames: np.ndarray
    poses: list[Pose]
    step: float
    noise: np.ndarray
    overview: np.ndarray

    def expected_pose(self, frame: float, position: float) -> Pose:
        """What the sampled frames on either side suggest."""
        rows = np.array([[*pose.shift, pose.detector_amount, *pose.amounts] for pose in self.poses])
        y, x, detector_amount, *amounts = (np.interp(frame, self.frames, column) for column in rows.T)
        return Pose(np.array([y, x]), 1 + self.zoom * position, np.array(amounts), detector_amount)


def record_type(shape: tuple[int, ...], samples: int) -> np.dtype:
    """A `FittedStack` as one record of float32, which the engine can keep as a plain array."""
    spectrum = (shape[0], shape[1] // 2 + 1)
    fields = {
        **dict.fromkeys(("rank", "has_detector", "matched", "contrast", "zoom", "step"), ()),
        **dict.fromkeys(("noise_shape", "reliability", "noise"), spectrum),
        "moving": (MOST_MOVING_IMAGES, *shape),
        "coverage": shape,
        "detector": shape,
        "hidden_variance": (MOST_MOVING_IMAGES + 1, 2),
        "overview": (2, *shape),
        "frames": (samples,),
        "shifts": (samples, 2),
        "amounts": (samples, MOST_MOVING_IMAGES),
        "detector_amounts": (samples,),
    }
    return np.dtype([(name, np.float32, size) for name, size in fields.items()])


def write_record(fit: FittedStack, record: Any) -> None:
    """Fill a record of zeros. One that stays zero stands for a stack with nothing to match."""
    model, rank, matched = fit.model, len(fit.model.moving), len(fit.poses)
    record["rank"], record["matched"], record["has_detector"] = rank, matched, model.detector is not None
    for name in ("contrast", "zoom", "step", "noise", "overview"):
        record[name] = getattr(fit, name)
    record["noise_shape"], record["reliability"] = model.noise_shape, model.reliability
    record["moving"][:rank], record["hidden_variance"][: rank + 1] = model.moving, model.hidden_variance
    record["coverage"] = model.coverage
    record["detector"] = 0 if model.detector is None else model.detector
    record["frames"][:matched] = fit.frames
    record["shifts"][:matched] = [pose.shift for pose in fit.poses]
    record["amounts"][:matched, :rank] = [pose.amounts for pose in fit.poses]
    record["detector_amounts"][:matched] = [pose.detector_amount for pose in fit.poses]


def read_record(record: np.void) -> FittedStack | None:
    rank, matched = int(record["rank"]), int(record["matched"])
    if not matched:
        return None
    model = Model(
        moving=record["moving"][:rank].copy(),
        coverage=record["coverage"],
        detector=record["detector"].copy() if record["has_detector"] else None,
        noise_shape=record["noise_shape"],
        reliability=record["reliability"],
        hidden_variance=record["hidden_variance"][: rank + 1],
    )
    rows = zip(record["shifts"], record["amounts"], record["detector_amounts"][:matched], strict=False)
    poses = [Pose(shift, 1.0, amounts[:rank], detector_amount) for shift, amounts, detector_amount in rows]
    contrast, zoom, step = (float(record[name]) for name in ("contrast", "zoom", "step"))
    frames = record["frames"][:matched]
    return FittedStack(model, contrast, zoom, frames, poses, step, record["noise"], record["overview"])
