import csv
import json
import shlex
import shutil

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import hyperspec
from hyperspec import HyperspecError
from hyperspec.auto import analyze_folder
from hyperspec.auto.analysis import Settings, analyze_spectrum
from hyperspec.auto.lines import read_lines
from hyperspec.auto.technique import recognize
from hyperspec.cli import main
from hyperspec.simulate import powder, xps
from tests.auto.spectrum_files import write_columns, write_text

SHIFT = np.linspace(200, 1200, 1001)
WAVENUMBER = np.linspace(400, 4000, 1801)
LINES = """name,position,tolerance,source,phase,technique
A1,520,2,"=Handbook, p. 1",alpha,raman
A2,950,2,Handbook,alpha,raman
B1,700,2,Handbook,beta,raman
X,520,2,Handbook,gamma,xps
"""


def bands(x, *peaks):
    return sum(height / (1 + ((x - at) / hwhm) ** 2) for at, height, hwhm in peaks)


def raman(offset=0.0, scale=1.0):
    peaks = bands(SHIFT, (520 + offset, 1000, 4), (950, 400, 6))
    return scale * peaks + 500 + 0.3 * SHIFT + np.random.default_rng(0).normal(0, 3, SHIFT.size)


def transmittance():
    clean = 95 * 10 ** -bands(WAVENUMBER, (1715, 0.8, 10), (2950, 0.4, 15))
    return clean + np.random.default_rng(0).normal(0, 0.05, clean.size)


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def analysed(x, y, dim="raman_shift", technique="raman"):
    ds = xr.Dataset({"signal": (dim, y)}, {dim: x})
    return analyze_spectrum(ds, technique, {}, Settings(40, None, ()))[0]


@pytest.fixture(scope="module")
def batch(tmp_path_factory):
    root = tmp_path_factory.mktemp("auto")
    folder = root / "in"
    (folder / "day 2").mkdir(parents=True)
    write_text(folder / "powder.xy", powder.pattern([0.5, 0, 0.5]))
    write_text(folder / "carbon.csv", xps.regions({"C 1s": 60})["C 1s"], "Binding energy (eV),Counts")
    write_columns(folder / "=$si_{$.csv", SHIFT, raman(-1.5), "Raman shift (1/cm),Counts")
    write_columns(folder / "day 2/si.csv", SHIFT, raman(1.5), "Raman shift (1/cm),Counts")
    write_columns(folder / "ketone.csv", WAVENUMBER, transmittance(), "Wavenumber (1/cm),Transmittance (%)")
    write_columns(folder / "open [1].txt", SHIFT, raman())
    (folder / "broken.wdf").write_bytes(b"WDF1" + bytes(20))
    (root / "lines.csv").write_text(LINES)
    return folder, root / "out", command("auto", folder, "-o", root / "out", "--lines", root / "lines.csv")


def test_a_bad_file_is_logged_and_the_rest_finish(batch):
    _, out, result = batch
    assert result.exit_code == 1
    assert "broken.wdf: failed" in result.output
    assert "5 ok, 1 undecided, 1 failed" in result.output
    assert {row["file"]: row["technique"] or row["status"] for row in rows(out / "summary.csv")} == {
        "'=$si_{$.csv": "raman",
        "broken.wdf": "failed",
        "carbon.csv": "xps",
        "day 2/si.csv": "raman",
        "ketone.csv": "ir",
        "open [1].txt": "undecided",
        "powder.xy": "xrd",
    }


@pytest.mark.parametrize(
    ("name", "method", "centers", "areas"),
    [
        ("powder.xy", "snip", [25.58, 28.27, 35.15, 43.36, 47], [300, 1650, 450, 500, 1815]),
        ("carbon.csv", "shirley", [284.8, 288.6], [22_950, 4050]),
        ("day_2_si.csv", "asls", [521.5, 950], np.pi * np.array([4000, 2400])),
        ("ketone.csv", "asls", [1715, 2950], np.pi * np.array([8, 6])),
    ],
)
def test_simulated_peaks_are_recovered(batch, name, method, centers, areas):
    record = json.loads((batch[1] / f"{name}.json").read_text())
    assert [step["method"] for step in record["parameters"]["step"] if step["use"] == "baseline"] == [method]
    np.testing.assert_allclose([peak["center"] for peak in record["peaks"]], centers, rtol=2e-4)
    np.testing.assert_allclose([peak["area"] for peak in record["peaks"]], areas, rtol=0.08)
    assert record["versions"]["hyperspec"] == hyperspec.__version__
    np.testing.assert_allclose([peak["found_near"] for peak in record["peaks"]], centers, rtol=1e-3)
    assert record["seconds"] > 0
    assert (batch[1] / record["plot"]).read_bytes().startswith(b"\x89PNG")


