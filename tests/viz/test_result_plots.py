"""The plots of chemistry, signals and amounts hold the numbers that they claim to."""

import functools
import subprocess
import sys

import holoviews as hv
import numpy as np
import pytest
import xarray as xr
from bokeh.embed.util import contains_tex_string
from bokeh.models import Label, Plot

import hyperspec
from hyperspec import HyperspecError, viz
from hyperspec.simulate import mixtures, powder, xps
from hyperspec.simulate.particles import tapered_particle
from tests.viz.samples import MARKUP, fitted, mixed, series, stack, two_phases


def heights(plot):
    return {curve.label: curve.dimension_values(1) for curve in plot.traverse(specs=[hv.Curve])}


def figures(plot):
    return list(hv.render(plot).select({"type": Plot}))


@functools.cache
def solvents():
    binaries = mixtures.solvent_mixtures(mixtures.binary_fractions(2), points=300)
    calibration = hyperspec.calibrate_mixture(binaries, mixtures.solvent_references(), "true_fraction")
    unknown = mixtures.solvent_mixtures(mixtures.random_fractions(4), points=300, seed=1)
    return calibration, unknown.hs.quantify_mixture(calibration)


def test_ratio_maps_hide_invalid_pixels_and_share_their_colours():
    one, other = stack(), stack(6, 10).assign(ratio=lambda ds: (ds.ratio + 2000).assign_attrs(units="rad"))
    first, second, spread = viz.ratio_map({"one": one, "other": other})
    assert np.isnan(first[0.5, 2.0]) and (first[3.5, 2.0], second[3.5, 2.0]) == (-407, 1593)
    assert first.range(2) == second.range(2) == pytest.approx((-1119, 1997), abs=5)
    assert {name: row.sum() for name, row in heights(spread).items()} == pytest.approx(
        {"one": 100, "other": 100}
    )


def test_distribution_is_a_share_of_all_valid_pixels_whether_stored_or_not():
    ds, bins = stack(), {"bins": 2, "limits": (-450, 50)}  # rows 2 to 4, and rows 0 and 1, of 12
    for plot in (viz.distribution(ds, **bins), viz.distribution(ds.hs.map_distribution(**bins))):
        np.testing.assert_allclose(plot.get(0).array(), [(-325, 100 * 3 / 12), (-75, 100 * 2 / 12)])
    both = ds.hs.map_distribution(**bins, others={"top": ds.isel(y=slice(2))}, label="all")
    np.testing.assert_allclose(heights(viz.distribution(both))["top"], [0, 100])


def test_composite_has_each_colour_in_place():
    ds = (
        stack()
        .isel(y=slice(None, None, -1))
        .hs.color_composite({"ratio": "red"}, {"ratio": (-510, 0)}, masked=True)
    )
    picture = viz.composite(ds)
    assert [picture[2.0, 1.0, band] for band in "RGB"] == [153, 0, 0]  # -204 is 60 % of the way
    assert [picture[0.0, 1.0, band] for band in "RGB"] == [217] * 3
    figure = hv.render(picture)
    assert figure.frame_width / figure.frame_height == pytest.approx(20 / 12)


def test_stray_light_curves_agree_only_after_the_correction():
    plot = viz.stray_light(hyperspec.calibrate_stray_light(tapered_particle((30, 64, 64)), at=529.1))
    corrected, scaled, measured, fit, _ = heights(plot).values()
    assert abs(corrected - scaled).max() < 0.02 and abs(measured - fit).max() < 0.01
    assert (corrected - measured).max() > 0.2 and "κ = 0.07" in hv.render(plot).title.text


def test_phase_histogram_puts_counts_and_zones_in_place():
    ds = two_phases().hs.select_zones([{"name": "steep", "angle": (0.8, 1.5), "thickness": (0.1, 3)}])
    counts, border = viz.phase_histogram(ds)
    assert np.nansum(counts.dimension_values(2)) == ds.valid.sum()
    assert counts[0.51, 1.01] > 0 and counts[1.01, 0.51] > 0 and np.isnan(counts[0.75, 0.75])
    x, y = border.array().T
    assert (np.arctan2(y, x).min(), np.hypot(x, y).min()) == pytest.approx((0.8, 0.1))
    assert len(viz.phase_histogram(ds.hs.phase_map(522, 521))) == 1  # the zones belong to the earlier map


