import numpy as np
import panel as pn
from playwright.sync_api import expect

import hyperspec
from hyperspec import viz
from tests.viz.browser.plots import columns, drag, eventually, wait_until_drawn
from tests.viz.samples import MARKUP, two_phases


def test_a_lasso_lights_the_pixels_that_its_saved_recipe_selects(page, serve, tmp_path):
    ds = two_phases()
    page.goto(serve(lambda: pn.Tabs(("Zones", viz.phase_map(ds)), sizing_mode="stretch_width")))
    wait_until_drawn(page)
    caption = page.locator(".hs-caption")

    def lit():
        return np.nan_to_num(np.array(columns(page, "hs-image", "Image", "image")[1][0], float) + 1)

    def means():
        return columns(page, "hs-spectrum", "MultiLine", "ys")[0]

    expected = np.zeros((12, 20))
    expected[1:, 8:], expected[5, 15] = 1, 0
    drag(page, "hs-histogram", (0.41, 0.8), (0.7, 0.8), (0.7, 1.1), (0.41, 1.1))
    expect(caption).to_have_text("zone 1: 131 pixels")
    eventually(page, lit, expected.ravel())
    eventually(page, means, [ds.signal.values[:, expected == 1].mean(axis=1)])

    page.get_by_label("Zone").fill(MARKUP)
    page.get_by_role("button", name="Next zone").click()
    expect(page.get_by_label("Zone")).to_have_value("zone 2")
    drag(page, "hs-histogram", (0.7, 0.7), (0.8, 0.7), (0.8, 0.8))
    expect(page.locator(".hs-message")).to_contain_text("'zone 2' is empty")
    expect(caption).to_contain_text(MARKUP[:40])

    drag(page, "hs-histogram", (0.92, 0.42), (1.08, 0.42), (1.08, 0.58))  # through the middle of a cloud
    expect(caption).to_contain_text("zone 2: ")
    with page.expect_download() as started:
        page.get_by_role("button", name="Save recipe").click()
    started.value.save_as(tmp_path / "zones.toml")
    hyperspec.save(two_phases(raw=True), tmp_path / "raw.nc")
    hyperspec.run(tmp_path / "zones.toml", tmp_path / "raw.nc", tmp_path / "result.zarr")
    result = hyperspec.open_dataset(tmp_path / "result.zarr").load()
    assert list(result.zone.values) == [MARKUP, "zone 2"] and 25 < result.zone_pixels[1] < 63
    eventually(page, lit, result.zone_label.values.ravel())
    eventually(page, means, result.zone_spectrum)

    page.get_by_role("button", name="Remove last").click()
    eventually(page, lit, expected.ravel())
    assert page.locator(".injected, img").count() == 0
