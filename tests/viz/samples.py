"""Small datasets of each kind, whose values can be told from their place."""

import functools

import numpy as np
import xarray as xr

import hyperspec  # noqa: F401  (registers .hs)

PEAKS = [{"name": "G", "shape": "lorentzian", "center": (40, 60), "hwhm": (1, 10)}]
MARKUP = '<img src="missing.png"><b class="injected">$$\\frac{a$$ \\(b\\) {c} @{d}{safe}</b></script>'


def stack(ny=12, nx=20, frames=8):
    """signal = 10000 frame + 100 row + column, on pixels of 0.5 µm."""
    frame, row, column = np.ogrid[:frames, :ny, :nx]
    signal = (10_000 * frame + 100 * row + column).astype(np.float32)
    return xr.Dataset(
        {
            "signal": (("energy", "y", "x"), signal, {"units": "counts", "long_name": "Intensity"}),
            "ratio": (("y", "x"), -signal[0], {"units": "rad", "long_name": "Ratio"}),
            "valid": (("y", "x"), np.broadcast_to(column[0] >= 3, (ny, nx))),
        },
        {
            "energy": 520.0 + np.arange(frames),
            "y": ("y", 0.5 * np.arange(ny), {"units": "µm"}),
            "x": ("x", 0.5 * np.arange(nx), {"units": "µm"}),
        },
    )


def series(count=12, points=101):
    """A Lorentzian that moves on a slope. Spectrum 7 has a large extra band, and spectrum 3 a small one."""
    x = np.linspace(0, 100, points)
    centre = np.linspace(45, 55, count)[:, None]
    signal = (
        100 / (1 + ((x - centre) / 3) ** 2)
        + 0.1 * x
        + np.random.default_rng(0).normal(0, 0.3, (count, points))
    )
    signal[[7, 3]] += np.array([[40], [15]]) * np.exp(-(((x - 80) / 2) ** 2))
    return xr.Dataset(
        {"signal": (("time", "raman_shift"), signal, {"units": "counts", "long_name": "Intensity"})},
        {
            "raman_shift": x,
            "time": ("time", 10.0 * np.arange(count), {"units": "s", "long_name": "Time"}),
            "voltage": ("time", np.linspace(3, 4.1, count), {"units": "V", "long_name": "Voltage"}),
        },
    )


def fitted(ds=None, peaks=PEAKS):
    return (series() if ds is None else ds).hs.baseline("asls", lam=1e5, p=0.01).hs.fit_peaks(peaks)


def mixed():
    """An unmixed map, with `x` of compound a and 3 of b over a level of 0.5, and its references."""
    energy = np.arange(40.0)
    shapes = np.exp(-(((energy - np.array([[12], [25]])) / 4) ** 2))
    references = xr.DataArray(shapes, {"compound": ["a", "b"], "energy": energy})
    values = 0.5 + np.arange(4.0)[:, None] * shapes[0] + 3 * shapes[1] + np.zeros((3, 1, 1))
    values += np.random.default_rng(0).normal(0, 1e-4, values.shape)
    values[2, 3, 35] += 1  # the worst fit
    cube = xr.DataArray(values, {"energy": energy}, ("y", "x", "energy"))
    return cube.hs.unmix(references, background_degree=0), references


def two_phases(raw=False):
    """Bands at 521 and 522 eV are (1, 0.5) left of column 8 and (0.5, 1) from it on. Row 0 is too thin."""
    values = np.random.default_rng(0).normal(0, 0.02, (6, 12, 20))
    values[1:3] += np.where(np.arange(20) < 8, [[1], [0.5]], [[0.5], [1]])[:, None]
    values[4:] += 2
    values[4, 0] = 0
    values[5, 5, 15] = np.nan  # a pixel that lacks a frame belongs to no zone
    ds = xr.Dataset({"signal": (("energy", "y", "x"), values)}, stack(frames=6).coords)
    return ds if raw else ds.hs.mask_valid(at=524, limits=(1, 3)).hs.phase_map(521, 522, bins=30)


def with_markup():
    """A fit with markup in every place that a user's text can be."""
    ds = series().rename(time="spectrum").assign_coords(spectrum=[f"{MARKUP}{i}" for i in range(12)])
    for name in ("signal", "raman_shift", "voltage"):
        ds[name].attrs.update(long_name=MARKUP, units=MARKUP)
    ds = fitted(ds, [{**PEAKS[0], "name": MARKUP}])
    return ds.assign({MARKUP.replace("/", ""): ds.r2})


@functools.cache
def kinds():
    """Every layout that a view must cope with, by name."""
    cube, fit = stack(), fitted()
    dates = np.datetime64("2024-05-01T12:00") + np.arange(12) * np.timedelta64(30, "m")
    operando = xr.concat([cube, cube, cube], "time").assign_coords(voltage=("time", [3.0, 3.5, 4.0]))
    as_map = fit.drop_vars("voltage").coarsen(time=4).construct(time=("y", "x")).drop_vars("time")
    return {
        "spectrum": series().signal[0],
        "one fit": fit.isel(time=0),
        "series of one": fit.isel(time=[0]),
        "dated series": series().assign_coords(time=dates),
        "two series": xr.concat([series(), series()], "cell"),
        "scattered": fit.assign_coords(x=("time", np.arange(12.0) % 5), y=("time", np.arange(12.0))),
        "stack": cube.chunk(energy=2),
        "bare stack": cube.signal.drop_vars(["y", "x", "energy"])
        .astype(np.uint32)
        .transpose("x", "energy", "y"),
        "one frame": cube.isel(energy=[0]),
        "one row": cube.isel(y=[0]),
        "empty stack": cube.assign(signal=cube.signal * np.nan, valid=cube.valid & False),
        "operando stack": operando,
        "fitted map": as_map,
        "unmixed map": mixed()[0].chunk(y=1),
        "stacked map": cube.stack(pixel=("y", "x")),
        "maps alone": cube[["ratio", "valid"]],
        "trends alone": fit[["center", "center_stderr"]],
        "numbers alone": xr.Dataset({"kappa": 0.07, "kappa_stderr": 0.001, "k": ("compound", [1.0, 2.0])}),
    }
