import numpy as np
import pytest

import hyperspec
from hyperspec import HyperspecError
from hyperspec.auto.technique import ir_signal_of, recognize
from hyperspec.model import axis_values
from tests.auto.spectrum_files import write_columns
from tests.auto.test_auto import SHIFT, WAVENUMBER, analysed, command, raman, transmittance


def test_the_baseline_leaves_lines_their_tails_and_follows_fluorescence():
    level, curved = (
        analysed(SHIFT, raman() + glow * np.exp(-(((SHIFT - 800) / 500) ** 2))) for glow in (0, 3000)
    )
    np.testing.assert_allclose(
        [peak["area"] for peak in level["peaks"]], np.pi * np.array([4000, 2400]), rtol=0.015
    )
    stiff, soft = (
        step["lam"] for one in (level, curved) for step in one["parameters"]["step"] if "lam" in step
    )
    assert soft < stiff / 10


def test_an_undecided_file_is_no_bad_file(tmp_path):
    (folder := tmp_path / "in").mkdir()
    write_columns(folder / "open.txt", SHIFT, raman())
    arguments = ("auto", folder, "-o", tmp_path / "out", "--overwrite")
    assert command(*arguments).exit_code == 1
    write_columns(folder / "named.csv", SHIFT, raman(), "Raman shift,Counts")
    result = command(*arguments)
    assert (result.exit_code, "--technique open.txt=NAME" in result.output) == (0, True)
    assert command(*arguments, "--strict").exit_code == 1


def test_a_uv_visible_range_is_not_raman(tmp_path):
    write_columns(file := tmp_path / "film.txt", np.linspace(175, 3300, SHIFT.size), raman())
    assert recognize(hyperspec.open_dataset(file), file).technique is None


@pytest.mark.parametrize(
    ("heading", "long_name", "units", "kind"),
    [
        ("%T", "Transmittance", "%", "transmittance"),
        ("T (%)", "Transmittance", "%", "transmittance"),
        ("% Transmittance", "Transmittance", "%", "transmittance"),
        ("Transmittance", "Transmittance", "1", "transmittance"),
        ("%R", "Reflectance", "%", "reflectance"),
        ("Absorbance (a.u.)", "Absorbance", "a.u.", "absorbance"),
        ("Abs", "Absorbance", "1", "absorbance"),
        ("T", "Intensity", "1", None),
        ("Absolute counts", "Intensity", "1", None),
        ("5% Ti", "Intensity", "1", None),
    ],
)
def test_the_heading_of_the_values_is_kept(tmp_path, heading, long_name, units, kind):
    write_columns(tmp_path / "ir.csv", WAVENUMBER, transmittance(), f"cm-1,{heading}")
    ds = hyperspec.open_dataset(tmp_path / "ir.csv")
    assert (ds.signal.long_name, ds.signal.units, ir_signal_of(ds)) == (long_name, units, kind)
    if units == "%" and kind == "transmittance":
        expected = -np.log10(transmittance() / 100)
        np.testing.assert_allclose(ds.hs.transmittance_to_absorbance().signal, expected, atol=1e-6)
    elif kind == "transmittance":
        with pytest.raises(HyperspecError, match="how it is scaled"):
            ds.hs.transmittance_to_absorbance()


def test_a_swell_left_by_the_baseline_is_no_peak(data):
    ds = hyperspec.open_dataset(next(data.glob("raman/rruff/Anatase*")))
    record = analysed(axis_values(ds), ds.signal.values)
    assert max(peak["found_near"] for peak in record["peaks"]) < 900
