import subprocess
import sys

import holoviews as hv
import numpy as np
import pytest
import xarray as xr
from bokeh.embed.util import contains_tex_string
from bokeh.models import ColorBar, ScaleBar
from hypothesis import given
from hypothesis import strategies as st

from hyperspec import HyperspecError, viz
from hyperspec.viz import style
from hyperspec.viz.coordinates import extremes
from tests.viz.samples import fitted, series, stack


def test_light_imports_load_no_plotting_stack():
    code = """
import sys, hyperspec, hyperspec.viz
assert not {"matplotlib", "holoviews", "bokeh", "panel"} & set(sys.modules)
from hyperspec.viz import maps, reporting, style
assert not {"holoviews", "bokeh", "panel"} & set(sys.modules)
hyperspec.viz.explore
from pkgutil import iter_modules
SUBJECTS = [m.name for m in iter_modules([hyperspec.__path__[0] + "/steps"], "hyperspec.steps.") if m.ispkg]
assert not {"numba", *SUBJECTS} & set(sys.modules)  # the first picture waits for no kernel
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_image_has_its_values_in_place_true_aspect_and_a_scale_bar(order):
    picture = viz.image(stack().isel(x=order, y=order).transpose(..., "x", "y"), "ratio")
    assert picture[3.5, 2.0] == -407
    figure = hv.render(picture)
    assert (figure.xaxis.axis_label, figure.select_one(ColorBar).title) == ("x (µm)", "Ratio (rad)")
    assert figure.frame_width / figure.frame_height == pytest.approx(20 / 12)
    assert (figure.y_range.start, figure.y_range.end) == pytest.approx((5.75, -0.25))
    assert figure.select_one(ScaleBar).unit == "µm"


def test_a_hot_pixel_does_not_set_the_colours():
    values = np.linspace(0, 1, 1000)
    values[[3, 4, 5]] = 1e9, np.nan, np.inf
    assert style.colour_limits(values) == pytest.approx((0.01, 0.99), abs=0.005)


@pytest.mark.parametrize(
    ("dim", "label", "backwards"),
    [
        ("binding_energy", "Binding energy (eV)", True),
        ("wavenumber", "Wavenumber (cm⁻¹)", True),
        ("raman_shift", "Raman shift (cm⁻¹)", False),
    ],
)
def test_axes_carry_units_and_run_as_is_customary(dim, label, backwards):
    ds = series().rename(raman_shift=dim)
    for plot in (viz.spectra(ds.isel(time=0)), viz.spectra(ds), viz.heat_map(ds), viz.waterfall(ds)):
        figure = hv.render(plot)
        assert (figure.xaxis.axis_label, figure.x_range.start > figure.x_range.end) == (label, backwards)


def test_heat_map_puts_rows_at_their_time_and_leaves_a_pause_empty():
    times = np.r_[0:6, 50:56].astype(float)
    ds = series().assign_coords(time=times)
    picture = viz.heat_map(ds)
    for index, time in enumerate(times):
        assert picture[80, time] == ds.signal[index, 80]
    assert np.isnan(picture[80, 25])


def test_heat_map_of_a_long_pattern_skips_no_narrow_peak():
    signal = xr.DataArray(np.eye(10, 20_000, 9000), dims=("time", "two_theta"))
    assert (viz.heat_map(signal).data.max(axis=1) > 0).all()


def test_waterfall_offsets_each_spectrum_and_colours_it_by_voltage():
    ds = series()
    first, last = viz.waterfall(ds, by="voltage", count=2, offset=7).split()
    np.testing.assert_allclose(last.dimension_values(1), ds.signal[-1] + 7)
    assert (first.dimension_values(2)[0], last.dimension_values(2)[0]) == (3, 4.1)


def test_fit_shows_what_was_measured_and_curves_that_add_up():
    one = fitted().isel(time=2)
    above, residual = viz.fit(one)
    curves = {curve.label: curve.dimension_values(1) for curve in above}
    peak = one.height.item() / (1 + ((one.raman_shift.values - one.center.item()) / one.hwhm.item()) ** 2)
    np.testing.assert_allclose(curves["data"], series().signal[2])
    np.testing.assert_allclose(curves["peak G"] - curves["baseline"], peak)
    np.testing.assert_allclose(curves["data"] - curves["fit"], residual.dimension_values(1), atol=1e-9)


def test_a_baseline_from_before_a_change_of_scale_is_not_added_back():
    scaled = series().hs.baseline("asls", lam=1e5, p=0.01).hs.normalize("max")
    one = scaled.hs.fit_peaks([{"name": "G", "center": (40, 60)}]).isel(time=0)
    np.testing.assert_allclose(viz.fit(one).values()[0].get(0).dimension_values(1), one.signal)


def test_trend_has_a_band_of_one_standard_error_against_any_coordinate():
    ds = fitted()
    band, line, _ = plot = viz.trend(ds, "center", x="voltage")
    np.testing.assert_array_equal(line.array(), np.c_[ds.voltage, ds.center])
    np.testing.assert_array_equal(band.dimension_values(2), ds.center_stderr[:, 0])
    assert hv.render(plot).xaxis.axis_label == "Voltage (V)"


def test_plots_compose():
    ds = stack().assign(shift_x=("energy", np.arange(8.0)), shift_y=("energy", -np.arange(8.0)))
    drift = viz.drift(ds)
    np.testing.assert_array_equal(drift.Curve.Y.dimension_values(1), -np.arange(8))
    layout = viz.image(ds, "valid") * hv.Points([(1, 1)]) + drift + viz.fit(fitted().isel(time=0))
    assert len(hv.render(layout).children) == 4


def test_thinning_keeps_outliers():
    values = np.zeros(100_003)
    values[[17, 100_002, 50_000]] = 5, -5, np.nan
    kept = extremes(values)
    assert {17, 100_002} <= set(kept) and kept.size <= 4000


@given(st.text("$\\()[]a"))
def test_no_text_is_typeset_and_none_is_lost(text):
    assert not contains_tex_string(style.plot_text(text))
    assert style.plot_text(text).replace("\u200b", "") == text


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: viz.image(stack()), "needs 2 dimensions.*isel"),
        (lambda: viz.image(stack(), "ration"), "Did you mean 'ratio'"),
        (lambda: viz.image(stack(), "ratio", limits=(1, 0)), "low, high"),
        (lambda: viz.fit(series()), "Run fit_peaks"),
        (lambda: viz.drift(stack()), "Run align"),
        (lambda: viz.spectra(series(40)), "waterfall"),
        (lambda: viz.waterfall(series(), by="raman_shift"), "along 'time'"),
        (lambda: viz.explore("scan.txrm"), "open_dataset"),
        (lambda: xr.Dataset().hs.explore(), "nothing to show"),
    ],
)
def test_mistakes_name_their_remedy(draw, message):
    with pytest.raises(HyperspecError, match=message):
        draw()
