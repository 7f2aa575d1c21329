"""Simulated Raman spectra of five solvents, with shot noise and, on request, fluorescence.

The bands are invented, but lie and overlap like those of the carbonates in battery electrolytes. They shift a
little on mixing, as real ones do, so a sum of references is not exact.
"""

import itertools

import numpy as np
import xarray as xr

from hyperspec.model import axis_coordinate

SOLVENTS = ("DMC", "EMC", "DEC", "EC", "PC")
RESPONSE = np.array([1.25, 1.0, 0.8, 1.1, 1 / 1.1])
"""The true `k`: a mole of a solvent scatters in inverse proportion to it."""
EXCITATIONS = (784.0, 784.6)

_BANDS = (  # centre in 1/cm, height, half width
    [(518, 0.45, 7), (860, 0.08, 9), (916, 1.0, 6), (1120, 0.06, 12), (1160, 0.05, 12), (1458, 0.25, 14)],
    [(520, 0.3, 8), (865, 0.25, 9), (905, 0.3, 8), (932, 0.8, 7), (1120, 0.2, 10), (1455, 0.35, 14)],
    [(523, 0.2, 9), (855, 0.12, 9), (902, 1.0, 7), (1122, 0.4, 9), (1275, 0.08, 12), (1452, 0.45, 13)],
    [(717, 0.4, 6), (893, 1.0, 6), (973, 0.1, 8), (1080, 0.08, 12), (1224, 0.14, 9), (1485, 0.14, 10)],
    [(448, 0.2, 9), (712, 0.9, 6), (850, 0.8, 6), (958, 0.3, 8), (1228, 0.15, 10), (1457, 0.3, 14)],
)
_MIXING_SHIFT = 0.3  # 1/cm at infinite dilution


def binary_fractions(levels: int = 5) -> np.ndarray:
    """Every pair of solvents, at evenly spaced compositions."""
    pairs, shares = itertools.combinations(np.eye(len(SOLVENTS)), 2), (np.arange(levels) + 0.5) / levels
    return np.array([share * a + (1 - share) * b for a, b in pairs for share in shares])


def random_fractions(count: int, seed: int = 0) -> np.ndarray:
    """Mixtures of all five solvents."""
    return np.random.default_rng(seed).dirichlet(np.full(len(SOLVENTS), 3.0), count)


def solvent_references(*, serds: bool = False, points: int = 1000) -> xr.Dataset:
    """The pure solvents on `compound`, with next to no noise, and at both excitations with `serds`."""
    pure = solvent_mixtures(np.eye(len(SOLVENTS)), counts=1e8, serds=serds, points=points)
    signal = pure["signal"].rename(sample="compound")
    return signal.assign_coords(compound=np.array(SOLVENTS, object)).to_dataset()


def solvent_mixtures(
    fractions: np.ndarray,
    *,
    counts: float = 3000,
    fluorescence: float = 0,
    serds: bool = False,
    repeats: int | None = None,
    points: int = 1000,
    seed: int = 0,
) -> xr.Dataset:
    """`signal` on `sample` and `raman_shift`, and `true_fraction`, for each row of `fractions`.

    The tallest peak has about `counts`. `fluorescence` is a multiple of that, with 1 % of etalon fringes.
    `repeats` adds the dimension `repeat`. `serds` adds `excitation`, and makes the axis `wavelength`.
    """
    rng, fractions = np.random.default_rng(seed), np.asarray(fractions, float)
    shift = np.linspace(400, 1600, points)
    wavelength = 1 / (1 / EXCITATIONS[0] - shift / 1e7)
    lasers = EXCITATIONS if serds else EXCITATIONS[:1]
    raman = np.stack([_raman(1e7 / laser - 1e7 / wavelength, fractions) for laser in lasers], axis=1)
    raman /= raman.max(axis=(1, 2), keepdims=True)
    centre, width, phase = rng.uniform(
        (820, 35, 0), (850, 60, 2 * np.pi), (len(fractions), 1, 1, 3)
    ).T.swapaxes(1, 3)
    glow = np.exp(-(((wavelength - centre) / width) ** 2) / 2) * (1 + 0.01 * np.sin(wavelength * 2.1 + phase))
    power = rng.uniform(0.8, 1.2, (len(fractions), 1, 1, 1)) * rng.normal(
        1, 0.01, (*raman.shape[:2], repeats or 1, 1)
    )
    values = rng.poisson(counts * power * (raman + fluorescence * glow)[:, :, None]).astype(float)
    dim, axis = ("wavelength", wavelength) if serds else ("raman_shift", shift)
    ds = xr.Dataset(
        {
            "signal": (
                ("sample", "excitation", "repeat", dim),
                values,
                {"units": "counts", "long_name": "Intensity"},
            ),
            "true_fraction": (
                ("sample", "compound"),
                fractions,
                {"units": "1", "long_name": "Mole fraction"},
            ),
        },
        {
            dim: axis_coordinate(dim, axis),
            "excitation": ("excitation", list(lasers), {"units": "nm", "long_name": "Excitation"}),
            "compound": np.array(SOLVENTS, object),
        },
    )
    return ds.squeeze(
        [name for name, kept in (("excitation", serds), ("repeat", repeats)) if not kept], drop=True
    )


def _raman(shift: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    total = np.zeros((len(fractions), shift.size))
    for bands, amount, k in zip(_BANDS, fractions.T[..., None], RESPONSE, strict=True):
        area = sum(h * w * (np.arctan((1600 - c) / w) - np.arctan((400 - c) / w)) for c, h, w in bands)
        moved = shift - _MIXING_SHIFT * (1 - amount)
        total += amount / (k * area) * sum(h / (1 + ((moved - c) / w) ** 2) for c, h, w in bands)
    return total
