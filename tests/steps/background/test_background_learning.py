import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import hyperspec as hs
from hyperspec.engine.progress import reporting_to
from hyperspec.kernels.emg_mixture import expect
from hyperspec.simulate.background import SUBSTRATE_WINDOWS, raman_library, xrd_library
from tests.conftest import ROOT, STORED

# By numerical integration: r, gamma, e, e2, p1, ll
TABLE = [
    (-5, 0.004113401, -5.000741130, 25.007670826, 0.000741130, -13.520177165),
    (0, 0.023351548, -0.017032989, 0.019944950, 0.017032989, -1.000670533),
    (3, 0.736861151, 0.930941246, 3.115873139, 2.069058754, -4.189225604),
    (30, 1, 0.2, 1.04, 29.8, -9.892023005),
    (1e6, 1, 0.2, 1.04, 1e6 - 0.2, np.log(0.02) + 0.02 - 2e5),
    (-1e6, 2.2e-8, -1e6, 1e12, 0, np.log(0.9 / np.sqrt(2 * np.pi)) - 5e11),
]


@pytest.mark.parametrize("row", TABLE)
def test_e_step(row):
    points, sums = np.empty((3, 1)), np.empty(6)
    ll = expect(np.array([float(row[0])]), 0.2, 0.1, points, sums)
    np.testing.assert_allclose([sums[1], points[0, 0], sums[3], sums[2], ll], row[1:], 1e-13, 1e-8)


def test_substrate_in_any_units():
    ds, options = xrd_library(), {"rank": 2, "length_scale": 6, "windows": SUBSTRATE_WINDOWS}
    out = hs.learn_background(ds, **options)
    assert (out.baseline - ds.true_background).std() < 0.35
    assert out.converged and (np.diff(out.objective) >= 0).all()
    np.testing.assert_allclose(hs.learn_background(ds * 1e-9, **options).baseline * 1e9, out.baseline, 1e-6)


def test_rank_and_noise_despite_bad_points():
    ds = raman_library()
    ds.signal[::2, 40], ds.signal[1::3, 500:504], ds.signal[5], ds.signal[6] = 0, np.nan, 0, np.nan
    out = hs.learn_background(ds, length_scale=80)
    assert len(out.components) == 3 and abs(out.noise_sigma - 1) < 0.02
    assert list(out.background_status[4:8]) == [1, 2, 2, 1]


def test_saved_model(tmp_path):
    out = hs.learn_background(raman_library().chunk(spectrum=90), length_scale=80, sample_size=200)
    hs.save(hs.background_model(out), path := tmp_path / "model.zarr")
    np.testing.assert_allclose(hs.apply_background(raman_library(), model=path).baseline, out.baseline)
    with pytest.raises(hs.HyperspecError, match="another axis"):
        hs.apply_background(raman_library(points=500), model=path)


def test_several_groups_and_a_given_basis():
    ds = raman_library()
    for options in ({"length_scale": [300, 80]}, {"basis": ds.true_background[:3]}):
        assert (hs.learn_background(ds, **options).baseline - ds.true_background).std() < 0.2


def test_rank_scan():
    scan = hs.scan_background_rank(raman_library(100), [1, 3], length_scale=80)
    assert scan.rms_distance[0] > 1 and scan.rms_distance[1] == 0 and scan.recall[1] == 1


def test_refusals_and_warning():
    with pytest.raises(hs.HyperspecError, match="too few spectra"):
        hs.learn_background(raman_library(5), length_scale=80)
    with pytest.raises(hs.HyperspecError, match="axis runs from"):
        hs.learn_background(raman_library(), length_scale=80, windows=[(1, 2)])
    with pytest.warns(hs.HyperspecWarning, match="did not converge"):
        assert not hs.learn_background(raman_library(), length_scale=80, max_iter=2).converged


