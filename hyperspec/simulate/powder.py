"""Powder diffraction patterns of mixtures with known weight fractions."""

from typing import Any

import numpy as np
import xarray as xr

from hyperspec.model import axis_coordinate

# Position in degrees and share of the strongest line's area. They resemble the minerals' under Cu K-alpha.
LINES = {
    "corundum": ((43.36, 1.0), (25.58, 0.6), (35.15, 0.9)),
    "zincite": ((31.77, 1.0), (34.42, 0.75), (36.25, 1.7)),
    "fluorite": ((28.27, 1.0), (47.0, 1.1)),
}
RIR = {"corundum": 1.0, "zincite": 2.7, "fluorite": 3.3}
_SIGMA = 0.07


def phases() -> list[dict[str, Any]]:
    """The `phases` of `quantify_phases` for these patterns."""
    return [
        {"name": name, "window": (round(lines[0][0] - 0.6, 2), round(lines[0][0] + 0.6, 2)), "rir": RIR[name]}
        for name, lines in LINES.items()
    ]


def pattern(fractions: Any, *, counts: float = 1000.0, seed: int | None = 0) -> xr.Dataset:
    """Patterns for the weight fractions of corundum, zincite and fluorite, or for rows of them.

    What the fractions lack of one is amorphous. `counts` is the area of pure corundum's line in counts times
    degrees. There is counting noise, unless `seed` is None.
    """
    x = np.linspace(20, 50, 1501)
    pure = [
        RIR[name] * sum(area * np.exp(-0.5 * ((x - at) / _SIGMA) ** 2) for at, area in lines)
        for name, lines in LINES.items()
    ]
    clean = np.asarray(fractions) @ np.array(pure) * counts / (_SIGMA * np.sqrt(2 * np.pi)) + 150 - 2 * x
    values = clean if seed is None else np.random.default_rng(seed).poisson(clean).astype(float)
    dims = ("spectrum", "two_theta")[-values.ndim :]
    return xr.Dataset(
        {"signal": (dims, values, {"units": "counts", "long_name": "Intensity"})},
        {"two_theta": axis_coordinate("two_theta", x)},
        {"technique": "xrd"},
    )
