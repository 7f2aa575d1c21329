"""`clean_frames`, on stacks with known faults."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")

DIMS, SIDE, COUNTS = ("energy", "y", "x"), 64, 4000
ENERGY = np.arange(700.0, 740)
WHITE_LINE = 20
SPECTRUM = 0.1 + 0.15 * (1 + np.tanh((ENERGY - 718) / 2)) + 0.6 / (1 + ((ENERGY - 720) / 1.2) ** 2)


def particles():
    y, x = np.ogrid[:SIDE, :SIDE]
    bodies = [np.hypot(y - cy, x - cx) < r for cy, cx, r in [(20, 18, 11), (44, 42, 13), (12, 50, 6)]]
    return ndimage.gaussian_filter(np.any(bodies, axis=0).astype(float), 1)


def counted(thickness, seed=0):
    rng = np.random.default_rng(seed)
    expected = COUNTS * 10 ** -(SPECTRUM[:, None, None] * thickness)
    signal, flat = (rng.poisson(mean, expected.shape).astype(np.float32) for mean in (expected, COUNTS))
    return xr.Dataset({"signal": (DIMS, signal), "flat": (DIMS, flat)}, {"energy": ENERGY})


def faults(ds):
    meanings = ds.frame_status.attrs["flag_meanings"].split()
    return {k: meanings[flag] for k, flag in enumerate(ds.frame_status.values) if flag != 1}


SAMPLES = {"particles": particles(), "full field": 0.5 + particles() / 2, "film": np.ones((SIDE, SIDE))}


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_sound_stack_is_left_exactly_as_it_is(sample):
    raw = counted(SAMPLES[sample])
    for ds in (raw, raw.hs.absorbance(), raw.isel(energy=slice(None, None, 2))):
        out = ds.hs.clean_frames()
        assert not faults(out)
        np.testing.assert_array_equal(out.signal, ds.signal)


@pytest.mark.parametrize("sample", ["particles", "full field"])
@pytest.mark.parametrize("frame", [0, 8, WHITE_LINE - 2, WHITE_LINE, 39])
def test_a_frame_that_is_a_tenth_dim(sample, frame):
    raw = counted(SAMPLES[sample])
    raw.signal[frame] *= 0.9
    for ds in (raw, raw.hs.absorbance()):
        with pytest.warns(HyperspecWarning, match=rf"dim: {frame} \(energy {ENERGY[frame]:g}\)"):
            assert faults(ds.hs.clean_frames(mend=False)) == {frame: "dim"}


@pytest.mark.parametrize("frame", [0, WHITE_LINE, 39])
def test_a_frame_that_is_dim_by_three_in_a_hundred(frame):
    raw = counted(particles())
    raw.signal[frame] *= 0.97
    with pytest.warns(HyperspecWarning):
        assert faults(raw.hs.clean_frames(mend=False)) == {frame: "dim"}


SMEARS = {"y": np.ones((5, 1)), "x": np.ones((1, 5)), "diagonal": np.eye(4), "out of focus": np.ones((4, 4))}


@pytest.mark.parametrize("smear", SMEARS)
def test_a_sample_that_moves_during_the_exposure(smear):
    raw, frames = counted(particles()), [0, 9, WHITE_LINE, 30, 31]
    for frame in frames:  # the smear comes before the counting, and so leaves the noise as it is
        sharp = COUNTS * 10 ** -(SPECTRUM[frame] * particles())
        seen = ndimage.convolve(sharp, SMEARS[smear] / SMEARS[smear].sum())
        raw.signal[frame] = np.random.default_rng(frame).poisson(seen)
    with pytest.warns(HyperspecWarning):
        assert faults(raw.hs.clean_frames(mend=False)) == dict.fromkeys(frames, "smeared")


def test_a_beam_that_falls_during_a_frame():
    raw = counted(particles())
    raw.signal[WHITE_LINE, 40:] *= 0.7
    with pytest.warns(HyperspecWarning):
        assert faults(raw.hs.clean_frames(mend=False)) == {WHITE_LINE: "half_recorded"}


def test_frames_that_alignment_has_resampled_are_not_smeared():
    absorbed = counted(particles()).hs.absorbance()
    shifts = np.zeros(ENERGY.size)
    shifts[[9, 30]] = 0.5, 6.5  # half a pixel dulls a frame most
    moved = absorbed.hs.align(shifts=xr.Dataset(dict.fromkeys(("shift_y", "shift_x"), ("energy", shifts))))
    assert not faults(moved.hs.clean_frames(mend=False))


def test_each_fault_is_named_in_one_warning_and_becomes_nan():
    raw = counted(particles())
    raw.signal[3] = 0
    raw.signal[7] = np.random.default_rng(1).poisson(20, (SIDE, SIDE))  # a closed shutter
    raw.flat[12] *= 0.8
    raw.signal[26:28] *= 0.7
    raw.signal[33] = ndimage.uniform_filter1d(raw.signal[33], 9, axis=1)
    raw.signal[39, 30:] = 0
    with pytest.warns(HyperspecWarning, match="7 of 40 frames") as caught:
        out = raw.chunk(energy=7).hs.clean_frames().compute()
    expected = {
        3: "blank",
        7: "blank",
        12: "bright",
        26: "dim",
        27: "dim",
        33: "smeared",
        39: "half_recorded",
    }
    assert faults(out) == expected
    assert len(caught) == 1
    np.testing.assert_array_equal(out.signal.isnull().all(("y", "x")), out.frame_status != 1)
    with pytest.warns(HyperspecWarning, match="They are kept"):
        assert raw.hs.clean_frames(keep_flagged=True).signal.notnull().all()
    with pytest.warns(HyperspecWarning):
        assert faults(out.hs.clean_frames()) == expected


def test_a_series_is_judged_stack_by_stack():
    series = xr.concat([counted(particles(), seed) for seed in (0, 1)], "time")
    series.signal[1, 9] *= 0.9
    with pytest.warns(HyperspecWarning, match=r"1 of 80 frames \(dim: 9 \(energy 709, time index 1\)"):
        out = series.chunk(time=1, energy=16).hs.clean_frames().compute()
    assert np.argwhere(out.frame_status.values != 1).tolist() == [[1, 9]]


def test_later_steps_leave_a_flagged_frame_out():
    raw = counted(particles())
    spoilt = raw.copy(deep=True)
    spoilt.signal[30] *= 0.3
    with pytest.warns(HyperspecWarning):
        cleaned = spoilt.hs.clean_frames()

    def maps(ds):
        ds = ds.hs.absorbance().hs.mask_valid(at=720, limits=(0.5, 2))
        ds = ds.hs.ratio_map(numerator=(728, 733), denominator=720, pre_edge=(700, 708))
        ds = ds.hs.normalize_edge((700, 708), (728, 739), e0=718, pre_degree=0, post_degree=0)
        return ds[["ratio", "edge_jump"]].where(ds.valid)

    xr.testing.assert_allclose(maps(cleaned), maps(raw.drop_isel(energy=30)), atol=1e-5)


def test_zingers_dead_and_hot_pixels_are_mended_and_nothing_else():
    sound = counted(particles())
    raw, rng = sound.copy(deep=True), np.random.default_rng(2)
    for frames in (raw.signal.values, raw.flat.values):
        frames[rng.random(frames.shape) < 5e-4] += 3 * COUNTS
        frames[:, 20, 18] = frames[:, 0, 7] = 0
        frames[:, 58, 8] = 60_000
    out = raw.hs.clean_frames()
    for name in ("signal", "flat"):
        np.testing.assert_array_equal(out[name] != raw[name], raw[name] != sound[name])
        assert (abs(out[name] / sound[name] - 1) > 0.2).sum() <= 2  # a median is less exact on a rim
    np.testing.assert_array_equal(out.mended_pixels, (raw.signal != sound.signal).sum(("y", "x")))
    assert raw.hs.absorbance().hs.clean_frames().signal[:, 20, 18].notnull().all()


def test_a_zinger_that_alignment_has_spread():
    sound = counted(particles()).hs.absorbance().assign(shift_y=("energy", np.zeros(ENERGY.size)))
    struck = sound.copy(deep=True)
    struck.signal[9, 50:52, 10:12] -= 0.3
    assert abs(struck.hs.clean_frames().signal - sound.signal).max() < 0.04


def test_a_grain_of_one_pixel_is_structure():
    thickness = particles()
    thickness[55, 10] = 1
    scanned = counted(thickness).drop_vars("flat")
    np.testing.assert_array_equal(scanned.hs.clean_frames().signal, scanned.signal)


@pytest.mark.parametrize(("counts", "background"), [(3, 0.01), (300, 5)])
def test_fluorescence_may_be_dark_below_its_edge(counts, background):
    expected = counts * (SPECTRUM - SPECTRUM[0])[:, None, None] * particles() + background
    ds = xr.Dataset({"signal": (DIMS, np.random.default_rng(0).poisson(expected))}, {"energy": ENERGY})
    out = ds.hs.clean_frames()
    assert not faults(out)
    assert not out.mended_pixels.any()


@pytest.mark.parametrize("scan", ["71214078_FigS4/Aligned/71214078", "71214098_FigS3/Aligned/71214098"])
def test_real_stacks(data, scan):
    raw = hyperspec.open_dataset(data / f"txm/als_stxm_fe/{scan}.hdr").load()
    np.testing.assert_array_equal(raw.hs.clean_frames().signal, raw.signal)
    raw.signal[31] *= 0.9  # on the rise of the iron edge
    raw.signal[42] = ndimage.uniform_filter1d(raw.signal[42], 7, axis=0)  # on the white line
    raw.signal[80] *= 0.97
    raw.signal[-1, 70:] = 0
    with pytest.warns(HyperspecWarning):
        found = faults(raw.hs.clean_frames(mend=False))
    assert found == {31: "dim", 42: "smeared", 80: "dim", 122: "half_recorded"}


def test_bad_input():
    raw = counted(particles())
    with pytest.raises(HyperspecError, match="needs images"):
        raw.isel(y=0).hs.clean_frames()
    with pytest.raises(HyperspecError, match="one image only"):
        raw.isel(energy=0).hs.clean_frames()
    with pytest.raises(HyperspecError, match="threshold"):
        raw.hs.clean_frames(threshold=0)
    with pytest.warns(HyperspecWarning, match="needs 8 frames"):
        raw.isel(energy=[0, 1]).hs.clean_frames()


def test_nmf_does_not_follow_zingers():
    rng, axis = np.random.default_rng(0), np.arange(40.0)
    phases = np.array([0.2 + 0.8 * np.exp(-(((axis - center) / 4) ** 2)) for center in (14, 24)])
    spectra = rng.dirichlet([0.3, 0.3], 1500) @ phases + rng.normal(0, 0.005, (1500, 40))
    ds = xr.Dataset({"signal": (("spectrum", "energy"), spectra)}, {"energy": axis})
    with warnings.catch_warnings(action="error"):
        sound = ds.hs.nmf(2).nmf_component
    ds.signal.values[rng.random(spectra.shape) < 1e-3] += 2
    with pytest.warns(HyperspecWarning, match="clean_frames"):
        found = ds.hs.nmf(2).nmf_component
    for component in sound:
        assert abs(found - component.variable).max("energy").min() < 0.02
