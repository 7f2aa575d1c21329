"""Every picture of a fit shows the same curves, and only those that still belong to the signal."""

import subprocess
import sys
import warnings

import holoviews as hv
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import hyperspec
from hyperspec import viz
from hyperspec.auto.picture import draw_file
from hyperspec.steps import registry
from hyperspec.viz.app.plots import SpectrumPlots
from hyperspec.viz.app.preview import Previewer
from hyperspec.viz.contents import Contents
from hyperspec.viz.drawing import draw_fit
from hyperspec.viz.fits import fit_rankings, has_compounds, spectrum_parts
from hyperspec.viz.source import Source
from tests.viz.samples import fitted, mixed, series

X = np.linspace(0, 100, 201)
FIRST, SECOND = 8 * np.exp(-np.log(2) * ((X - 30) / 4) ** 2), 5 * np.exp(-np.log(2) * ((X - 70) / 3) ** 2)
LEVEL = 2.0
MEASURED = xr.DataArray(FIRST + SECOND + LEVEL, {"raman_shift": X})
PEAKS = [
    {"name": "A", "shape": "gaussian", "center": (25, 35), "hwhm": (1, 8)},
    {"name": "B", "shape": "gaussian", "center": (65, 75), "hwhm": (1, 8)},
]
REFERENCES = xr.DataArray([FIRST, SECOND], {"compound": ["a", "b"], "raman_shift": X})
FIT, UNMIX = {"use": "fit_peaks", "peaks": PEAKS}, {"use": "unmix", "references": REFERENCES}


@pytest.fixture
def own_steps(monkeypatch):
    monkeypatch.setattr(registry, "_steps", dict(registry.all_steps()))

    @hyperspec.step(per_spectrum=True, keeps_signal=True)
    def note_total(ds):
        return ds.assign(total=ds["signal"].sum("raman_shift"))

    @hyperspec.step(per_spectrum=True)
    def halve(ds):
        return ds.assign(signal=ds["signal"] / 2)

    @hyperspec.step
    def undeclared(ds):
        return ds


def curves_in(plot):
    return {curve.label: curve for curve in plot.traverse(specs=[hv.Curve])}


def test_all_drawings_give_the_curves_the_same_names_colours_and_order():
    ds = MEASURED.hs.fit_peaks(PEAKS)
    plotted = curves_in(viz.fit(ds)[0])
    assert list(plotted) == ["data", "peak A", "peak B", "fit", "baseline"]
    colours = {label: curve.opts.get().kwargs["color"] for label, curve in plotted.items()}

    drawn = {line.label: artist for line, artist in draw_fit(spectrum_parts(ds), *Figure().subplots(2))}
    assert list(drawn) == list(plotted)
    assert to_hex(drawn["fit"].get_color()) == colours["fit"]
    assert to_hex(drawn["peak B"].get_facecolor()) == colours["peak B"]
    np.testing.assert_allclose(drawn["baseline"].get_ydata(), LEVEL, atol=1e-4)
    assert drawn["peak B"].get_paths()[0].vertices[:, 1].max() == pytest.approx(LEVEL + 5, abs=1e-4)

    app = SpectrumPlots(print)
    app.draw(Previewer(MEASURED.to_dataset(name="signal")).spectrum([FIT], {}), [FIT])
    peaks = app._peaks.data
    assert dict(zip(peaks["name"], peaks["colour"], strict=True)).items() < colours.items()
    np.testing.assert_allclose(peaks["ys"], [FIRST + LEVEL, SECOND + LEVEL], atol=1e-4)
    np.testing.assert_allclose(peaks["x"], [30, 70])


def test_the_automatic_picture_without_peaks_shows_what_the_baseline_leaves():
    record = {"file": "a $b$.txt", "technique": "raman", "region": "", "warnings": [], "peaks": []}
    figure = draw_file([(record, MEASURED.hs.baseline("linear"))])
    top, bottom = figure.axes
    assert [text.get_text() for text in top.get_legend().texts] == ["data", "baseline"]
    np.testing.assert_allclose(top.lines[0].get_ydata(), MEASURED)
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), FIRST + SECOND, atol=1e-6)
    assert figure.get_suptitle() == r"a \$b\$.txt"


@pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("steps", [[FIT, UNMIX], [UNMIX, FIT], [FIT, UNMIX, {"use": "unmix_model"}]])
def test_peaks_and_compounds_of_one_dataset_keep_their_own_curves(steps, lazy, tmp_path):
    ds = hyperspec.Recipe(steps).apply(MEASURED.chunk() if lazy else MEASURED)
    # The peaks have a background, and the compounds have none to take up the level.
    weights = np.linalg.lstsq(REFERENCES.values.T, MEASURED.values, rcond=None)[0]
    np.testing.assert_allclose(viz.fit(ds)[1]["residual"], 0, atol=1e-4)
    np.testing.assert_allclose(
        viz.compounds(ds)[1]["residual"], MEASURED - weights @ REFERENCES.values, atol=1e-4
    )
    explored = spectrum_parts(Source(Contents.of(ds)).spectrum({}))
    np.testing.assert_allclose(explored["model"], MEASURED, atol=1e-4)
    previewed = Previewer(MEASURED.to_dataset(name="signal")).spectrum(steps, {})
    np.testing.assert_allclose(previewed.fit["residual"], np.zeros(X.size), atol=1e-4)
    viz.write_report(ds, tmp_path / "page.html")


@pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")
def test_compounds_are_drawn_beside_stored_curves_of_peaks():
    ds = MEASURED.hs.unmix(REFERENCES, background_degree=0).hs.fit_peaks(PEAKS[:1])
    with warnings.catch_warnings(action="ignore"):  # the step may say what it replaces, but no picture
        ds = ds.hs.peak_model()
    np.testing.assert_allclose(viz.compounds(ds)[1]["residual"], 0, atol=1e-4)


def test_an_older_store_is_ranked_by_its_residual_unless_that_is_a_curve():
    older = mixed()[0].drop_vars("unmix_residual", errors="ignore")
    assert fit_rankings(older)["largest residual"] == "residual"
    assert fit_rankings(older.assign(unmix_residual=older.residual))["largest residual"] == "unmix_residual"
    assert "largest residual" not in fit_rankings(older.assign(residual=older.signal))


def test_a_step_that_keeps_the_signal_hides_neither_baseline_nor_compounds(own_steps):
    ds = MEASURED.hs.baseline("linear").hs.unmix(REFERENCES)
    kept = ds.hs.note_total()
    np.testing.assert_allclose(spectrum_parts(kept)["data"], MEASURED)
    assert has_compounds(kept)
    for changed in (ds.hs.halve(), ds.hs.undeclared()):
        assert list(spectrum_parts(changed)) == ["data"]


def test_a_step_for_single_spectra_is_previewed(own_steps):
    previewer = Previewer(MEASURED.to_dataset(name="signal"))
    preview = previewer.spectrum([{"use": "halve"}, FIT, {"use": "note_total"}], {})
    assert preview.notices == []
    np.testing.assert_allclose(preview.measured, MEASURED / 2)
    np.testing.assert_allclose(preview.fit["model"], MEASURED / 2, atol=1e-4)
    assert float(preview.result["total"]) == pytest.approx(MEASURED.values.sum() / 2)
    assert previewer.spectrum([FIT, {"use": "halve"}], {}).fit is None
    assert "ends before undeclared" in previewer.spectrum([{"use": "undeclared"}], {}).notices[0].text


def test_an_edge_is_previewed_without_e0():
    energy = np.arange(500.0, 560)
    ds = xr.Dataset({"signal": ("energy", 1 + 3.0 * (energy > 530))}, {"energy": energy})
    preview = Previewer(ds).spectrum([{"use": "normalize_edge", "pre": [500, 520], "post": [540, 559]}], {})
    assert preview.notices == []
    np.testing.assert_allclose(preview.result["signal"], energy > 530, atol=1e-9)


def test_chemical_states_are_previewed_with_their_baseline_and_fit():
    ds = (FIRST + LEVEL + 0 * MEASURED).rename(raman_shift="binding_energy").to_dataset(name="signal")
    step = {"use": "quantify_states", "states": PEAKS[:1], "orbital": "s"}
    preview = Previewer(ds).spectrum([step], {})
    np.testing.assert_allclose(preview.baseline, LEVEL, atol=1e-3)
    np.testing.assert_allclose(preview.fit["model"], FIRST, atol=1e-2)


@pytest.mark.parametrize(
    ("make", "unwanted"),
    [
        (lambda: series().hs.smooth().hs.baseline(p=0.001), "{'numba', *SUBJECTS}"),
        (lambda: series().hs.smooth().hs.pca(2), "{'numba', *SUBJECTS}"),
        (fitted, "set(SUBJECTS)"),
    ],
)
def test_the_first_picture_of_a_result_loads_no_step(make, unwanted, tmp_path):
    hyperspec.save(make(), tmp_path / "result.zarr")
    code = f"""
import sys, hyperspec
from pkgutil import iter_modules
SUBJECTS = [m.name for m in iter_modules([hyperspec.__path__[0] + "/steps"], "hyperspec.steps.") if m.ispkg]
hyperspec.open_dataset(sys.argv[1]).hs.explore()
assert not (loaded := {unwanted} & set(sys.modules)), loaded
"""
    subprocess.run([sys.executable, "-c", code, tmp_path / "result.zarr"], check=True)


def test_the_automatic_picture_loads_no_interactive_library():
    code = "import sys, hyperspec.auto.picture; assert not {'holoviews', 'bokeh', 'panel'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
