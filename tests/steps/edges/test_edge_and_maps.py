import numpy as np
import pytest
import xarray as xr

from hyperspec import HyperspecError
from hyperspec.simulate import txm_stack

PRE, POST = (520, 527.2), (550, 560)
RATIO = {"numerator": 530.3, "denominator": 529.1, "pre_edge": (526.3, 527.2)}


def reference_lines(signal, degrees):
    """The two polynomials of each pixel by NumPy, in float64, as functions of energy."""
    fits = []
    for window, degree in zip((PRE, POST), degrees, strict=True):
        part = signal.sel(energy=slice(*window)).astype(float)
        fit = np.polyfit(part.energy.values - 530, part.values.reshape(len(part), -1), degree)
        fits.append(
            lambda e, fit=fit: np.polyval(fit, np.reshape(e, (-1, 1)) - 530).reshape(-1, *signal.shape[1:])
        )
    return fits


@pytest.mark.parametrize("seed", [0, 1])
def test_known_truth(seed):
    raw, truth = txm_stack((100, 384, 384), seed=seed)
    aligned = raw.hs.absorbance(stray_light=0.0733).hs.align()
    out = (
        aligned.hs.mask_valid(at=529.1, limits=(0.15, 1.08))
        .hs.ratio_map(**RATIO)
        .hs.normalize_edge(PRE, POST)
    )
    drift = np.sqrt(np.mean((out.shift_y - truth.shift_y) ** 2 + (out.shift_x - truth.shift_x) ** 2))
    level = truth.signal.sel(energy=slice(526.3, 527.2)).mean("energy")
    top, bottom = (truth.signal.sel(energy=e, method="nearest", drop=True) - level for e in (530.3, 529.1))
    miss = (out.ratio - np.arctan2(top, bottom)).where(out.valid)
    pre, post = (line(raw.energy.values) for line in reference_lines(aligned.signal.fillna(0), (1, 1)))
    whole = out.valid & aligned.signal.notnull().all("energy")
    with np.errstate(all="ignore"):
        normalised = abs(out.signal - (aligned.signal - pre) / (post - pre)).where(whole).max()
    assert drift < 0.05
    assert abs(miss.mean()) < 0.003
    assert abs(miss).median() < 0.012
    assert normalised < 1e-3


@pytest.fixture(scope="module")
def cube():
    energy = np.linspace(520, 560, 81)
    edge = 1 + np.tanh(energy - 533)[:, None, None] + 0.01 * (energy[:, None, None] - 520)
    noise = np.random.default_rng(0).normal(0, 0.003, (81, 3, 4))
    return xr.DataArray(edge + noise, {"energy": energy}, ("energy", "y", "x"))


@pytest.mark.parametrize("degrees", [(0, 0), (1, 1), (1, 2), (3, 0)])
@pytest.mark.parametrize("mode", ["lines", "step"])
def test_both_modes_equal_polyfit(cube, mode, degrees):
    out = cube.hs.normalize_edge(PRE, POST[::-1], mode, pre_degree=degrees[0], post_degree=degrees[1])
    pre, post = reference_lines(cube, degrees)
    energy, jump = cube.energy.values, post(533.0) - pre(533.0)
    assert out.e0 == 533
    np.testing.assert_allclose(out.edge_jump, jump[0], rtol=1e-7)
    rise = post(energy) - pre(energy) if mode == "lines" else jump
    np.testing.assert_allclose(out.signal, (cube - pre(energy)) / rise, rtol=1e-5, atol=1e-8)


def test_a_blank_frame_in_a_window_is_left_out(cube):
    blanked = cube.where(cube.energy != 555).hs.normalize_edge(PRE, POST)
    xr.testing.assert_allclose(
        blanked.drop_sel(energy=555), cube.drop_sel(energy=555).hs.normalize_edge(PRE, POST)
    )


def test_no_edge_and_mostly_missing_windows_give_nan(cube):
    assert xr.full_like(cube, 0.3).hs.normalize_edge(PRE, POST).signal.isnull().all()
    assert cube.where(cube.energy < 553).hs.normalize_edge(PRE, POST).edge_jump.isnull().all()


def test_mask_includes_its_ends_and_ratio_is_the_angle():
    values = np.array([[0.05, 0.05, 0.05, 0], [0.15, 1.08, 1.09, 0], [0.15, 0.05, np.nan, 0]], np.float32)
    ds = xr.DataArray(values, {"energy": [1.0, 2, 3]}, ("energy", "x")).hs.mask_valid(2, (0.15, 1.08))
    assert ds.valid.values.tolist() == [True, True, False, False]
    np.testing.assert_allclose(ds.hs.ratio_map(3, 2, 1, "r").r, [np.pi / 4, 0, np.nan, np.nan], atol=1e-7)


@pytest.mark.parametrize("window", [600, (600, 610), (520.1, 520.2)])
def test_a_window_off_the_axis_gives_the_range(cube, window):
    with pytest.raises(HyperspecError, match=r"numerator=.* 520 to 560"):
        cube.hs.ratio_map(window, 530)


def test_swapped_windows_are_refused(cube):
    with pytest.raises(HyperspecError, match="below"):
        cube.hs.normalize_edge(POST, PRE)
