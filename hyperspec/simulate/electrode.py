"""A Raman map of a battery electrode."""

import numpy as np
import xarray as xr

from hyperspec.model import axis_coordinate

_FLAKES = 7
_WIDTH_MICRONS = 40


def raman_map(shape: tuple[int, int] = (30, 40), seed: int = 0) -> tuple[xr.Dataset, xr.Dataset]:
    """Graphite flakes in carbon black, over uneven fluorescence, and the truth `d_over_g` of the heights."""
    rng = np.random.default_rng(seed)
    y, x = (np.arange(size) * _WIDTH_MICRONS / shape[1] for size in shape)
    shift = np.arange(1000.0, 1900.0, 3.0)
    graphite = np.zeros(shape)
    for down, across, radius in rng.uniform((0, 0, 3), (y[-1], x[-1], 7), (_FLAKES, 3)):
        graphite = np.maximum(graphite, 1 / (1 + np.exp(np.hypot(y[:, None] - down, x - across) - radius)))
    d, g = 900 - 650 * graphite, 900 + 1100 * graphite
    bands = ((d, np.full(shape, 1350.0), 45 - 20 * graphite), (g, 1594 - 13 * graphite, 30 - 19 * graphite))
    clean = (300 + 12 * x)[:, None] * (0.6 + (shift - 1000) / 900)
    for height, centre, hwhm in bands:
        clean = clean + height[..., None] / (1 + ((shift - centre[..., None]) / hwhm[..., None]) ** 2)
    place = {
        name: (name, values, {"units": "µm", "long_name": name}) for name, values in (("y", y), ("x", x))
    }
    attrs = {"units": "counts", "long_name": "Intensity"}
    measured = xr.Dataset(
        {"signal": (("y", "x", "raman_shift"), rng.poisson(clean).astype(np.float32), attrs)},
        {**place, "raman_shift": axis_coordinate("raman_shift", shift)},
    )
    return measured, xr.Dataset({"d_over_g": (("y", "x"), d / g)}, place)