def assert_recipes_give_the_same(folder, out, scratch):
    done = [row for row in json.loads((out / "summary.json").read_text())["spectra"] if row.get("n_peaks")]
    assert done
    for row in done:
        arguments = (out / row["recipe"], folder / row["file"], "-o", scratch / "again.nc", "--overwrite")
        assert command("run", *arguments).exit_code == 0
        again, table = (
            xr.load_dataset(scratch / "again.nc"),
            rows(out / row["results"].replace(".json", ".csv")),
        )
        for key in ("center", "area", "area_stderr"):
            np.testing.assert_allclose(again[key], [float(peak[key] or "nan") for peak in table], rtol=1e-9)


def test_recipes_give_the_same_numbers(batch, tmp_path):
    assert_recipes_give_the_same(*batch[:2], tmp_path)


def test_expected_lines(batch):
    _, out, result = batch
    record = json.loads((out / "day_2_si.csv.json").read_text())
    assert [peak["label"] for peak in record["peaks"]] == ["A1", "A2"]
    assert record["likely_phases"] == [{"name": "alpha", "matched": 2, "expected": 2}]
    assert record["warnings"] == ["Expected lines are missing: B1 (700)."]
    assert rows(out / "day_2_si.csv.csv")[0]["source"] == "'=Handbook, p. 1"
    assert "A1 scatters from 518." in result.output
    assert "A2 scatters" not in result.output


def test_the_named_option_settles_the_technique(batch, tmp_path):
    folder, _, result = batch
    advice = result.output.split("Give --technique ")[1].split(", where")[0]
    option = shlex.split(advice.replace("NAME", "raman"))[0]
    settled = command("auto", folder / "open [1].txt", "-o", tmp_path, "--technique", option)
    assert settled.exit_code == 0
    assert "raman by --technique, 2 peaks" in settled.output
    assert_recipes_give_the_same(folder, tmp_path, tmp_path)


@pytest.mark.parametrize(
    ("limits", "header", "technique"),
    [
        ((280, 295, 151), "", None),
        ((0, 1200, 1201), "", None),
        ((100, 1400, 1300), "", None),
        ((20, 80, 601), "", None),
        ((80, 95, 751), "", None),
        ((400, 4000, 1800), "", None),
        ((400, 4000, 1800), "Wavenumber (1/cm),Intensity", None),
        ((280, 295, 151), "Energy (eV),Counts", None),
        ((280, 295, 151), "Kinetic energy (eV),Counts", None),
        ((200, 3300, 3000), "", None),
        ((500, 900, 400), "#Wave\t#Intensity", None),
        ((200, 1200, 900), "# Note: confirmed by XRD and XPS", None),
        ((200, 1200, 900), "# Technique: Raman\n# Pass energy: 20", None),
        ((200, 1200, 900), "##FILETYPE=Raman RAW", "raman"),
        ((20, 80, 3001), "# Pass energy = 20", "xps"),
        ((400, 4000, 1800), "Wavenumber (1/cm),Absorbance", "ir"),
        ((10, 80, 3501), "", "xrd"),
        ((100, 3200, 2000), "", "raman"),
    ],
)
def test_recognition_never_guesses(tmp_path, limits, header, technique):
    x, file = np.linspace(*limits), tmp_path / "xrd.txt"
    write_columns(file, x, 1 + bands(x, (x.mean(), 5, np.ptp(x) / 50)), header)
    ds = hyperspec.open_dataset(file)
    verdict = recognize(ds, file)
    assert verdict.technique == technique
    assert bool(verdict.candidates) == (technique is None)
    if technique:
        assert recognize(ds, file, fallback="xps" if technique == "raman" else "raman").technique == technique


def test_an_option_cannot_overrule_the_file(tmp_path):
    with pytest.raises(HyperspecError, match="the file says xrd"):
        recognize(powder.pattern([1, 0, 0]), tmp_path, named="raman")


def test_quality_warnings():
    holed = raman()
    holed[100:250] = np.nan
    assert analysed(SHIFT, raman())["warnings"] == []
    for x, y, message in [
        (SHIFT, holed, "15% of the values are missing"),
        (SHIFT[280:360], raman()[280:360], "only 80 points"),
        (SHIFT, raman(scale=0), "signal-to-noise ratio is only"),
        (SHIFT, np.zeros(SHIFT.size), "No peak stands out"),
        (SHIFT * 10, raman(), "implausible for raman"),
        (SHIFT, raman(scale=0.04), "R² is only"),
    ]:
        assert message in " ".join(analysed(x, y)["warnings"])
    carbon = xps.regions({"C 1s": 60})["C 1s"]
    x = carbon.binding_energy.values
    dipped = carbon.signal.values - 600 * np.exp(-(((x - 286.9) / 0.6) ** 2)) * 2
    assert "Over-subtraction" in " ".join(analysed(x, dipped, "binding_energy", "xps")["warnings"])


