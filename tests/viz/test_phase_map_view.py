"""The phase map without a browser: what it selects, and the recipes that it writes."""

import numpy as np
import panel as pn
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning, viz
from hyperspec.viz.explorer.zones import plain_outline
from tests.viz.samples import two_phases

STEEP = [{"name": "steep", "angle": (0.8, 1.5)}]
EDGE = {"pre": 520, "post": (524, 525), "pre_degree": 0, "post_degree": 0}


def caption(drawing):
    return next(part for part in drawing.__panel__().select() if "hs-caption" in part.css_classes).object


def test_the_recipe_of_a_normalised_store_has_the_new_zones_before_normalising(tmp_path):
    ds = two_phases().hs.select_zones([{"thickness": (0, 9)}], **EDGE).hs.normalize_edge(**EDGE)
    hyperspec.save(ds, tmp_path / "result.zarr")
    drawing = viz.phase_map(hyperspec.open_dataset(tmp_path / "result.zarr"), STEEP)
    drawing.save(tmp_path / "zones.toml")
    recipe = hyperspec.load_recipe(tmp_path / "zones.toml")
    assert [entry["use"] for entry in recipe.steps][2:] == ["select_zones", "normalize_edge"]
    again = recipe.apply(two_phases(raw=True))
    assert again.zone_pixels.item() == 11 * 12 - 1 and "131 pixels" in caption(drawing)
    np.testing.assert_allclose(again.zone_spectrum[0], [0, 0.25, 0.5, 0, 1, 1], atol=0.005)
    with pytest.raises(HyperspecError, match="overwrite"):
        drawing.save(tmp_path / "zones.toml")


def test_a_file_that_a_step_was_given_stays_a_path_and_data_in_memory_is_named(tmp_path):
    raw = 10 ** -two_phases(raw=True)
    beam = xr.ones_like(raw.signal[:, 0, 0]).reset_coords(drop=True)
    hyperspec.save(beam, tmp_path / "i0.nc")

    def drawn(i0):
        return viz.phase_map(raw.hs.absorbance(i0=i0).hs.phase_map(521, 522), STEEP)

    assert drawn(tmp_path / "i0.nc").recipe.steps[0]["i0"] == str(tmp_path / "i0.nc")
    changed = hyperspec.open_dataset(tmp_path / "i0.nc").signal.load()
    changed *= 1.01
    with pytest.warns(HyperspecWarning, match=r"absorbance\.i0"):
        drawn(changed).save(tmp_path / "zones.toml")


def test_a_series_shows_the_zone_at_each_time():
    first = two_phases(raw=True)
    swapped = first.copy(data={"signal": first.signal.values[[0, 2, 1, 3, 4, 5]]})
    ds = xr.concat([first, swapped], "time").hs.mask_valid(at=524, limits=(1, 3)).hs.phase_map(521, 522)
    drawing = viz.phase_map(ds.chunk(time=1), STEEP)
    assert "131 pixels" in caption(drawing)
    drawing.__panel__().select(pn.widgets.IntSlider)[0].value = 1
    assert "88 pixels" in caption(drawing)


def test_a_long_lasso_becomes_a_short_polygon_of_the_same_shape():
    angle = np.linspace(0, 2 * np.pi, 500)
    x, y = np.transpose(plain_outline(np.c_[3e-4 * np.cos(angle), 300 * np.sin(angle)], 1e-3, 1000))
    assert 16 < x.size < 60
    assert abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 == pytest.approx(np.pi * 0.09, rel=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: viz.phase_map(two_phases(raw=True)), "Run the step first"),
        (lambda: viz.phase_map(two_phases(), pre=520), "both pre and post"),
        (lambda: viz.phase_map(two_phases(), zone=STEEP), "'zones'"),
        (lambda: viz.phase_map(two_phases(), [{"thickness": (8, 9)}]), "is empty"),
        (lambda: viz.phase_map(two_phases()).recipe, "Draw one"),
    ],
)
def test_mistakes_name_their_remedy(make, message):
    with pytest.raises(HyperspecError, match=message):
        make()
