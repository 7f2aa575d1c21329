"""Particles and their gradients, binning and magnification."""

import numpy as np
import pytest
import xarray as xr

from hyperspec import HyperspecError

Y, X = np.mgrid[:80, :120]


def stack(frames, pixel=0.5):
    frames = np.asarray(frames, float)
    coords = {"energy": 500 + 25.0 * np.arange(len(frames))}
    for dim, size in zip("yx", frames.shape[1:], strict=True):
        coords[dim] = xr.Variable(dim, pixel * np.arange(size), {"units": "µm"})
    return xr.DataArray(frames, coords, ("energy", "y", "x")).to_dataset(name="signal")


def depth_in(*discs):
    """In pixels, and negative outside."""
    return np.max([radius - np.hypot(Y - y, X - x) for y, x, radius in discs], axis=0)


def test_a_gradient_is_recovered_against_depth():
    depth = depth_in((40, 30, 25), (30, 85, 15))
    ds = stack([(depth > 0) + np.random.default_rng(0).normal(0, 0.01, depth.shape)])
    ds = ds.assign(ratio=(("y", "x"), 0.5 * depth), valid=(("y", "x"), depth < 20)).hs.find_particles(500)
    np.testing.assert_allclose(ds.particle_diameter, [25, 15], rtol=0.01)
    np.testing.assert_allclose([ds.particle_y, ds.particle_x], [[20, 15], [15, 42.5]], atol=0.01)
    assert ds.surface_distance.units == "µm"
    for per_particle in (False, True):
        out = ds.hs.depth_profile(spacing=1, per_particle=per_particle)
        assert abs(out.ratio_profile - out.depth).max() < 0.5  # a pixel
        assert out.ratio_profile_pixels.sum() == ((depth > 0) & (depth < 20)).sum()
    assert out.ratio_profile.sel(particle=2, depth=8.5).isnull()
    table = ds.hs.particle_table(shell=2)
    values = 0.5 * depth[(depth > 0) & (depth < 20) & (X < 60)]
    found = [table[f"particle_ratio{key}"][0] for key in ("", "_std", "_pixels")]
    np.testing.assert_allclose(found, [values.mean(), values.std(ddof=1), values.size])
    assert table.particle_ratio_shell.max() < 1.2 < 3.5 < table.particle_ratio_core.min()


def test_borders_and_opaque_centres_are_no_surface():
    depth = depth_in((40, 8, 25), (40, 80, 20))
    image = np.where((X < 4) | (np.hypot(Y - 40, X - 80) < 8), np.nan, depth > 0)
    out = stack([image], pixel=1).hs.find_particles(500, 0.5)
    assert list(out.particle_at_border) == [False, True]
    assert abs(out.surface_distance - depth).max() < 1
    assert out.surface_distance[40, 80] > 19
    assert out.surface_distance[40, 6].isnull()


def test_touching_particles_are_parted_at_their_neck():
    ds = stack([depth_in((40, 40, 20), (40, 74, 15)) > 0])
    assert ds.hs.find_particles(500).sizes["particle"] == 1
    np.testing.assert_allclose(ds.hs.find_particles(500, neck=14).particle_diameter, [20, 15], rtol=0.03)


def test_refusals():
    noise = stack(np.random.default_rng(0).normal(0, 1, (1, 80, 120)))
    with pytest.raises(HyperspecError, match="no particle"):
        noise.hs.find_particles(500)
    with pytest.raises(HyperspecError, match="Run find_particles"):
        noise.hs.band_image(500, name="ratio").hs.depth_profile()
    with pytest.raises(HyperspecError, match="factor must be"):
        noise.hs.bin_pixels(81)
    with pytest.raises(HyperspecError, match="each of the 1 frames"):
        noise.hs.correct_magnification([1, 2])


def test_binning_equals_coarsen():
    ds = stack(np.random.default_rng(0).integers(30_000, 60_000, (2, 11, 13))).astype(np.uint16)
    ds = ds.assign(flat=ds.signal[0].drop_vars("energy"), valid=ds.x > 0, stale=ds.signal.sum("energy"))
    ds["valid"] = ds.valid.broadcast_like(ds.flat)
    out, expected = ds.hs.bin_pixels((2, 3)), ds.coarsen(y=2, x=3, boundary="trim").mean()
    xr.testing.assert_allclose(out, expected.drop_vars("stale").assign(valid=expected.valid == 1))


@pytest.mark.parametrize("scale", ["zone_plate", [1050, 1000, 1050 * 500 / 550]])
def test_magnification_is_undone(scale):
    def pattern(zoom):
        return np.sin((Y - 39.5) / zoom / 9) * np.cos((X - 59.5) / zoom / 7)

    out = stack([pattern(525 / energy) for energy in (500, 525, 550)]).hs.correct_magnification(scale, 1)
    assert abs(out.signal - pattern(1)).max() < 0.006
    assert list(out.signal.isnull().any(["y", "x"])) == [True, False, False]
