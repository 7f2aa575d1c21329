"""Find the particles of an image, and how far each pixel lies from their surface."""

import numpy as np
import xarray as xr

from hyperspec.errors import require, warn
from hyperspec.model import FRAME_DIMS, Window, require_frames, units_of, with_labels
from hyperspec.steps.arguments import also_accepts
from hyperspec.steps.common.images import compute_small, named_map
from hyperspec.steps.maps.bands import band
from hyperspec.steps.maps.image_background import default_threshold, level_background
from hyperspec.steps.registry import step
from hyperspec.store import learned, settle


@step(keeps_signal=True, learns=True)
@also_accepts(window="at")
def find_particles(
    ds: xr.Dataset,
    at: Window | str,
    threshold: float | None = None,
    *,
    min_pixels: int = 20,
    neck: float = 0.0,
    across: str = "time",
) -> xr.Dataset:
    """Label the particles, and add each pixel's distance from the surface. Computes one image at once.

    Adds `particle_label` (from 1, largest first; 0 outside), `surface_distance` in the units of `y` and `x`,
    and on the dimension `particle` their area, diameter, position, and whether the border cuts them. `valid`
    plays no part, since a centre that is too thick to trust is no hole. The distance is in the image plane,
    and NaN where the nearest surface might lie beyond the border.

    Parameters
    ----------
    at
        The energy or window where the particles absorb, or the name of a map.
    threshold
        Particles lie above it. Raising it moves the surface inward. The default is a tenth of the way from
        the background to the thickest part, and at least 4 times the background's noise. A tilted or
        bent background is then levelled first.
    min_pixels
        Smaller specks are no particles, and smaller holes are filled.
    neck
        Particles that touch through a neck narrower than this many pixels are parted. Raising it parts more.
    across
        Stacks along this dimension share their particles, which are found in their mean image.
    """
    require(min_pixels >= 1, f"min_pixels must be 1 or more, not {min_pixels}.")
    require(0 <= neck < np.inf, f"neck is a width in pixels, 0 or more, not {neck:g}.")
    if not isinstance(at, str):
        require_frames(ds, "Finding particles")
    ds = settle(ds.drop_dims("particle", errors="ignore"))
    image = named_map(ds, at, "at") if isinstance(at, str) else band(ds, at, None, "at")
    if across in image.dims:
        image = image.sum(across, keep_attrs=True) / image.count(across).where(lambda count: count > 0)
    # On a series, any other name is how a user keeps the stacks apart.
    elif across != "time" and "time" not in image.dims:
        warn(
            f"find_particles: across={across!r} is ignored, since the image has the dimensions {image.dims}."
        )
    image = image.transpose(..., *FRAME_DIMS)
    bare = {"image": xr.DataArray(image.data, dims=image.dims)}
    image = image.copy(
        data=learned("find_particles", lambda: compute_small(bare, "finding particles"))["image"].values
    )
    frames, stacks = image.values.reshape(-1, *image.shape[-2:]), image.dims[:-2]
    if threshold is None:
        frames = np.array([level_background(frame) for frame in frames])
    level = (
        float(np.median([default_threshold(frame) for frame in frames])) if threshold is None else threshold
    )
    spacing, units = pixel_size(ds)
    found = [_segment(frame, level, min_pixels, neck, spacing) for frame in frames]
    count = max(labels.max() for labels, _, _ in found)
    require(
        count,
        f"no particle of {min_pixels} pixels lies above {level:.3g}: the image runs from "
        f"{float(image.min()):.3g} to {float(image.max()):.3g}. Change at, threshold or min_pixels.",
    )
    labels, distance, unknown = (np.array(parts) for parts in zip(*found, strict=True))
    tables = [_measure(*pair, count, ds, spacing) for pair in zip(labels, unknown, strict=True)]
    columns = {
        "pixels": ("1", "Number of pixels"),
        "area": (f"{units}^2", "Projected area"),
        "diameter": (units, "Diameter of a circle of the same area"),
        "y": (units, "Centre along y"),
        "x": (units, "Centre along x"),
        "at_border": ("1", "Cut by the border"),
    }
    for key, labels_of_column in columns.items():
        values = np.reshape([table[key] for table in tables], (*image.shape[:-2], count))
        ds[f"particle_{key}"] = with_labels(
            xr.DataArray(values, dims=(*stacks, "particle")), *labels_of_column
        )
    return ds.assign_coords(particle=("particle", np.arange(1, count + 1), {"long_name": "Particle"})).assign(
        particle_label=with_labels(
            image.copy(data=labels.reshape(image.shape)), "1", "Particle", threshold=level
        ),
        surface_distance=with_labels(
            image.copy(data=distance.reshape(image.shape)), units, "Distance from the surface"
        ),
    )


