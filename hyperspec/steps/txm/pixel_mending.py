"""Which lone pixels are faults, and which are the sample's own fine structure."""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.engine import Output, checkpoint, map_frames, sum_blocks
from hyperspec.kernels.bad_pixels import DEAD, OUTLIER, SOUND, find_bad_pixels, mended
from hyperspec.model import FRAME_DIMS, signal_of

_JUDGE, _SPARE, _REPLACE = 0, 1, 2  # what is done with an outlier at a pixel; the last needs no outlier
_CHANCE = 1e-4  # that zingers meet in one place often enough to pass for structure
_ENOUGH_FLATS = 15  # to tell a defect, which most of them have, from a zinger
_FAINTER = 0.6  # of the threshold: structure that stands out in one frame is looked for this low in all


def mend_pixels(ds: xr.Dataset, dim: str, threshold: float) -> dict[str, xr.DataArray]:
    """`signal`, `flat` and `dark` without their bad pixels, and the count `mended_pixels` of each frame."""
    signal = signal_of(ds)
    reach = 2 if "shift_y" in ds else 1  # alignment has spread each fault over its neighbours
    search: dict[str, Any] = {"threshold": threshold, "reach": reach}
    beams = {
        name: ds[name] for name in ("flat", "dark") if name in ds and set(FRAME_DIMS) <= set(ds[name].dims)
    }
    defects = xr.DataArray(np.zeros([signal.sizes[name] for name in FRAME_DIMS], bool), dims=FRAME_DIMS)
    for frames in beams.values():
        others = tuple(other for other in frames.dims if other not in FRAME_DIMS)
        some = frames.isel({other: _spread_over(frames.sizes[other]) for other in others})
        count = _count(functools.partial(_faults, **search), some, others)
        defects = defects | (count.variable > some.size / defects.size / 2)
    defects = checkpoint(defects, "finding bad pixels")
    sightings = _count(functools.partial(_sightings, **search), signal, (dim,))
    rules = map_frames(_rules, sightings, defects, outputs={"rule": Output(FRAME_DIMS, np.uint8)})["rule"]
    mend = functools.partial(_mend, **search)

    def apply(frames: xr.DataArray, rules: xr.DataArray) -> dict[str, xr.DataArray]:
        outputs = {
            "frames": Output(FRAME_DIMS, attrs=frames.attrs),
            "count": Output((), np.int32, "1", "Number of mended pixels"),
        }
        return map_frames(mend, frames, rules.transpose(..., *FRAME_DIMS), outputs=outputs)

    result = apply(signal, checkpoint(rules, "finding bad pixels"))
    # A defect is replaced in all three alike, or it would no longer cancel between them.
    for_beams = defects.astype(np.uint8) * _REPLACE
    others_mended = {name: apply(frames, for_beams)["frames"] for name, frames in beams.items()}
    return {"signal": result["frames"], "mended_pixels": result["count"], **others_mended}


def _spread_over(size: int) -> slice:
    return slice(None, None, max(size // _ENOUGH_FLATS, 1))


def _count(
    mark: functools.partial[np.ndarray], frames: xr.DataArray, over: tuple[Hashable, ...]
) -> xr.DataArray:
    """In how many of the frames along `over` each pixel is marked."""
    loop = [dim for dim in frames.dims if dim not in FRAME_DIMS]
    add = functools.partial(_add_marks, mark=mark, axes=tuple(loop.index(dim) for dim in over))
    sizes = {dim: frames.sizes[dim] for dim in FRAME_DIMS}
    return sum_blocks(add, frames, over=over, core=FRAME_DIMS, sizes=sizes)


def _add_marks(block: np.ndarray, mark: functools.partial[np.ndarray], axes: tuple[int, ...]) -> np.ndarray:
    marks = np.empty(block.shape, bool)
    for index in np.ndindex(block.shape[:-2]):
        marks[index] = mark(block[index])
    return marks.sum(axes, dtype=np.uint32)


def _faults(frame: np.ndarray, threshold: float, reach: int) -> np.ndarray:
    return find_bad_pixels(frame, threshold, reach) != SOUND


def _sightings(frame: np.ndarray, threshold: float, reach: int) -> np.ndarray:
    """The outliers and the pixels beside them, since the sample drifts."""
    return _widened(find_bad_pixels(frame, _FAINTER * threshold, reach) == OUTLIER)


def _widened(mask: np.ndarray) -> np.ndarray:
    tall = mask.copy()
    tall[1:] |= mask[:-1]
    tall[:-1] |= mask[1:]
    wide = tall.copy()
    wide[:, 1:] |= tall[:, :-1]
    wide[:, :-1] |= tall[:, 1:]
    return wide


def _rules(sightings: np.ndarray, defects: np.ndarray) -> np.ndarray:
    """A zinger strikes once. What comes back to one place belongs to the sample, unless a flat has it too."""
    from scipy.special import pdtrc

    rules = np.full(sightings.shape, _JUDGE, np.uint8)
    for rule, count, defect in zip(rules, sightings, defects, strict=True):
        # Places with many sightings are structure, and must not raise the rate of chance ones.
        rate = np.minimum(count, np.median(count) + 2).mean()
        by_chance = 1 + np.count_nonzero(pdtrc(np.arange(count.max()), rate) > _CHANCE)
        rule[(count > by_chance) & ~_widened(defect)] = _SPARE
        rule[defect] = _REPLACE
    return rules


def _mend(frames: np.ndarray, rules: np.ndarray, threshold: float, reach: int) -> tuple[np.ndarray, ...]:
    out, counts = np.empty_like(frames), np.empty(len(frames), np.int32)
    for k, (frame, rule) in enumerate(zip(frames, rules, strict=True)):
        kinds = find_bad_pixels(frame, threshold, reach)
        bad, found = rule == _REPLACE, np.flatnonzero(kinds != SOUND)
        bad.flat[found] |= (kinds.flat[found] == DEAD) | (rule.flat[found] == _JUDGE)
        out[k], counts[k] = mended(frame, bad), np.count_nonzero(bad)
    return out, counts
