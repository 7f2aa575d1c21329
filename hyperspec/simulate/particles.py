"""Stacks of particles whose thickness, spectra and stray light are known."""

from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.model import axis_coordinate

_DIMS = ("energy", "y", "x")
_PIXEL_MICRONS = 0.01
_EDGES = {"reduced": 8341.0, "oxidized": 8345.0}


def tapered_particle(
    shape: tuple[int, int, int] = (120, 128, 128),
    *,
    stray_light: float = 0.0733,
    counts: float = 20_000,
    peak: float = 2.0,
    profile: Literal["cone", "sphere", "slab"] = "cone",
    seed: int = 0,
) -> xr.Dataset:
    """A raw O K-edge stack of one particle of one material, whose absorbance at 529.1 eV reaches `peak`."""
    energy = np.linspace(522, 557.7, shape[0])
    lines = [(529.1, 0.6, 1.0), (531.3, 0.8, 0.55), (541.0, 3.0, 0.3)]
    spectrum = 0.08 + 0.22 * (1 + np.tanh((energy - 535) / 1.5))
    spectrum += sum(height * np.exp(-0.5 * ((energy - at) / sigma) ** 2) for at, sigma, height in lines)
    radius = _radius(*shape[1:]) / 0.85
    thickness = {
        "cone": np.maximum(1 - radius, 0),
        "sphere": np.sqrt(np.maximum(1 - radius**2, 0)),
        "slab": 1.0 * (radius < 1),
    }[profile]
    absorbed = peak * spectrum[:, None, None] / spectrum.max() * thickness
    return _raw(energy, (10**-absorbed + stray_light) / (1 + stray_light), counts, seed)


def nickel_particle(
    shape: tuple[int, int, int] = (150, 96, 96), *, counts: float = 20_000, seed: int = 0
) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """A raw stack at the Ni K edge of a sphere that is oxidised toward its rim, its truth, and references.

    The truth holds `thickness` (the edge jump) and the share `oxidized`. The references are normalised.
    """
    energy = np.linspace(8290, 8439, shape[0])
    offset = energy - np.array(list(_EDGES.values()))[:, None]
    spectra = 0.5 + np.arctan(offset / 2) / np.pi + 0.6 * np.exp(-0.5 * ((offset - 10) / 4) ** 2)
    radius = _radius(*shape[1:]) / 0.75
    thickness, share = 0.4 * np.sqrt(np.maximum(1 - radius**2, 0)), np.minimum(radius, 1) ** 2
    background = 0.2 - 4e-4 * (energy - energy[0])
    absorbed = thickness * np.tensordot((spectra + background).T, [1 - share, share], 1)
    raw = _raw(energy, 10**-absorbed, counts, seed)
    truth = {"thickness": (_DIMS[1:], thickness), "oxidized": (_DIMS[1:], share)}
    references = xr.Dataset(
        {"signal": (("compound", "energy"), spectra, {"units": "1", "long_name": "Normalised absorbance"})},
        {"compound": np.array(list(_EDGES), object), "energy": raw["energy"]},
    )
    return raw, xr.Dataset(truth, {dim: raw[dim] for dim in _DIMS[1:]}), references


def _radius(ny: int, nx: int) -> np.ndarray:
    """The distance from the centre, over half the shorter side."""
    return np.hypot(np.arange(ny)[:, None] - (ny - 1) / 2, np.arange(nx) - (nx - 1) / 2) / (min(ny, nx) / 2)


def _raw(energy: np.ndarray, transmission: np.ndarray, counts: float, seed: int) -> xr.Dataset:
    rng = np.random.default_rng(seed)
    signal, flat = (rng.poisson(counts * t, transmission.shape).astype(np.float32) for t in (transmission, 1))
    coords = {
        dim: (dim, np.arange(size) * _PIXEL_MICRONS, {"units": "µm", "long_name": dim})
        for dim, size in zip(_DIMS[1:], transmission.shape[1:], strict=True)
    }
    return xr.Dataset(
        {
            "signal": (_DIMS, signal, {"units": "counts", "long_name": "Transmitted intensity"}),
            "flat": (_DIMS, flat, {"units": "counts", "long_name": "Flat field"}),
        },
        {"energy": axis_coordinate("energy", energy), **coords},
    )
