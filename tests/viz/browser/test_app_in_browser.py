import contextlib
import threading

import numpy as np
import pandas as pd
import pytest

import hyperspec
from hyperspec.pipeline.recipe import load_recipe
from hyperspec.simulate import txm_stack
from hyperspec.viz.app import workspace
from hyperspec.viz.app.server import AppServer
from tests.viz.app.spectra import CENTRES, raman_series, write_text
from tests.viz.browser.harness import in_thread

expect = pytest.importorskip("playwright.sync_api").expect
MARKUP = "<img src=x onerror=console.error(1)>$$x$$"


@pytest.fixture
def start(tabs):
    with contextlib.ExitStack() as servers:
        yield lambda source=None: tabs.allow(servers.enter_context(in_thread(lambda: AppServer(source, 0))))
        tabs.close()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def enter(field, text):
    field.fill(text)
    field.press("Enter")


def download(page, name, path):
    with page.expect_download() as started:
        press(page, name)
    started.value.save_as(path)
    return path


def wait_for_curve(page, name, values):
    """Until the browser's own copy of a curve has these values."""
    script = """([name, values]) => {
        const y = Bokeh.documents[0].get_model_by_name(name)?.data.y ?? []
        return y.length == values.length && values.every((v, i) => Math.abs(v - y[i]) < 1e-5)
    }"""
    page.wait_for_function(script, arg=[name, np.asarray(values, float).tolist()])


def point_in(page, plot, x, y):
    """Where on the screen a position of a plot lies."""
    script = """([name, x, y]) => {
        const view = Bokeh.index.get_one(Bokeh.documents[0].get_model_by_name(name))
        const box = view.el.getBoundingClientRect()
        return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)]
    }"""
    return page.evaluate(script, [plot, x, y])


def test_upload_tune_run_and_download(page, start, tmp_path):
    (folder := tmp_path / "series").mkdir()
    series = raman_series(4)
    files = [write_text(series.isel(spectrum=i), folder / f"scan_{i}.csv") for i in range(4)]
    ds = hyperspec.open_dataset(folder)
    page.goto(start())
    page.get_by_label("Upload data").set_input_files(files)
    expect(page.locator(".description")).to_contain_text("451 points")

    page.locator(".pipeline select").select_option(label="Baseline correction and peak fitting")
    expect(page.get_by_text("Add a peak:")).to_be_visible()
    enter(page.get_by_label("Range"), "1100 to 1800")
    page.locator(".step-baseline .noUi-handle").first.press("ArrowRight")
    press(page, "▶")
    corrected = ds.hs.trim((1100, 1800)).hs.baseline(lam=10**6.1)
    wait_for_curve(page, "baseline", corrected["baseline"][1])

    press(page, "Add peak")
    expect(page.locator(".fit-table")).to_contain_text("p1")
    page.mouse.dblclick(*point_in(page, "lower", CENTRES[0], 50))
    expect(page.locator(".fit-table")).to_contain_text("p2")
    page.locator(".peak-center input").first.fill("1570 to 1600")  # no Enter: the click below must take it
    press(page, "Run on all")
    expect(page.locator(".summary")).to_contain_text("Fit status: 4 ok")
    table = pd.read_csv(download(page, "Download CSV", tmp_path / "app.csv"))

    page.get_by_text("Set up", exact=True).click()
    recipe = load_recipe(download(page, "Save recipe", tmp_path / "recipe.toml"))
    peaks = recipe.steps[-1]["peaks"]
    assert peaks[0]["center"] == [1570, 1600]
    with pytest.warns(hyperspec.HyperspecWarning, match="signal"):
        hyperspec.save(corrected.hs.fit_peaks(peaks), tmp_path / "library.csv")
    pd.testing.assert_frame_equal(table, pd.read_csv(tmp_path / "library.csv"), check_like=True, rtol=1e-12)
    centres = table.filter(regex=r"^center\b").to_numpy().reshape(4, 2)
    np.testing.assert_allclose(centres, [[CENTRES[1] + i, CENTRES[0]] for i in range(4)], atol=0.5)

    single = pd.read_csv(download(page, "Download this spectrum", tmp_path / "one.csv"))
    np.testing.assert_allclose(single.filter(regex="^baseline").squeeze(), corrected["baseline"][1])


