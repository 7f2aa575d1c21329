"""The parts of a shift's variance that only the whole stack shows. All are (frame, yx).

The measurements of a lost frame are NaN.
"""

import numpy as np

_MEDIAN_OF_QUARTERS = 0.79  # of a variance from three degrees of freedom, over its true value
_NEIGHBOURS = 9  # frames over which a warp is taken to be the same
_BY_CHANCE = 0.25  # of the quarters' variance: the standard error of what so many frames seem to share


def widen_by_quarters(variance: np.ndarray, quarter_pulls: np.ndarray) -> np.ndarray:
    """Where the quarters of the frames disagree more than their small blocks do, the errors are larger.

    A scanned frame is sheared by the drift, so that no one shift suits all of it.
    """
    known = np.isfinite(variance).all(axis=1) & (variance > 0).all(axis=1)
    if not known.any():
        return variance
    by_quarters = np.square(quarter_pulls[known]).sum(axis=1)
    excess = np.median(by_quarters / variance[known], axis=0) / _MEDIAN_OF_QUARTERS
    return variance * np.maximum(excess, 1)


def of_warping(quarter_pulls: np.ndarray, off_centre: np.ndarray) -> np.ndarray:
    """How far the parts of a sample lie from the frame's shift, if it warps in the beam.

    Noise pulls at the quarters anew in each frame. A warp pulls alike in neighbouring frames.
    `off_centre` is how far the frame's middle lies from that of the measured region, in sides of the region.
    """
    known = np.flatnonzero(np.isfinite(quarter_pulls).all(axis=(1, 2)))
    variance = np.zeros((len(quarter_pulls), 2))
    if known.size < _NEIGHBOURS:
        return variance
    pulls = quarter_pulls[known]
    shared = (pulls[1:] * pulls[:-1] - _BY_CHANCE * np.square(pulls[1:] - pulls[:-1]) / 2).sum(axis=1)
    nearby = np.median(np.lib.stride_tricks.sliding_window_view(shared, _NEIGHBOURS - 1, axis=0), axis=-1)
    of_one_quarter = 4 * np.pad(nearby, [(_NEIGHBOURS // 2,) * 2, (0, 0)], mode="edge").clip(0)
    # A warp grows with the distance. It counts up to the region's border, twice as far out as the quarters.
    distance = np.minimum(4 * np.abs(off_centre), 2)
    variance[known] = of_one_quarter * (1 + distance @ distance)
    return variance


def of_hidden_shifts(hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's own part and the rest, from the shifts (frame, image, yx) that the model may hide.

    Such a shift sets faint frames against strong ones, or those on a peak against the others. The middle of
    the stack, from which each frame's place counts, is then in doubt as well, which is no fault of a frame.
    """
    known = np.isfinite(hidden).all(axis=(1, 2))
    own, whole = np.zeros((2, len(hidden), 2))
    if known.any():
        shifts = hidden[known]
        low, middle, high = np.quantile(shifts, [0.25, 0.5, 0.75], axis=0)
        whole[known] = (np.square(shifts - middle) + np.square((high - low) / 2)).sum(axis=1)
        own[known] = np.minimum(np.square(shifts).sum(axis=1), whole[known])
    return own, whole - own
