"""Alignment under the troubles of beamlines, its errors and flags, and its options."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.kernels.alignment import errors, path
from hyperspec.kernels.alignment.images import Warp
from hyperspec.kernels.alignment.matching import Match, best_match
from hyperspec.kernels.alignment.model import Pose
from hyperspec.simulate import txm_stack
from tests.steps.txm.troubled_stacks import ENERGY, SIDE, misses, troubled_stack

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")

TROUBLES = {
    "none": {},
    "jumps": {"jitter": 9},
    "pattern": {"pattern": 0.02},
    "stripes": {"stripes": 0.02, "jitter": 2},
    "bar": {"bar": True, "jitter": 6},
    "all": {"bar": True, "jitter": 4, "pattern": 0.01, "zoom": -0.02},
}


def stated_errors(out):
    return np.column_stack([out.shift_y_stderr, out.shift_x_stderr])


@pytest.fixture(scope="module")
def zoomed():
    ds, shifts, scales = troubled_stack(1, zoom=0.03)
    return ds, ds.hs.align(), shifts, scales


@pytest.mark.parametrize("trouble", TROUBLES)
def test_shifts_errors_and_magnification_hold(trouble):
    ds, shifts, scales = troubled_stack(2, **TROUBLES[trouble])
    out = ds.hs.align()
    miss = misses(out, shifts)
    assert np.sqrt((miss**2).sum(axis=1).mean()) < 0.08
    assert np.mean(np.abs(miss) < 1.96 * stated_errors(out)) > 0.9
    assert np.median(stated_errors(out)) < 0.05
    assert (out.align_status == 1).all()
    np.testing.assert_allclose(out.magnification, scales, atol=0.0015 if "zoom" in TROUBLES[trouble] else 0)


@pytest.mark.parametrize("trouble", [{"blur": 3, "stripes": 0.02}, {"blur": 2, "pattern": 0.02}])
def test_errors_hold_where_a_smooth_sample_drifts_past_something_sharp(trouble):
    ds, shifts, _ = troubled_stack(**trouble)
    out = ds.hs.align()
    assert np.abs(misses(out, shifts)).max() < 0.4
    assert np.mean(np.abs(misses(out, shifts)) < 1.96 * stated_errors(out)) >= 0.9


def test_a_warp_counts_as_an_error_and_noise_does_not():
    noise = np.random.default_rng(0).normal(0, 0.01, (200, 4, 2))
    assert np.sqrt(errors.of_warping(noise, np.zeros(2)).mean()) < 0.01  # the noise's own error is 0.02
    # The upper quarters lie 0.4 pixel to the left, and the lower ones to the right. Each pulls by a fourth.
    shear = np.array([[0, -0.1], [0, -0.1], [0, 0.1], [0, 0.1]])
    np.testing.assert_allclose(np.sqrt(errors.of_warping(noise + shear, np.zeros(2))[:, 1]), 0.4, rtol=0.1)


def test_the_halves_of_a_real_stack_agree_within_their_errors(data):
    folder = data / "txm/als_stxm_fe/71214098_FigS3/Aligned"  # this sample shrinks unevenly in the beam
    raw = hyperspec.open_dataset(folder / "71214098.hdr").isel(energy=slice(None, None, 3)).load()
    ds, x = raw.hs.absorbance(i0=folder / "i0.xsp"), raw.x.values
    left, right = (ds.hs.align(region={"x": half}) for half in ((x[0], x[74]), (x[75], x[-1])))
    apart = misses(left, np.column_stack([right.shift_y, right.shift_x]))
    assert np.mean(np.abs(apart) < 1.96 * np.hypot(stated_errors(left), stated_errors(right))) >= 0.9


def test_a_bright_sharp_stack_shows_no_detector_pattern():
    # At this precision the flaws of interpolation stand above the noise, and stay put as a pattern does.
    raw, truth = txm_stack((24, 512, 512), counts=50_000)
    out = raw.hs.absorbance().hs.align(binning=8)
    assert np.abs(misses(out, np.column_stack([truth.shift_y, truth.shift_x]))).max() < 0.3


def test_shift_and_scale_are_undone_in_one_resampling(zoomed):
    ds, out, *_ = zoomed
    shift, scale = np.array([out.shift_y[-1], out.shift_x[-1]]), float(out.magnification[-1])
    offset = (SIDE - 1) / 2 * (1 - scale) + shift
    expected = ndimage.affine_transform(ds.signal[-1], [scale] * 2, offset, order=1, cval=np.nan)
    np.testing.assert_allclose(out.signal[-1], expected, atol=1e-6)
    whole = out.signal.notnull().all("energy")
    xr.testing.assert_equal(
        ds.hs.align(crop=True).signal, out.signal.isel(y=whole.any("x"), x=whole.any("y"))
    )


def test_scale_can_be_switched_off_or_known_beforehand(zoomed):
    ds, _, _, scales = zoomed
    with warnings.catch_warnings(action="ignore", category=HyperspecWarning):
        assert (ds.isel(energy=slice(None, None, 4)).hs.align(scale=False).magnification == 1).all()
    half_known = ds.hs.correct_magnification(np.sqrt(scales)).hs.align()
    np.testing.assert_allclose(half_known.magnification, scales, atol=0.0015)


def test_a_region_decides_alone_and_shifts_count_from_the_middle(zoomed):
    ds, _, shifts, scales = zoomed
    spoilt = ds.copy(deep=True)
    spoilt.signal.values[:, :, 70:] = 5 * ds.signal.values[-1, :, 70:]  # something strong that stays put
    mask = xr.DataArray(np.arange(SIDE) < 68, dims="x").expand_dims(y=SIDE)
    for region in ({"x": (0, 67)}, mask):
        out = spoilt.hs.align(region=region)
        assert np.abs(misses(out, shifts)).max() < 0.15
        np.testing.assert_allclose(out.magnification, scales, atol=0.003)
    with pytest.raises(HyperspecError, match="regions of 112 x 6 pixels are too small"):
        ds.hs.align(region={"x": (0, 5)})


def test_saved_shifts_move_another_channel(zoomed, tmp_path):
    ds, out, *_ = zoomed
    hyperspec.save(out, tmp_path / "aligned.zarr")
    other = (2 * ds).isel(energy=[20, 3, 4]).chunk(energy=2)
    moved = other.hs.align(shifts=tmp_path / "aligned.zarr")
    np.testing.assert_allclose(moved.signal, 2 * out.signal[[20, 3, 4]], atol=1e-6)
    np.testing.assert_array_equal(moved.shift_y_stderr, out.shift_y_stderr[[20, 3, 4]])
    elsewhere = ds.assign_coords(energy=ENERGY + 100)
    with pytest.raises(HyperspecError, match="no frame at energy 800"):
        elsewhere.hs.align(shifts=out)
    np.testing.assert_array_equal(elsewhere.hs.align(shifts=out.drop_vars("energy")).signal, out.signal)
    with pytest.raises(HyperspecError, match="nothing is measured"):
        ds.hs.align(3, shifts=out)
    with pytest.raises(HyperspecError, match="must hold 'shift_y'"):
        ds.hs.align(shifts=ds)


def test_shifts_of_the_first_release_have_no_magnification(zoomed):
    shifts = xr.Dataset({"shift_y": ("energy", np.full(30, 2.0)), "shift_x": ("energy", np.zeros(30))})
    ds = zoomed[0]
    np.testing.assert_array_equal(ds.hs.align(shifts=shifts).signal[:, :-2], ds.signal[:, 2:])


@pytest.mark.parametrize("rest", [np.nan, 0.0])
def test_a_frame_that_stops_half_way(rest):
    ds, shifts, _ = troubled_stack(3, jitter=5)
    ds.signal.values[-1, SIDE // 2 :] = rest
    assert np.abs(misses(ds.hs.align(), shifts)).max() < 0.15


@pytest.mark.parametrize("lazy", [False, True])
def test_a_stack_of_noise_stays_put_with_a_warning(lazy):
    ds = troubled_stack(strength=0)[0]
    with pytest.warns(HyperspecWarning, match="no frame could be matched"):
        out = (ds.chunk(energy=8) if lazy else ds).hs.align().compute()
    assert (out.align_status == 2).all()
    xr.testing.assert_equal(out.signal, ds.signal)


def test_faint_frames_are_flagged_and_none_is_silently_wrong():
    ds, shifts, _ = troubled_stack(4, jitter=4, strength=0.03)
    with pytest.warns(HyperspecWarning, match="align_status"):
        out = ds.hs.align()
    ok = (out.align_status == 1).values
    assert ok[ENERGY > 709].all() and not ok[ENERGY < 705].all()
    assert np.hypot(*misses(out, shifts)[ok].T).max() < 1


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_the_signal_do_not_matter(zoomed, unit):
    ds, out, *_ = zoomed
    np.testing.assert_allclose((ds * np.float32(unit)).hs.align().shift_x, out.shift_x, atol=0.01)


@pytest.mark.parametrize("frames", [1, 2, 3])
def test_very_few_frames(frames):
    ds, shifts, _ = troubled_stack(jitter=5)
    chosen = slice(20, 20 + frames)
    assert np.abs(misses(ds.isel(energy=chosen).hs.align(), shifts[chosen])).max() < 0.1


def test_frames_without_noise():
    y, x = np.ogrid[:40, :50]
    shifts = np.column_stack([np.linspace(0, 3, 10), np.linspace(0, -4, 10)])
    frames = [np.exp(-((y - 18 - dy) ** 2 + (x - 27 - dx) ** 2) / 30) for dy, dx in shifts]
    assert np.abs(misses(xr.DataArray(frames, dims=("energy", "y", "x")).hs.align(), shifts)).max() < 0.02


@pytest.mark.parametrize("name", ["71214078_FigS4", "71214098_FigS3"])
def test_a_real_stack_with_a_known_drift_and_an_unfinished_last_frame(data, name):
    folder = data / "txm/als_stxm_fe" / name / "Aligned"
    raw = hyperspec.open_dataset(next(folder.glob("*.hdr"))).isel(energy=slice(None, None, 3)).load()
    shifts = np.random.default_rng(0).integers(-8, 9, (raw.sizes["energy"], 2))
    cut = raw.isel(y=slice(8, -8), x=slice(8, -8)).copy(deep=True)
    for frame, whole, shift in zip(cut.signal.values, raw.signal.values, shifts, strict=True):
        frame[:] = np.roll(whole, shift, (0, 1))[8:-8, 8:-8]
    cut.signal.values[-1, 60:] = 0
    out = cut.hs.absorbance(i0=folder / "i0.xsp").hs.align()
    assert np.abs(misses(out, shifts)).max() < 0.5  # the files were aligned to about 0.2 pixel


def test_a_warp_and_its_slopes_equal_the_formula():
    def wave(y, x):
        return np.sin(0.5 * y) * np.cos(0.7 * x)

    y, x = np.ogrid[:40, :50]
    warp, inner = Warp((40, 50), np.array([1.3, -2.6]), 1.04), np.s_[8:-8, 8:-8]
    source_y, source_x = 19.5 + (y - 19.5 - 1.3) / 1.04, 24.5 + (x - 24.5 + 2.6) / 1.04
    image = wave(y, x).astype(np.float32)
    np.testing.assert_allclose(warp(image)[inner], wave(source_y, source_x)[inner], atol=1e-3)
    along_y = 0.5 / 1.04 * np.cos(0.5 * source_y) * np.cos(0.7 * source_x)
    np.testing.assert_allclose(warp.slopes(image)[0][inner], along_y[inner], atol=2e-3)


@pytest.mark.parametrize(("near_misfit", "leaps"), [(1.1, False), (2.0, True)])
def test_a_leap_must_fit_clearly_better_than_the_expected_place(near_misfit, leaps):
    def match(shift, misfit):
        pose = Pose(np.array(shift), 1.0, np.ones(1))
        return Match(
            pose, 0, 1, np.full(2, 1e-4), np.zeros((4, 2)), np.zeros((2, 2)), np.full(3, misfit), None
        )

    best = best_match([match([10.0, 1], 1.0), match([0.2, 0], near_misfit)], np.ones(3), np.zeros(2), 1.0)
    assert best.pose.shift[0] == (10 if leaps else 0.2)
    assert (best.variance[0] < 0.01) == leaps  # a close call is left to the neighbours


def test_weak_measurements_lean_on_their_neighbours_and_a_stray_one_is_dropped():
    rng = np.random.default_rng(0)
    truth = np.cumsum(rng.normal(0, 0.1, (4000, 2)), axis=0)
    measured = truth + rng.normal(0, 0.5, truth.shape)
    measured[200] += 60
    shift, variance, used = path.follow(measured, np.full(truth.shape, 0.25), np.full(4000, 10.0))
    assert np.flatnonzero(~used).tolist() == [200]
    # The steady state of a smoother of this walk and this noise.
    assert np.std(shift - truth) == pytest.approx(np.sqrt(0.1 * 0.5 / 2), rel=0.2)
    assert 0.9 < np.mean(np.abs(shift - truth) < 1.96 * np.sqrt(variance)) < 0.98