def test_the_txm_job_with_a_clicked_pixel(page, start, tmp_path):
    raw = txm_stack((24, 32, 40))[0]
    hyperspec.save(raw, tmp_path / "stack.zarr")
    page.goto(start(str(tmp_path / "stack.zarr")))
    enter(page.get_by_label("Stray light"), "0.07")
    expect(page.get_by_label("Image", exact=True)).to_contain_text("Arctan ratio")
    page.mouse.click(*point_in(page, "image", 27, 11))
    wait_for_curve(page, "spectrum", raw.hs.absorbance(stray_light=0.07)["signal"].isel(y=11, x=27))
    recipe = load_recipe(download(page, "Save recipe", tmp_path / "recipe.toml"))
    press(page, "Run on all")
    table = pd.read_csv(download(page, "Download CSV", tmp_path / "app.csv"))
    expected = recipe.apply(raw)["c_over_b"].values.ravel()
    np.testing.assert_allclose(table.filter(like="c_over_b").squeeze(), expected, atol=1e-5)


def test_bad_input_is_text_and_keeps_the_settings_of_its_own_tab(page, tabs, start, tmp_path, monkeypatch):
    monkeypatch.setattr(workspace, "UPLOAD_LIMIT", 6_000_000)
    ds = raman_series(2).assign_coords(spectrum=np.array([MARKUP, "b"], object))
    ds["signal"].attrs = {"long_name": MARKUP, "units": MARKUP}
    hyperspec.save(ds, tmp_path / f"{MARKUP}.nc")
    url = start()
    page.goto(url)
    expect(page.locator(".description")).to_contain_text("up to 6 MB")
    enter(page.get_by_placeholder("Path of a file"), str(tmp_path / f"{MARKUP}.nc"))
    for place in (".description", ".position"):
        expect(page.locator(place)).to_contain_text("<img src=x")
    enter(page.get_by_label("Range"), "5 to 6")
    expect(page.get_by_role("alert")).to_contain_text("holds 0 points")
    enter(page.get_by_label("Range"), "1200 to 1700")

    for label, name, content, message in (
        ("Upload data", f"{MARKUP}.txt", b"\0\1 no spectrum", "<img src=x"),
        ("Upload data", "large.bin", bytes(6_000_001), "the limit is 6 MB"),
        ("Load recipe", "r.toml", b'[[step]]\nuse = "<b>bold</b>"', "no step '<b>bold</b>'"),
    ):
        page.get_by_label(label).set_input_files({"name": name, "mimeType": "text/plain", "buffer": content})
        expect(page.locator(".messages")).to_contain_text(message)
    assert page.locator("img").count() == 0

    other = tabs.open()
    other.goto(url)
    expect(other.get_by_label("Range")).to_have_value("")
    hyperspec.save(large := raman_series(1300), tmp_path / "large.nc")
    assert (tmp_path / "large.nc").stat().st_size > 4e6  # more than one piece
    other.get_by_label("Upload data").set_input_files(tmp_path / "large.nc")
    wait_for_curve(other, "spectrum", large["signal"][0])

    expect(page.locator(".description")).to_contain_text("<img src=x")
    saved = load_recipe(download(page, "Save recipe", tmp_path / "recipe.toml"))
    assert saved.steps[0] == {"use": "trim", "window": [1200, 1700]}
    wait_for_curve(page, "spectrum", ds["signal"][0].sel(raman_shift=slice(1200, 1700)))


def test_progress_and_cancel(page, start):
    go_on = threading.Event()

    def held(block, block_id=None):
        assert block_id[0] < 10 or go_on.wait(60)
        return block

    ds = raman_series(400).chunk(spectrum=10)
    ds["signal"].data = ds["signal"].data.map_blocks(held, meta=np.empty((0, 0)))
    page.goto(start(ds))
    expect(page.locator(".description")).to_contain_text("451 points")
    press(page, "Run on all")
    expect(page.locator(".progress")).to_contain_text("%")
    press(page, "Cancel")
    expect(page.locator(".progress")).to_contain_text("Stopping")
    go_on.set()
    expect(page.locator(".messages")).to_contain_text("cancelled")
    expect(page.get_by_role("button", name="Run on all")).to_be_visible()