def test_unlabelled_transmittance_shoulders_and_weak_broad_peaks():
    record = analysed(WAVENUMBER, transmittance() / 100, "wavenumber", "ir")
    assert "looks like transmittance" in record["notes"][0]
    np.testing.assert_allclose([peak["height"] for peak in record["peaks"]], [0.8, 0.4], rtol=0.03)
    carbon = xps.region((278, 296), [(284.8, 6e4), (285.9, 1.5e4)])
    record = analysed(carbon.binding_energy.values, carbon.signal.values, "binding_energy", "xps")
    np.testing.assert_allclose([peak["center"] for peak in record["peaks"]], [284.8, 285.9], atol=0.03)
    record = analysed(SHIFT, raman(scale=0) + bands(SHIFT, (700, 13, 12)))
    assert [peak["center"] for peak in record["peaks"]] == pytest.approx([700], abs=2)


def test_flat_and_overflowed_spectra():
    assert analysed(SHIFT / 20, np.ones(SHIFT.size), "two_theta", "xrd")["peaks"] == []
    record = analysed(SHIFT, np.where(SHIFT == 205, np.inf, raman()))
    assert [peak["center"] for peak in record["peaks"]] == pytest.approx([520, 950], abs=0.1)


def test_stitched_scans_are_merged():
    ds = xr.Dataset({"signal": ("q", [1, 2, 4, 6, np.nan, 7])}, {"q": [1, 2, 3, 2, 3, 4]})
    assert ds.hs.merge_points().signal.to_series().to_dict() == {1: 1, 2: 4, 3: 4, 4: 7}
    points = np.r_[0:500, 480:1001]
    record = analysed(SHIFT[points], raman()[points])
    assert [peak["center"] for peak in record["peaks"]] == pytest.approx([520, 950], abs=0.1)


def test_outputs_replace_only_earlier_results(tmp_path):
    out = tmp_path / "results"
    for name in ("summary", "SUMMARY"):
        write_columns(tmp_path / name, SHIFT, raman())
    assert analyze_folder(tmp_path, out, technique="raman")["counts"]["ok"] == 2
    assert len({file.name.lower() for file in out.iterdir()}) == 2 * 4 + 3
    with pytest.raises(HyperspecError, match="--overwrite"):
        analyze_folder(tmp_path, out)
    with pytest.raises(HyperspecError, match="holds input files"):
        analyze_folder(tmp_path, tmp_path, overwrite=True)
    (out / ".mine").write_text("keep")
    assert analyze_folder(tmp_path, out, overwrite=True)["counts"]["undecided"] == 2
    assert {file.name for file in out.iterdir()} == {".mine", "peaks.csv", "summary.csv", "summary.json"}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,position,tolerance\nA,1,1", "no column source"),
        ("name,position,tolerance,source\nA,x,1,s", "row 2: the position must be a number"),
        ("name;position;tolerance;source\nA;1,5;0;s", "tolerance a number above zero"),
        ("name,position,tolerance,source,technique\nA,1,1,s,nmr", "no known technique"),
        ("name,position,tolerance,source", "lists no lines"),
    ],
)
def test_bad_tables_of_lines(tmp_path, table, message):
    (tmp_path / "lines.csv").write_text(table)
    with pytest.raises(HyperspecError, match=message):
        read_lines(tmp_path / "lines.csv")


@pytest.mark.parametrize(
    ("option", "message"), [("ramen", "Did you mean 'raman'"), ("*.dat=xps", "no file matches")]
)
def test_bad_options_write_nothing(batch, tmp_path, option, message):
    result = command("auto", batch[0], "-o", tmp_path / "out", "--technique", option)
    assert (result.exit_code, message in result.output, (tmp_path / "out").exists()) == (1, True, False)


def test_real_files_and_their_recipes(data, tmp_path):
    files = {
        "xrd/datalab/TiO2.raw": "xrd",
        "xps/pynxtools-xps/MgFe2O4_small.xy": "xps",
        "raman/datalab/labspec_raman_example.txt": "raman",
        "raman/rosettasciio/interrupted_acquisition.wdf": "raman",
        "ir/jcamp/ethanol.jdx": "ir",
    }
    (folder := tmp_path / "in").mkdir()
    expected = {}
    for file, technique in files.items():
        expected[file.rpartition("/")[2]] = technique
        shutil.copy(data / file, folder)
    summary = analyze_folder(folder, tmp_path / "out", max_peaks=8)
    assert {row["file"]: row["technique"] for row in summary["spectra"] if row["status"] == "ok"} == expected
    assert_recipes_give_the_same(folder, tmp_path / "out", tmp_path)


@pytest.mark.filterwarnings("ignore::hyperspec.HyperspecWarning")
def test_no_real_text_file_is_taken_for_another_technique(data):
    patterns = (
        "ir/*/*.dpt",
        "raman/[dr]*/*.txt",
        "raman/hyspc/para*",
        "xrd/*/c*.prn",
        "xrd/*/*.xye",
        "txm/*/*.xdi",
    )
    told = 0
    for file in (file for pattern in patterns for file in data.glob(pattern)):
        technique = recognize(hyperspec.open_dataset(file), file).technique
        assert technique in (None, file.relative_to(data).parts[0]), file
        told += technique is not None
    assert told >= 10
