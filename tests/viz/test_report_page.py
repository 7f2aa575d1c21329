import html
import re
import tomllib

import numpy as np
import pytest
from click.testing import CliRunner

import hyperspec
from hyperspec.cli import main
from hyperspec.viz.reporting import figures, sections, write_report
from tests.viz.samples import fitted, kinds, series, stack

EXPECTED = {
    "spectrum": "spectra",
    "one fit": "spectra values",
    "series of one": "spectra values",
    "dated series": "spectra",
    "two series": "spectra",
    "scattered": "maps spectra trends fits values",
    "stack": "maps spectra values",
    "bare stack": "maps spectra",
    "one frame": "maps spectra values",
    "one row": "spectra trends values",
    "empty stack": "maps spectra values",
    "operando stack": "maps spectra trends values",
    "fitted map": "maps spectra fits values",
    "stacked map": "maps spectra trends values",
    "maps alone": "maps values",
    "trends alone": "trends values",
    "numbers alone": "values",
}


@pytest.fixture
def report(tmp_path, monkeypatch):
    """The page of a dataset. Its figures are kept by caption in `report.figures`, and not painted."""

    def write(ds):
        write_report(ds, tmp_path / "report.html")
        return (tmp_path / "report.html").read_text("utf-8")

    def keep(figure, caption, table=""):
        write.figures[caption] = figure
        return f"<figure>{table}</figure>"

    write.figures = {}
    monkeypatch.setattr(figures, "_figure_html", keep)
    return write


def rows(page):
    return [re.findall("<td>(.*?)</td>", row) for row in re.findall("<tr>.*?</tr>", page)]


@pytest.mark.parametrize("kind", EXPECTED)
def test_each_kind_of_result_gets_its_sections(kind, report):
    found = re.findall('<section id="(.*?)"', report(kinds()[kind]))
    assert set(found) == {*EXPECTED[kind].split(), "quality", "variables", "recipe"}


def test_counts_cover_all_pixels_and_means_the_valid_ones(report):
    ds = stack(100, 100)
    ds.ratio[0, 0] = np.nan
    table = rows(report(ds.chunk(y=30)))
    assert ["valid", "no", "300 of 10000", "3.0 %"] in table
    assert ["ratio", "no value (NaN)", "1 of 10000", "0.01 %"] in table
    assert ["ratio", "rad", "-9999", "-5001", "-3"] in table
    (mean,) = report.figures["Mean of all valid pixels"].axes[0].lines
    np.testing.assert_allclose(mean.get_ydata(), 10_000 * np.arange(8) + 5001)
    drawn = report.figures["ratio"].axes[0].images[0].get_array()
    np.testing.assert_array_equal(drawn.filled(np.nan), ds.ratio.where(ds.valid))


def test_a_fit_shows_its_worst_spectra_trends_and_flags(report):
    ds = series()
    ds.signal[5] = np.nan
    assert ["fit_status", "no data", "1 of 12", "8.3 %"] in rows(report(fitted(ds)))
    assert any(caption.startswith("Worst fit 1 at Time = 70 s") for caption in report.figures)
    centre, voltage = (axes.lines[0].get_ydata() for axes in report.figures["center: G"].axes)
    np.testing.assert_allclose(
        centre, np.where(np.arange(12) == 5, np.nan, np.linspace(45, 55, 12)), atol=0.1
    )
    np.testing.assert_array_equal(voltage, ds.voltage)


def test_a_large_result_is_thinned_and_says_what_is_left_out(report, monkeypatch):
    monkeypatch.setattr(sections, "MOST_FIGURES", 2)
    assert "Not drawn, to keep the page small: valid." in report(stack(1500, 700, 2))
    assert report.figures["ratio"].axes[0].images[0].get_array().shape == (600, 600)


def test_the_command_writes_a_recipe_that_runs_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hyperspec.save(series(), "raw.zarr")
    hyperspec.save(hyperspec.open_dataset("raw.zarr").hs.baseline("asls", lam=1e4, p=0.02), "result.zarr")
    assert CliRunner().invoke(main, ["report", "result.zarr", "-o", "page.html"]).exit_code == 0
    page = (tmp_path / "page.html").read_text("utf-8")
    recipe = html.unescape(re.search("<pre>(.*?)</pre>", page, re.DOTALL)[1])
    assert tomllib.loads(recipe)["step"][0]["p"] == 0.02 and "raw.zarr" in page
    (tmp_path / "again.toml").write_text(recipe)
    assert CliRunner().invoke(main, ["run", "again.toml", "raw.zarr", "-o", "again.zarr"]).exit_code == 0
    again, first = (hyperspec.open_dataset(name).signal for name in ("again.zarr", "result.zarr"))
    np.testing.assert_array_equal(again, first)


@pytest.mark.parametrize(
    ("store", "output", "message"),
    [
        ("in.zarr", "old.html", "--overwrite"),
        ("in.zarr", "page.pdf", "must end in .html"),
        ("in.zarr", "in.zarr/page.html", "inside the input store"),
        ("absent.zarr", "page.html", "absent.zarr"),
    ],
)
def test_a_mistake_gets_one_message_and_nothing_is_lost(store, output, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hyperspec.save(series(), "in.zarr")
    (tmp_path / "old.html").write_text("mine")
    result = CliRunner().invoke(main, ["report", store, "-o", output])
    assert result.exit_code == 1 and message in result.output
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.zarr", "old.html"]
    assert (tmp_path / "old.html").read_text() == "mine"


def test_a_table_whose_rows_have_no_coordinate(report):
    ds = stack().hs.color_composite({"ratio": "red", "valid": "blue"}, {"ratio": (-750, 25), "valid": (0, 1)})
    assert "<td>-750</td>" in report(ds)
