"""XPS regions with known areas, on Shirley backgrounds."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from hyperspec.model import axis_coordinate

SENSITIVITY = {"C 1s": 0.3, "O 1s": 0.7, "S 2p": 0.6}
"""The factors of the simulated instrument, and of no real one."""

# Each region's limits, dwell time, and peaks as (position, share of the area).
_REGIONS = {
    "C 1s": ((278, 296), 0.5, ((284.8, 0.85), (288.6, 0.15))),
    "O 1s": ((524, 542), 0.2, ((531.5, 1.0),)),
    "S 2p": ((156, 176), 1.0, ((161.7, 0.7 * 2 / 3), (162.88, 0.7 / 3), (168.6, 0.3 * 2 / 3), (169.78, 0.1))),
}


def region(
    limits: tuple[float, float],
    peaks: Sequence[tuple[float, float]],
    *,
    dwell: float = 1.0,
    hwhm: float = 0.55,
    repeats: int | None = None,
    seed: int | None = 0,
) -> xr.Dataset:
    """Counts of Gaussian `peaks`, each (position, area in counts/s times eV). No noise if `seed` is None."""
    x = np.linspace(*limits, round(10 * abs(limits[1] - limits[0])) + 1)
    sigma, net = hwhm / np.sqrt(2 * np.log(2)), np.zeros(x.size)
    for position, area in peaks:
        net += area * np.exp(-0.5 * ((x - position) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
    clean = dwell * (2000 + net + 0.04 * (np.cumsum(net) - net / 2) * (x[1] - x[0]))
    clean = clean if repeats is None else np.tile(clean, (repeats, 1))
    values = clean if seed is None else np.random.default_rng(seed).poisson(clean).astype(float)
    dims = ("spectrum", "binding_energy")[-values.ndim :]
    return xr.Dataset(
        {"signal": (dims, values, {"units": "counts", "long_name": "Intensity"})},
        {"binding_energy": axis_coordinate("binding_energy", x), "dwell_time": ((), dwell, {"units": "s"})},
        {"technique": "xps"},
    )


def regions(
    atomic_percent: Mapping[str, float],
    *,
    charging: float = 0.0,
    repeats: int | None = None,
    seed: int | None = 0,
) -> dict[str, xr.Dataset]:
    """Regions among "C 1s", "O 1s" and "S 2p", whose sulfur is 70 % sulfide and 30 % sulfate."""
    made = {}
    for number, (name, percent) in enumerate(atomic_percent.items()):
        limits, dwell, peaks = _REGIONS[name]
        lines = [(at + charging, 3000 * percent * SENSITIVITY[name] * share) for at, share in peaks]
        own_seed = None if seed is None else len(_REGIONS) * seed + number
        made[name] = region(limits, lines, dwell=dwell, repeats=repeats, seed=own_seed)
    return made
