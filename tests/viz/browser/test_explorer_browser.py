import re

import nbclient
import nbformat
import numpy as np
import panel as pn
import pytest
from playwright.sync_api import expect

import hyperspec
from tests.viz.browser.plots import drag, eventually, image, lines, ranges, screen_point, wait_until_drawn
from tests.viz.samples import MARKUP, fitted, series, stack, with_markup


def show(page, serve, ds):
    page.goto(serve(lambda: ds.hs.explore()))
    wait_until_drawn(page)


def test_pixel_region_slider_and_result_map(page, serve):
    ds = stack()
    show(page, serve, ds)

    def spectrum():
        return lines(page, "hs-spectrum")[0]

    page.mouse.click(*screen_point(page, "hs-image", 7.1, 1.4))
    expect(page.locator(".hs-caption")).to_have_text("y = 1.5 µm, x = 7 µm")
    eventually(page, spectrum, ds.signal[:, 3, 14])

    drag(page, "hs-image", (0.25, 0.75), (3.25, 2.25))  # columns 1 to 6, of which 3 to 6 are valid
    expect(page.locator(".hs-caption")).to_have_text("Mean of 12 valid pixels")
    eventually(page, spectrum, ds.signal[:, 2:5, 3:7].mean(("y", "x")))

    page.locator(".hs-image .bk-tool-icon-lasso-select").click()
    drag(page, "hs-image", (4.8, 0.8), (6.45, 0.8), (4.8, 2.45))
    expect(page.locator(".hs-caption")).to_have_text("Mean of 6 valid pixels")
    eventually(page, spectrum, 10_000 * np.arange(8) + np.mean([210, 211, 212, 310, 311, 410]))

    page.locator(".hs-spectral-slider .noUi-handle").press("Home")
    expect(page.locator(".hs-readout")).to_have_text("Energy = 520 eV (1 of 8)")
    eventually(page, lambda: image(page), ds.signal[0].where(ds.valid).values.ravel())

    page.mouse.click(*screen_point(page, "hs-spectrum", 524.2, 30_000))
    eventually(page, lambda: image(page), ds.signal[4].where(ds.valid).values.ravel())

    page.locator(".hs-layer select").select_option(label="ratio")
    eventually(page, lambda: image(page), ds.ratio.where(ds.valid).values.ravel())


def test_zooming_into_a_large_frame_brings_every_pixel_and_outlasts_the_slider(page, serve):
    show(
        page,
        serve,
        stack(90, 1500, 3).drop_vars("valid").assign_coords(y=("y", np.arange(90.0), {"units": "µm"})),
    )
    page.locator(".hs-image .bk-tool-icon-box-zoom").click()
    drag(page, "hs-image", (100, 10), (200, 40))
    eventually(page, lambda: np.diff(image(page)[:9]), np.ones(8))
    zoomed, before = ranges(page, "hs-image"), np.array(image(page))
    page.locator(".hs-spectral-slider .noUi-handle").press("Home")
    eventually(page, lambda: image(page), before - 10_000)
    assert ranges(page, "hs-image") == pytest.approx(zoomed) and zoomed[1] - zoomed[0] < 200


def test_a_fitted_series_from_heat_map_to_worst_fit(page, serve):
    ds = fitted(series().rename(raman_shift="binding_energy"))
    page.goto(serve(lambda: pn.Tabs(("Results", ds.hs.explore()), sizing_mode="stretch_width")))
    wait_until_drawn(page)
    fit, residual = (screen_point(page, role, 20, 0)[0] for role in ("hs-spectrum", "hs-residual"))
    assert residual == pytest.approx(fit, abs=1)
    page.mouse.click(*screen_point(page, "hs-heat-map", 20, 41))
    expect(page.locator(".hs-readout")).to_have_text("Time = 40 s, Voltage = 3.4 V (5 of 12)")
    page.get_by_role("button", name="Worst fit").click()
    expect(page.locator(".hs-caption")).to_contain_text("Time = 70 s")
    eventually(page, lambda: lines(page, "hs-spectrum")[0], series().signal[7])
    assert ranges(page, "hs-spectrum")[:2] == [100, 0]
    page.mouse.click(*screen_point(page, "hs-trend", 21, 50))
    expect(page.locator(".hs-caption")).to_contain_text("Time = 20 s")
    drag(page, "hs-heat-map", (50, 30), (50, 60))
    heat_map, voltage = (screen_point(page, role, 0, 70)[1] for role in ("hs-heat-map", "hs-condition"))
    assert voltage == pytest.approx(heat_map, abs=1)
    page.get_by_text("Waterfall").click()
    expect(page.locator(".hs-waterfall canvas").first).to_be_visible()


def test_labels_stay_text_in_widgets_plots_and_tooltips(page, serve):
    show(page, serve, with_markup())
    page.mouse.move(*screen_point(page, "hs-heat-map", 50, 5), steps=3)
    for place in (".bk-tooltip-content", ".hs-caption", ".hs-readout", ".hs-peaks", ".hs-layer"):
        expect(page.locator(place).first).to_contain_text(re.compile(re.escape(MARKUP[:40])))
    assert page.locator(".injected, img").count() == 0
    typeset = "() => [...Bokeh.index.all_views()].filter(view => view.model.type == 'TeX').length"
    assert page.evaluate(typeset) == 0


def test_a_notebook_holds_everything_that_its_views_need(page, tmp_path):
    hyperspec.save(stack(), tmp_path / "stack.nc")
    code = [
        "import hyperspec.viz\nds = hyperspec.open_dataset('stack.nc')\nds.ratio.hvplot()",
        "ds.hs.explore()",
        "hyperspec.viz.phase_map(ds.hs.phase_map(521, 522), [{'name': 'all', 'angle': (0, 2)}])",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, code)))
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": str(tmp_path)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.outputs]
    assert {output.output_type for output in outputs} == {"display_data", "execute_result"}
    parts = []
    for number, output in enumerate(outputs):
        if script := output.data.get("application/javascript"):
            (tmp_path / f"{number}.js").write_text(script, "utf-8")
            parts.append(f'<script src="{number}.js"></script>')
        parts.append(output.data.get("text/html", ""))
    (tmp_path / "notebook.html").write_text(f'<meta charset="utf-8"><body>{"".join(parts)}', "utf-8")
    page.goto((tmp_path / "notebook.html").as_uri())
    expect(page.locator(".hs-image canvas").first).to_be_visible()
    expect(page.locator(".hs-readout")).to_contain_text("Energy = ")
    expect(page.locator(".hs-histogram canvas").first).to_be_visible()
    expect(page.get_by_text("204 pixels")).to_be_visible()