def test_real_library_agrees_with_its_authors(data):
    from pybaselines.whittaker import asls

    q, raw, theirs = (np.load(data / "xrd/bicuv-library" / f"{name}.npy") for name in ("Q", "raw_XRD", "XRD"))
    first = round((q[0] - 10.50) / 0.02757)  # by the detector's calibration, q starts at raw channel 127
    raw = raw[:, first : first + q.size]
    channels = [(283, 322), (468, 496), (569, 601), (892, 935), (968, 993), (1124, 1167), (1211, 1257)]
    windows = [(q[low - first], q[high - first]) for low, high in channels]
    patterns = xr.DataArray(raw, dims=("spectrum", "q"), coords={"q": q})
    net = hs.learn_background(patterns, rank=2, length_scale=2, windows=windows).signal.values

    def agreement(ours):
        return np.median([np.corrcoef(a, b)[0, 1] for a, b in zip(ours, theirs, strict=True)])

    learned, single = agreement(net), agreement([row - asls(row)[0] for row in raw])
    print(f"median correlation: learned {learned:.3f}, AsLS {single:.3f}")
    assert learned >= 0.92 > single


def rms(difference):
    return float(np.sqrt((difference**2).mean()))


def test_rank_is_found_where_every_pattern_has_peaks():
    out = hs.learn_background(xrd_library(seed=1), length_scale=6, windows=SUBSTRATE_WINDOWS)
    assert out.component_group.values.tolist() == ["smooth", "smooth", "window", "window"]


def test_learning_on_all_chunks_reaches_the_model_of_all_spectra_in_memory():
    ds = raman_library(600, 300)
    ds.signal[::5, 40], ds.signal[7], ds.signal[8], ds.signal[:, 90] = 0, np.nan, 0, 3
    options = {"length_scale": 80, "rank": 3, "tol": 1e-6}
    whole = hs.learn_background(ds, **options)
    sampled = hs.learn_background(ds, sample_size=30, **options)
    passes = []
    with reporting_to(lambda label, share: passes.append(label)):
        lazy = hs.learn_background(ds.chunk(spectrum=170), sample_size=30, learn_on="all", **options)
    assert lazy.signal.chunks and lazy.converged and (np.diff(lazy.objective) >= 0).all()
    assert len({label for label in passes if "pass" in label}) == lazy.objective.size
    assert rms(lazy.baseline - whole.baseline) < 0.01 < 0.05 < rms(sampled.baseline - whole.baseline)
    assert 0 <= lazy.objective[-1] - whole.objective[-1] < 1e-4  # its activations are solved in full
    turned = (ds.transpose() * 1e3).hs.learn_background(sample_size=30, learn_on="all", **options)
    np.testing.assert_allclose(turned.baseline.T / 1e3, lazy.baseline, rtol=1e-7)


def test_the_noise_prior_pulls_as_its_formula_says():
    ds = raman_library(100, 200, share=0)
    options = {"length_scale": 80, "rank": 3, "tol": 1e-7}
    free = hs.learn_background(ds, **options).noise_sigma
    np.testing.assert_allclose(hs.learn_background(ds, noise_prior=100, **options).noise_sigma, free, 1e-4)
    # Without signal, sigma^4 / prior^2 + n sigma^2 = n free^2.
    held = hs.learn_background(ds, noise_prior=0.05, **options).noise_sigma
    assert held < 0.995 * free
    np.testing.assert_allclose(held**4 / 0.05**2 / ds.signal.size + held**2, free**2, rtol=0.02)
    scaled = hs.learn_background(ds * 50, noise_prior=2.5, **options)
    np.testing.assert_allclose(scaled.noise_sigma, 50 * held, rtol=1e-6)