def test_samples_on_different_grids_with_band_markers():
    ds = series().rename(raman_shift="wavenumber")
    samples = {"fine": ds.isel(time=0), "coarse": ds.isel(time=[1, 2], wavenumber=slice(None, None, 2))}
    plot = viz.spectra(samples, bands={"G": 45, "D": (82, 78)}, offset=10)
    np.testing.assert_allclose(heights(plot)["coarse, 20 s"], ds.signal[2, ::2] + 20)
    figure = hv.render(plot * viz.band_markers([5]))
    assert {(label.text, label.x) for label in figure.select(Label)} == {("G", 45), ("D", 80), ("5", 5)}
    assert figure.x_range.start > figure.x_range.end


def test_baselines_show_what_was_measured():
    one = series().isel(time=0)
    panels = viz.baselines({method: one.hs.baseline(method) for method in ("asls", "linear")})
    for lines in map(heights, panels):
        np.testing.assert_allclose(lines["data"], one.signal)
        np.testing.assert_allclose(lines["baseline"] + lines["net"], one.signal)
    assert len({figure.y_range for figure in figures(panels)}) == 1


def test_peaks_are_labelled_with_their_positions():
    one = series().isel(time=7, raman_shift=slice(None, None, -1))
    _, points, labels = viz.peaks(one.hs.find_peaks())
    np.testing.assert_allclose(points.array(), [(51.4, 103), (80, 49)], rtol=0.02)
    assert sorted(map(float, labels["text"])) == pytest.approx([51.4, 80], abs=0.2)
    assert viz.peaks(fitted().isel(time=0)).get(2)["text"][0].startswith("G  45.0")
    assert figures(viz.peaks((one * 0).hs.find_peaks()))


def test_net_signals_fade_with_probability():
    ds = series().assign(probability=lambda ds: (ds.signal > 50) * 1.0)
    ds.signal[11, 0] = np.nan
    plot = viz.net_signals(ds, count=2, offset=200)
    data = hv.render(plot).renderers[0].data_source.data
    np.testing.assert_allclose(data["value"], np.r_[ds.signal[0, :-1], ds.signal[11, 1:-1] + 200])
    strong = np.maximum(data["value"], data["next_value"]) % 200
    strong = (strong > 50) & (strong < 150)
    assert strong.any() and (data["alpha"][strong] == 1).all() and (data["alpha"][~strong] < 0.2).all()


def test_rank_scan_draws_each_figure_against_the_rank():
    names = ("precision", "recall", "l1_distance", "rms_distance")
    scan = xr.Dataset({name: ("rank", [n / 4, 0.9]) for n, name in enumerate(names)}, {"rank": [1, 4]})
    plot = viz.rank_scan(scan)
    drawn = {label: row[0] for label, row in heights(plot).items()}
    assert drawn == {"precision": 0, "recall": 0.25, "mean absolute": 0.5, "RMS": 0.75}
    assert len(figures(plot)) == 2


def test_compounds_stand_on_the_background_and_add_up():
    ds, references = mixed()
    plot = viz.compounds(ds.isel(y=1, x=2))
    lines = heights(plot)
    np.testing.assert_allclose(lines["baseline"], 0.5, atol=0.01)
    np.testing.assert_allclose(lines["a"], 0.5 + 2 * references[0], atol=0.01)
    np.testing.assert_allclose(lines["fit"] + lines[""], ds.signal[1, 2])
    assert "Shares: a 0.4, b 0.6" in [figure.title.text for figure in figures(plot)]


def test_calibration_lines_pass_through_their_mixtures():
    plot = viz.calibration_lines(solvents()[0])
    assert len(plot) == 20 and figures(plot)
    for line, points in zip(list(plot)[::2], list(plot)[1::2], strict=True):
        x, y = points.array().T
        np.testing.assert_allclose(sorted(y), [1 / 3, 3])
        np.testing.assert_allclose(np.interp(x, *line.array().T), y, rtol=0.1)


def test_parity_matches_compounds_by_name():
    calibration, result = solvents()
    known = result.true_fraction.isel(compound=slice(None, None, -1)).transpose()
    plot = viz.parity(result, known)
    for points in plot.traverse(specs=[hv.Scatter]):
        np.testing.assert_allclose(points["known"], known.sel(compound=points.label))
        np.testing.assert_allclose(points["fitted"], points["known"], atol=0.03)
    assert f"{float(abs(result.fraction - known).mean()):.2g}" in hv.render(plot).title.text
    report = hyperspec.compare_mixture_models(
        result, "true_fraction", {"one": calibration, "two": calibration}
    )
    assert len(figures(viz.parity(report))) == 2 and figures(viz.parity(calibration))


