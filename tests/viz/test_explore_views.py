import logging
import shutil

import numpy as np
import panel as pn
import pytest
import xarray as xr
from bokeh.document import Document
from bokeh.models import GlyphRenderer, ImportedStyleSheet
from pyviz_comms import Comm

import hyperspec
from hyperspec.steps.peaks import fitting
from hyperspec.store.zarr_arrays import ZarrArray
from hyperspec.viz.contents import Contents
from hyperspec.viz.source import Source
from tests.viz.samples import PEAKS, fitted, kinds, mixed, series, stack

PANELS = {"image", "spectrum", "heat-map", "trend", "ranking", "values"}
EXPECTED = {
    "spectrum": "spectrum",
    "one fit": "spectrum",
    "series of one": "spectrum",
    "dated series": "heat-map spectrum",
    "two series": "heat-map spectrum",
    "bare stack": "image spectrum",
    "one frame": "image spectrum",
    "one row": "heat-map spectrum trend",
    "empty stack": "image spectrum",
    "operando stack": "image spectrum trend",
    "fitted map": "image spectrum ranking",
    "unmixed map": "image spectrum ranking",
    "stacked map": "heat-map spectrum trend",
    "maps alone": "image",
    "trends alone": "trend",
    "numbers alone": "values",
}


def find(view, role):
    return next(part for part in view.select() if f"hs-{role}" in part.css_classes)


def click(view, name):
    next(button for button in view.select(pn.widgets.Button) if button.label == name).clicks += 1


def choose(view, title):
    menu = find(view, "layer")
    menu.value = menu.options[title]


def shown_image(root):
    (renderer,) = (one for one in root.select({"type": GlyphRenderer}) if "image" in one.data_source.data)
    return renderer.data_source.data["image"][0]


@pytest.mark.parametrize("kind", EXPECTED)
def test_the_view_follows_from_the_data_and_every_slider_works(kind, caplog):
    view = kinds()[kind].hs.explore()
    with caplog.at_level(logging.WARNING):
        view.get_root()
        for slider in view.select(pn.widgets.IntSlider):
            slider.value = slider.end if slider.value == 0 else 0
    roles = {name.removeprefix("hs-") for part in view.select() for name in part.css_classes}
    assert roles & PANELS == set(EXPECTED[kind].split())
    assert not find(view, "message").visible and not caplog.records


def test_result_maps_are_masked_until_the_mask_is_switched_off():
    ds = stack()
    view = ds.hs.explore()
    root = view.get_root()
    choose(view, "ratio")
    np.testing.assert_array_equal(shown_image(root), ds.ratio.where(ds.valid))
    view.select(pn.widgets.Checkbox)[0].value = False
    np.testing.assert_array_equal(shown_image(root), ds.ratio)


def test_the_time_slider_of_an_operando_stack_changes_the_frame():
    ds = kinds()["operando stack"].drop_vars("valid")
    ds = ds.assign(signal=ds.signal * ds.voltage)
    view = ds.hs.explore()
    root = view.get_root()
    find(view, "spectral-slider").value, find(view, "slider").value = 1, 2
    np.testing.assert_array_equal(shown_image(root), 4 * stack().signal[1])


def test_worst_fits_come_in_order_and_pass_over_spectra_without_data():
    ds = series()
    ds.signal[5] = np.nan
    view = fitted(ds).hs.explore()
    click(view, "Worst fit")
    assert "Time = 70 s" in find(view, "caption").object
    click(view, "Next worst")
    assert "Time = 30 s" in find(view, "caption").object
    assert find(view, "rank").object == "Number 2 of 11"


@pytest.fixture
def fitted_rows(monkeypatch):
    counts, original = [], fitting.fit_spectra

    def counting(*args):
        counts.append(len(args[-2]))  # the spectra come last but for their weights
        return original(*args)

    monkeypatch.setattr(fitting, "fit_spectra", counting)
    return counts


def test_a_lazy_fit_is_computed_for_one_spectrum_and_once_for_all(fitted_rows):
    eager = fitted().hs.explore()
    find(eager, "slider").value = 4
    fitted_rows.clear()
    view = fitted(series().chunk(time=6)).hs.explore()
    view.get_root()
    find(view, "slider").value = 4
    assert fitted_rows == [1, 1]
    assert find(view, "peaks").object == find(eager, "peaks").object
    choose(view, "center: G (computes all)")
    click(view, "Worst fit")
    assert sum(fitted_rows) == 2 + 12


def test_a_lazy_fit_is_not_redone_on_data_that_changed_after_it():
    ds = series().chunk(time=6).hs.fit_peaks(PEAKS)
    changed = ds.assign(signal=ds.signal * 2)
    assert find(changed.hs.explore(), "peaks").object == find(ds.compute().hs.explore(), "peaks").object


def test_a_store_is_read_in_part_and_its_loss_is_reported_in_the_page(tmp_path, monkeypatch):
    ds = stack(1024, 128, 64).drop_vars("valid")
    ds.chunk(energy=4, y=128).to_zarr(tmp_path / "cube.zarr", consolidated=False)
    read, original = [], ZarrArray.read

    def counting(self, region):
        read.append((block := original(self, region)).size)
        return block

    monkeypatch.setattr(ZarrArray, "read", counting)
    view = hyperspec.open_dataset(tmp_path / "cube.zarr").hs.explore()
    assert 0 < sum(read) < ds.signal.size / 3
    shutil.rmtree(tmp_path / "cube.zarr")
    find(view, "spectral-slider").value = 0
    assert find(view, "message").visible and "damaged, cut off or gone" in find(view, "message").object


def test_the_mean_of_a_lazy_fit_is_over_the_same_spectra_for_every_curve():
    ds = series()
    ds.signal[1] = np.nan
    inside = ds.time.reset_coords(drop=True)[:4] != 20
    parts = Source(Contents.of(fitted(ds.chunk(time=6)))).mean({"time": slice(4)}, inside)
    np.testing.assert_allclose(parts["data"], ds.signal[[0, 3]].mean("time"))
    np.testing.assert_allclose(parts["data"] - parts["model"], parts["residual"], atol=1e-9)


def test_in_a_notebook_parts_that_are_drawn_later_fetch_no_styles():
    view = series().hs.explore()
    with pn.config.set(inline=True):
        root = view.get_root(Document(), Comm())
        view.select(pn.Tabs)[0].active = 1
    assert any("xs" in one.data_source.data for one in root.select({"type": GlyphRenderer}))
    assert not list(root.select({"type": ImportedStyleSheet}))


def test_an_unmixed_map_shows_its_compounds_and_leads_to_the_worst_fit():
    ds, references = mixed()
    view = ds.hs.explore()
    click(view, "Worst fit")
    assert "y = 2, x = 3" in find(view, "caption").object and "<td>a</td>" in find(view, "peaks").object
    inside = xr.DataArray([[False, True, False, True]] + [[False] * 4] * 2, dims=("y", "x"))
    mean = Source(Contents.of(ds)).mean({}, inside)
    np.testing.assert_allclose(mean.component.sel(compound="a"), 0.5 + 2 * references[0], atol=1e-3)
    assert "component" not in Source(Contents.of(ds.hs.normalize())).mean({}, inside)