def test_basis_rank_learns_the_combinations_that_occur():
    ds = raman_library(200, 300)
    unused = np.cos(np.arange(1, 4)[:, None] * ds.raman_shift.values / 40)
    rows = np.random.default_rng(0).normal(size=(6, 6)) @ np.vstack([ds.true_background[:3], unused])
    basis = xr.DataArray(rows, {"raman_shift": ds.raman_shift}, ("shape", "raman_shift"))
    full, three = (hs.learn_background(ds, basis=basis, basis_rank=k) for k in (None, 3))
    assert (len(full.components), len(three.components)) == (6, 3)
    assert rms(three.baseline - ds.true_background) < min(rms(full.baseline - ds.true_background), 0.15)
    with pytest.raises(hs.HyperspecError, match="more than the 6 independent"):
        hs.learn_background(ds, basis=basis, basis_rank=7)
    with pytest.raises(hs.HyperspecError, match="needs a basis"):
        hs.learn_background(ds, length_scale=80, basis_rank=1)
    with pytest.warns(hs.HyperspecWarning, match="rank is ignored") as caught:
        hs.learn_background(ds, basis=basis, rank=3, window_rank=1)
    assert len(caught) == 2


def run(recipe, ds, folder):
    hs.save(ds[["signal"]], folder / "in.zarr")
    hs.run(recipe, folder / "in.zarr", folder / "out.zarr")
    return hs.open_dataset(folder / "out.zarr")


def test_the_substrate_recipe(tmp_path):
    ds = xrd_library(seed=2)
    out = run(ROOT / "workflows/xrd-substrate.toml", ds, tmp_path)
    assert rms(out.baseline - ds.true_background) < 0.35 and abs(out.noise_sigma - 1) < 0.02


def test_the_screening_recipe(tmp_path):
    ds = raman_library(seed=2)
    out = run(ROOT / "workflows/raman-screening.toml", ds, tmp_path)
    found, true = out.has_signal.values, ds.true_peaks.values.any(axis=1)
    assert true[found].mean() >= 0.98 and found[true].mean() >= 0.9
    assert rms(out.baseline - ds.true_background) < 0.15


def test_a_model_saved_by_an_earlier_version_runs_in_a_recipe(tmp_path):
    shutil.copy(STORED / "background-model-1.nc", tmp_path / "model.nc")
    (tmp_path / "apply.toml").write_text('[[step]]\nuse = "apply_background"\nmodel = "model.nc"')
    ds = raman_library(80, 128)
    out = run(tmp_path / "apply.toml", ds, tmp_path)
    as_first_computed = [42.139430987, 73.134042288, 47.775557179]
    np.testing.assert_allclose(out.baseline.values[[0, 40, 79], [0, 64, 127]], as_first_computed, rtol=1e-6)
    assert rms(out.baseline - ds.true_background) < 0.4


AWKWARD = """
import numpy as np
from hyperspec.kernels.dead_points import blank_dead_points
from hyperspec.steps.background.fitting import improved_block

rng = np.random.default_rng(0)
for points, rank in ((1, 1), (2, 3), (9, 2), (40, 5)):
    spectra = rng.normal(size=(200, points)) * 10.0 ** rng.choice([-300, 0, 1, 6, 300], (200, 1))
    spoilt = rng.random(spectra.shape) < rng.random((200, 1))
    spectra[spoilt] = rng.choice([np.nan, np.inf, -np.inf, 0, -12, 8], spoilt.sum())
    before = spectra.copy()
    blank_dead_points(spectra, 4.0)
    assert ((spectra == before) | np.isnan(spectra)).all() and not np.isinf(spectra).any()
    shapes = rng.normal(size=(rank, points))
    at, sums = improved_block(spectra, shapes, np.zeros((200, rank)), 0.2, 0.1, 20)
    assert ((at[:, 2] >= 0) & (at[:, 2] <= 1 + 1e-12))[~(abs(spectra) > 1e100).any(axis=1)].all()
"""


def test_no_kernel_reads_out_of_bounds_or_hangs():
    environment = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"}
    subprocess.run([sys.executable, "-W", "ignore", "-c", AWKWARD], env=environment, check=True, timeout=600)