def test_composition_bars():
    truth = np.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]])
    phases = powder.pattern(truth, seed=None).hs.quantify_phases(powder.phases())
    stacked = viz.composition(phases)
    np.testing.assert_allclose([bars["top"] for bars in stacked], truth.cumsum(axis=1).T, atol=0.005)
    atoms = hyperspec.quantify_xps(xps.regions({"C 1s": 70, "O 1s": 30}), xps.SENSITIVITY)
    carbon, oxygen, errors, _ = single = viz.composition(atoms)
    assert (carbon["top"][0], oxygen["top"][0], oxygen["value"][0]) == pytest.approx((70, 30, 0), abs=1)
    np.testing.assert_allclose(errors["stderr"], atoms.atomic_percent_stderr)
    assert len({figure.x_range for figure in figures(stacked + single)}) == 2


def test_no_name_is_typeset():
    ds = mixed()[0].assign_coords(compound=[MARKUP, "b"])
    one = ds.isel(y=1, x=1)
    plots = [
        viz.ratio_map({MARKUP: stack()}),
        viz.spectra({MARKUP: one}, bands={MARKUP: 5}),
        viz.baselines({MARKUP: series().isel(time=0).hs.baseline()}),
        viz.compounds(one),
        viz.composition(one),
        viz.parity(ds, "share"),
    ]
    for model in (model for plot in plots for model in hv.render(plot).references()):
        values = model.properties_with_values(include_defaults=False)
        texts = [values.get("text"), values.get("axis_label"), getattr(values.get("label"), "value", None)]
        texts += values.get("major_label_overrides", {}).values()
        assert not any(contains_tex_string(text) for text in texts if isinstance(text, str))


def test_hvplot_knows_the_spectral_axis_and_composes(caplog):
    one = series().isel(time=0).rename(raman_shift="wavenumber")
    one.coords["exposure"] = ("wavenumber", np.ones(101))
    for line in (one.signal.hvplot(), one.hvplot.line(y="signal")):
        np.testing.assert_allclose(line.array()[:, :2], np.c_[one.wavenumber, one.signal])
        assert hv.render(line).x_range.start == 100
    figure = hv.render(viz.spectra({"ours": one}) * one.signal.hvplot(label="theirs"))
    assert (len(figure.renderers), figure.x_range.start, figure.sizing_mode) == (2, 100, "stretch_width")
    assert len(figures(viz.image(stack(), "ratio") + stack().ratio.hvplot())) == 2
    assert not caplog.records


def test_hvplots_own_import_takes_over_quietly():
    code = "import hyperspec.viz, hvplot.xarray, xarray; assert xarray.Dataset.hvplot is hvplot.hvPlot"
    subprocess.run([sys.executable, "-W", "error:registration", "-c", code], check=True)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: viz.ratio_map(stack().assign(valid=stack().valid & False)), "Widen the limits"),
        (lambda: viz.ratio_map({}), "no sample"),
        (lambda: viz.distribution({"a": stack().ratio, "b": stack().signal[0]}), "differ in their units"),
        (lambda: viz.composite(stack()), "Run color_composite"),
        (lambda: viz.stray_light(stack()), "calibrate_stray_light"),
        (lambda: viz.phase_histogram(stack()), "phase_map"),
        (lambda: viz.spectra({"a": series().isel(time=0), "b": stack().isel(x=0, y=0)}), "axes differ"),
        (lambda: viz.band_markers(["G"]), "position or a pair"),
        (lambda: viz.baselines(series().isel(time=0).hs.baseline().hs.normalize()), "no baseline"),
        (lambda: viz.peaks(series().isel(time=0)), "find_peaks"),
        (lambda: viz.peaks(fitted()), "isel"),
        (lambda: viz.net_signals(series()), "learn_background"),
        (lambda: viz.rank_scan(series()), "scan_background_rank"),
        (lambda: viz.compounds(mixed()[0].hs.normalize().isel(x=1, y=1)), "after all steps"),
        (lambda: viz.calibration_lines(series()), "calibrate_mixture"),
        (lambda: viz.parity(mixed()[0], mixed()[0].share[:1]), "different samples"),
        (lambda: viz.composition(series()), "Quantify first"),
    ],
)
def test_mistakes_name_their_remedy(draw, message):
    with pytest.raises(HyperspecError, match=message):
        draw()