def pixel_size(ds: xr.Dataset) -> tuple[tuple[float, float], str]:
    """The spacing along `y` and `x`, and its units."""
    steps = [np.abs(np.diff(ds[dim].values.astype(float))) for dim in FRAME_DIMS]
    require(
        all(s.size and s.min() > 0 and np.ptp(s) <= 0.05 * s.mean() for s in steps)
        and units_of(ds["y"]) == units_of(ds["x"]),
        "distances need y and x in even steps and in the same units. Drop these coordinates to count pixels.",
    )
    units = units_of(ds["x"])
    return (float(steps[0].mean()), float(steps[1].mean())), "pixel" if units == "1" else units


def _segment(
    image: np.ndarray, threshold: float, min_pixels: int, neck: float, spacing: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The labels, the distance from the surface, and the pixels beside what lies out of view."""
    from scipy import ndimage

    # NaN that reaches the border was shifted in. Other NaN is opaque sample or a dead pixel, and takes after
    # the nearest known pixel.
    missing = np.pad(~np.isfinite(image), 1, constant_values=True)
    patches = ndimage.label(missing)[0]
    unseen = patches == patches[0, 0]
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    inside = (np.pad(image, 1)[tuple(nearest)] > threshold) & ~unseen
    inside |= ~unseen & ~inside & (_number_by_size(ndimage.label(~inside)[0], min_pixels) == 0)
    labels = _number_by_size(ndimage.label(inside)[0], min_pixels)
    if neck and labels.any():
        labels = _number_by_size(_part_at_necks(labels, neck), 1)
    outside = (labels == 0) & ~unseen
    # The surface runs between two pixels, half a step nearer than the centre of the outer one.
    to_outside = ndimage.distance_transform_edt(~outside, spacing) if outside.any() else np.inf
    known = (labels > 0) & (to_outside <= ndimage.distance_transform_edt(~unseen, spacing))
    distance = np.where(known, to_outside - min(spacing) / 2, np.nan).astype(np.float32)
    return labels[1:-1, 1:-1], distance[1:-1, 1:-1], ndimage.binary_dilation(unseen)[1:-1, 1:-1]


def _number_by_size(labels: np.ndarray, min_pixels: int) -> np.ndarray:
    """The labels renumbered from the largest, without the small ones."""
    sizes = np.bincount(labels.ravel())[1:]
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= min_pixels)]
    numbers = np.zeros(sizes.size + 1, np.int32)
    numbers[order + 1] = np.arange(1, order.size + 1)
    return numbers[labels]


def _part_at_necks(labels: np.ndarray, neck: float) -> np.ndarray:
    """Shrink each cluster until its necks break, and give each of its pixels to the nearest core."""
    from scipy import ndimage

    parted, used = np.zeros_like(labels), 0
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        cluster = labels[box] == number
        cores, count = ndimage.label(
            ndimage.distance_transform_edt(np.pad(cluster, 1))[1:-1, 1:-1] > neck / 2, np.ones((3, 3))
        )
        owner = 1
        if count > 1:
            nearest = ndimage.distance_transform_edt(cores == 0, return_distances=False, return_indices=True)
            owner = cores[tuple(nearest)][cluster]
        parted[box][cluster] = used + owner
        used += max(count, 1)
    return parted


def _measure(
    labels: np.ndarray, beside_border: np.ndarray, count: int, ds: xr.Dataset, spacing: tuple[float, float]
) -> dict[str, np.ndarray]:
    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(labels.ravel(), np.broadcast_to(values, labels.shape).ravel(), count + 1)[1:]

    pixels = total(np.ones(1))
    present = np.where(pixels > 0, pixels, np.nan)  # a stack may have fewer particles than another
    area = present * spacing[0] * spacing[1]
    return {
        "pixels": pixels.astype(np.int64),
        "area": area,
        "diameter": 2 * np.sqrt(area / np.pi),
        "y": total(ds["y"].values[:, None]) / present,
        "x": total(ds["x"].values) / present,
        "at_border": total(beside_border) > 0,
    }
