"""Which pixels of a stack are valid."""

import numpy as np

from hyperspec.auto.stacks.survey import Choice, window_mean
from hyperspec.auto.stacks.windows import EdgeWindows, as_window
from hyperspec.errors import warn

_LEAST_RISE = 0.15  # of that of the strongest pixels
_LARGEST_ERROR = 0.15  # of a valid pixel's rise
_THICKEST = 1.3  # absorbance; beyond it, 5 % of the beam is left and stray light rules


def choose_mask(
    cube: np.ndarray, axis: np.ndarray, windows: EdgeWindows, is_fluorescence: bool
) -> tuple[Choice, np.ndarray, float]:
    """The step, the pixels of the small copy that pass its limits, and the absorbance of the thickest."""
    level = window_mean(cube, windows.peak)
    # Over all the peaks, since any one of them favours a phase.
    rise = window_mean(cube, windows.peaks) - window_mean(cube, windows.pre)
    # Beyond the noise of empty pixels, since the sample may fill a small part of the image.
    noise = np.nanmedian(np.abs(np.diff(rise)))
    clear = rise[rise > min(5 * noise, np.nanmax(rise) / 2)]
    least = float(f"{_LEAST_RISE * np.quantile(clear, 0.95):.2g}")
    valid = rise >= max(least, min(3 * noise, np.median(clear)))
    thickest = float(np.nanquantile(level[valid], 0.99))
    entry = {
        "use": "mask_valid",
        "at": as_window(axis, windows.peak),
        "pre_edge": as_window(axis, windows.pre),
        "post": as_window(axis, windows.peaks),
        "min_rise": least,
        "max_error": _LARGEST_ERROR,
    }
    choice = Choice(
        entry, "Valid pixels hold the element: its peaks stand clear of their pre-edge and noise."
    )
    if is_fluorescence:
        return choice, valid, thickest
    limit = _THICKEST
    if np.nanmedian(level[valid]) > _THICKEST:
        limit = round(thickest, 1)
        warn(
            f"Most of the sample absorbs more than {_THICKEST}, where stray light flattens the peaks. "
            "Look whether the map follows the thickness, and if so lower the limits of mask_valid."
        )
    reason = "The limits leave out those that pass too little light at the strongest peak."
    return choice.amended(reason, limits=[-limit, limit]), valid & (level <= limit), thickest
