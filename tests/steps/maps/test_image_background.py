import numpy as np
import pytest
import xarray as xr

from hyperspec.steps.maps.image_background import level_background

Y, X = np.ogrid[-1:1:150j, -1:1:150j]
BALLS = sum(
    np.sqrt(np.clip(r**2 - (Y - y) ** 2 - (X - x) ** 2, 0, None))
    for y, x, r in [(-0.4, 0.3, 0.45), (0.5, -0.5, 0.2)]
)
NOISE = np.random.default_rng(1).normal(0, 0.004, BALLS.shape)


@pytest.mark.parametrize("background", [0.08 * X - 0.05 * Y, 0.1 * (X**2 + Y**2), 0.3 - 0.1 * X**2 + 0 * Y])
def test_uneven_light_makes_no_particle(background):
    ds = xr.DataArray([BALLS + background + NOISE], {"energy": [1.0], "y": Y[:, 0], "x": X[0]})
    np.testing.assert_allclose(ds.hs.find_particles(1).particle_diameter, [0.9, 0.4], atol=0.02)


@pytest.mark.parametrize(
    "image", [BALLS + NOISE, BALLS, NOISE, np.sqrt(np.clip(0.95 - X**2 - Y**2, 0, None)) + NOISE]
)
def test_an_even_background_stays_as_it_is(image):
    np.testing.assert_array_equal(level_background(image), image)
