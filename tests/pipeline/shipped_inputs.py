"""A small simulated input for each shipped recipe, with the files that the recipe names."""

import shutil

import numpy as np
import xarray as xr

import hyperspec
from hyperspec.pipeline.workflows import shipped, shipped_file
from hyperspec.simulate import background, mixtures, particles, powder, prisma, txm_stack, xps

RECIPES = [name for name, path in shipped().items() if path.suffix == ".toml"]


def prepare(name, folder):
    """Write a recipe and its input into a folder. Returns their paths, and settings for several blocks."""
    ds = _INPUTS[name](folder)
    ds = ds[[key for key in ("signal", "flat") if key in ds]]
    first = ds.signal.dims[0]
    ds.chunk({first: max(ds.sizes[first] // 12, 1)}).to_zarr(folder / "raw.zarr", consolidated=False)
    settings = {"hyperspec.memory": max(4 * ds.signal.nbytes, 2**15)}
    return shutil.copy(shipped_file(name), folder), str(folder / "raw.zarr"), settings


def _hard_edge(folder):
    raw, _, references = particles.nickel_particle((60, 40, 40))
    hyperspec.save(references, folder / "references.csv")
    return raw


def _linio2(folder):
    log = prisma.linio2_cycler_log().to_dataframe()
    log.to_csv(folder / "cycler.csv", index_label="time/s", header=["voltage/V", "current/A"])
    return prisma.operando_linio2()[0]


def _lfp(folder):
    q = np.linspace(2, 2.25, 200)
    charged = np.linspace(0.2, 0.8, 24)[:, None]
    lines = ((2.085, 1 - charged), (2.13, charged), (2.165, charged))
    clean = 100 + sum(3000 * share / (1 + ((q - at) / 0.008) ** 2) for at, share in lines)
    counts = np.random.default_rng(0).poisson(clean).astype(float)
    return xr.Dataset({"signal": (("spectrum", "q"), counts)}, {"q": ("q", q, {"units": "1/angstrom"})})


def _solvents(folder, model="cls", serds=False):
    def prepared(ds):
        return ds.hs.serds() if serds else ds.hs.trim((400, 1600))

    options = {"serds": serds, "points": 300}
    standards = prepared(mixtures.solvent_mixtures(mixtures.binary_fractions(3), **options))
    if model == "cls":
        references = prepared(mixtures.solvent_references(**options))
        calibration = hyperspec.calibrate_mixture(standards, references, "true_fraction")
    else:
        calibration = hyperspec.calibrate_pls(standards, "true_fraction")
    hyperspec.save(calibration, folder / f"solvents-{model}.nc")
    return mixtures.solvent_mixtures(mixtures.random_fractions(24), **options)


_INPUTS = {
    "ethylene-carbonate": lambda folder: prisma.ethylene_carbonate()[0],
    "graphite-line-scan": lambda folder: prisma.graphite_line_scan()[0],
    "mixture": _solvents,
    "mixture-pls": lambda folder: _solvents(folder, "pls"),
    "operando-lfp": _lfp,
    "operando-linio2": _linio2,
    "raman-screening": lambda folder: background.raman_library(120, 400),
    "serds": lambda folder: _solvents(folder, serds=True),
    "txm": lambda folder: txm_stack((50, 64, 64))[0],
    "txm-hard-edge": _hard_edge,
    "txm-phase-maps": lambda folder: txm_stack((50, 96, 96))[0],
    "xps-states": lambda folder: xps.regions({"S 2p": 10}, repeats=24)["S 2p"],
    "xrd-phases": lambda folder: powder.pattern(np.random.default_rng(0).dirichlet([3, 3, 3], 24)),
    "xrd-substrate": lambda folder: background.xrd_library(60, 600),
}
