"""Small absorbance stacks of two phases, with the troubles of beamlines and their true motion."""

import numpy as np
import xarray as xr
from scipy import ndimage

SIDE, MARGIN = 112, 28
ENERGY = np.linspace(700, 730, 30)


def smooth_noise(rng, sigma, side):
    field = ndimage.gaussian_filter(rng.normal(size=(side, side)), sigma, mode="wrap")
    return field / field.std()


def troubled_stack(
    seed=0, *, zoom=0.0, jitter=0.0, pattern=0.0, stripes=0.0, bar=False, strength=1.0, blur=1.0
):
    """The stack, and each frame's true shift (frame, yx) and magnification."""
    rng, canvas = np.random.default_rng(seed), SIDE + 2 * MARGIN
    y, x = np.ogrid[:canvas, :canvas]
    balls = zip(*rng.uniform(0, canvas, (2, 30)), rng.uniform(6, 14, 30), strict=True)
    thickness = sum(np.sqrt(np.clip(r**2 - (y - a) ** 2 - (x - b) ** 2, 0, None)) for a, b, r in balls) / 20
    share = 1 / (1 + np.exp(-2 * smooth_noise(rng, 7, canvas)))
    edge = 0.06 + 0.3 / (1 + np.exp(708 - ENERGY))
    first, second = (edge + 0.6 * np.exp(-(((ENERGY - peak) / 1.5) ** 2)) for peak in (710, 713))
    holder = np.where(bar & (np.abs(x + y / 8 - 65) < 9), 0.004, 1.0)

    shifts = np.cumsum(rng.normal(0, 0.4, (ENERGY.size, 2)), axis=0)
    shifts += rng.uniform(-jitter, jitter, shifts.shape)
    shifts -= shifts[0]
    scales = 1 + zoom * np.linspace(0, 1, ENERGY.size)
    fixed, striped = pattern * smooth_noise(rng, 0.8, SIDE), stripes * smooth_noise(rng, (1.5, 20), SIDE)
    frames = []
    for k, (shift, scale) in enumerate(zip(shifts, scales, strict=True)):
        absorbed = strength * thickness * (first[k] * share + second[k] * (1 - share))
        image = ndimage.gaussian_filter(holder * 10**-absorbed, blur)
        offset = (canvas - 1) / 2 - ((SIDE - 1) / 2 + shift) / scale
        seen = ndimage.affine_transform(image, [1 / scale] * 2, offset, (SIDE, SIDE)).clip(1e-3)
        beam = 10_000 * (1 + fixed) * (1 + rng.normal(1, 0.5) * striped)
        frames.append(-np.log10(rng.poisson(beam * seen).clip(1) / 10_000))
    stack = xr.DataArray(np.array(frames, np.float32), {"energy": ENERGY}, ("energy", "y", "x"))
    return stack.to_dataset(name="signal"), shifts, scales


def misses(out, shifts):
    """(frame, yx), without the offset that all frames share."""
    off = np.column_stack([out.shift_y, out.shift_x]) - shifts
    return off - np.median(off, axis=0)
