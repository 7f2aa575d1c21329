import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.simulate import txm_stack


@pytest.fixture(scope="module")
def stack():
    raw, truth = txm_stack((24, 160, 200), seed=3)
    return raw.hs.absorbance(stray_light=0.0733), truth


def drift_error(result, truth):
    misses = [result[name] - truth[name] for name in ("shift_y", "shift_x")]
    return float(np.sqrt(np.mean(np.square(misses))))


def test_frames_move_as_scipy_moves_them(stack):
    ds, _ = stack
    out = ds.hs.align(reference=5)
    assert out.shift_y[5] == out.shift_x[5] == 0
    np.testing.assert_array_equal(out.signal[5], ds.signal[5])
    expected = ndimage.shift(ds.signal[20], (-out.shift_y[20], -out.shift_x[20]), order=1, cval=np.nan)
    np.testing.assert_allclose(out.signal[20], expected, atol=1e-6)


def test_hot_and_dead_pixels_and_inverted_contrast_do_not_decide(stack):
    ds, truth = stack
    ds = ds.copy(deep=True)
    y, x = np.random.default_rng(0).integers(0, 160, (2, 120))
    ds.signal.values[:, y[:60], x[:60]] = 30
    ds.signal.values[:, y[60:], x[60:]] = np.nan
    ds.signal.values[:4] *= -1
    assert drift_error(ds.hs.align(), truth) < 0.1


@pytest.mark.parametrize("blank", [np.nan, 0.3, "noise"])
def test_a_blank_frame_is_flagged_and_takes_its_neighbours_shift(stack, blank):
    ds, truth = stack
    ds = ds.copy(deep=True)
    ds.signal.values[8] = np.random.default_rng(1).normal(0, 1, (160, 200)) if blank == "noise" else blank
    with pytest.warns(HyperspecWarning, match=r"1 of 24 frames could not be matched.*energy index 8\)"):
        out = ds.hs.align()
    assert out.align_score[8] < 0.1
    assert np.flatnonzero(out.align_status != 1).tolist() == [8]
    assert out.shift_x.values[8] == pytest.approx(out.shift_x.values[[7, 9]].mean(), abs=1e-3)
    assert drift_error(out.drop_isel(energy=8), truth.drop_isel(energy=8)) < 0.1


@pytest.mark.parametrize("lazy", [False, True])
def test_a_frame_that_cleaning_has_named_gets_no_second_warning(stack, lazy):
    ds = stack[0].copy(deep=True)
    ds.signal.values[8] = np.nan
    with pytest.warns(HyperspecWarning) as caught:
        out = (ds.chunk(energy=5) if lazy else ds).hs.clean_frames().hs.align().compute()
    assert {str(warning.message).split()[0] for warning in caught} == {"clean_frames"}
    assert np.flatnonzero(out.align_status != 1).tolist() == [8]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_scanning_stack_with_weak_contrast_below_the_edge(seed):
    _, truth = txm_stack((40, 100, 140), seed=seed)
    absorbed = truth.signal.values - 0.7 * truth.signal.values[0]  # a pre-edge absorbance of 0.03
    shifts = np.column_stack([truth.shift_y, truth.shift_x])
    moved = np.array([ndimage.shift(a, s, mode="nearest") for a, s in zip(absorbed, shifts, strict=True)])
    counts = np.random.default_rng(seed).poisson(2000 * 10.0**-moved)
    out = truth.signal.copy(data=counts).hs.absorbance(i0="auto").hs.align()
    assert drift_error(out, truth) < 0.3
    assert abs(float(out.signal.where(truth.signal.max("energy") < 1e-3).mean())) < 1e-3


def test_crop_keeps_the_common_area(stack):
    ds, _ = stack
    whole = ds.hs.align().signal
    expected = whole.isel(y=whole.notnull().all("energy").any("x"), x=whole.notnull().all("energy").any("y"))
    xr.testing.assert_allclose(ds.chunk(energy=5).hs.align(crop=True).signal.compute(), expected)


def test_an_operando_series_is_aligned_across_time(stack):
    ds, truth = stack
    series = xr.concat([ds.signal[:, 10:150, 10:190].drop_vars(["y", "x"])] * 2, "time").copy()
    series[1] = ds.signal.values[:, 4:144, 13:193]
    out = series.hs.align()
    offsets = {"shift_y": xr.DataArray([0, 6], dims="time"), "shift_x": xr.DataArray([0, -3], dims="time")}
    assert drift_error(out, {name: offset + truth[name] for name, offset in offsets.items()}) < 0.1


def test_refusals(stack):
    with pytest.raises(HyperspecError, match="no index"):
        stack[0].hs.align(reference=24)
    with pytest.raises(HyperspecError, match="images"):
        stack[0].isel(x=0).hs.align()


def test_smooth_particles_with_one_shared_flat():
    rng = np.random.default_rng(0)
    shifts = np.cumsum(rng.normal(0, 0.8, (20, 2)), axis=0)
    shifts -= shifts[0]
    y, x = np.ogrid[:300, :300]
    blobs = np.array([np.exp(-((y - 140 - dy) ** 2 + (x - 160 - dx) ** 2) / 1500) for dy, dx in shifts])
    counts = rng.poisson(10_000 * 10 ** -(np.geomspace(0.1, 0.8, 20)[:, None, None] * blobs))
    ds = xr.Dataset({"signal": (("energy", "y", "x"), counts)})
    ds["flat"] = (("y", "x"), rng.poisson(10_000, (300, 300)))
    assert (
        drift_error(ds.hs.absorbance().hs.align(), {"shift_y": shifts[:, 0], "shift_x": shifts[:, 1]}) < 0.25
    )
