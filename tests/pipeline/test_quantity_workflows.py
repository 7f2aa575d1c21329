import runpy
import sys

import numpy as np
import pandas as pd
import pytest

import hyperspec
from hyperspec.pipeline.workflows import shipped_file
from hyperspec.simulate import powder, xps
from tests.auto.spectrum_files import write_text


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(shipped_file(name)), run_name="__main__")

    return run


def test_phase_recipe_before_and_after_calibration(script):
    write_text("known.xy", powder.pattern([0.2, 0.5, 0.3], counts=1e5))
    write_text("sample.xy", powder.pattern([0.1, 0.6, 0.3], counts=1e5))
    recipe, fractions = shipped_file("xrd-phases"), ["corundum=0.2", "zincite=0.5", "fluorite=0.3"]
    script("xrd-phase-calibration.py", recipe, "known.xy", "mine.toml", *fractions)
    for used, tolerance in ((recipe, 0.01), ("mine.toml", 0.001)):
        hyperspec.run(used, "sample.xy", "sample.csv", overwrite=True)
        found = pd.read_csv("sample.csv")["weight_fraction [1]"]
        np.testing.assert_allclose(found, [0.1, 0.6, 0.3], atol=tolerance)


def test_states_recipe(script):
    write_text("sulfur.csv", xps.regions({"S 2p": 10})["S 2p"], "Binding energy (eV),Counts")
    hyperspec.run(shipped_file("xps-states"), "sulfur.csv", "states.nc")
    np.testing.assert_allclose(hyperspec.open_dataset("states.nc").state_fraction, [0.7, 0.3], atol=0.01)


def test_composition_script(script, data):
    file, factors = (
        data / "xps/lg4x/Mutlipak_vms.npl",
        ["C 1s=0.296", "O 1s=0.711", "S 2p=0.666", "Mo 3d=3.3"],
    )
    with pytest.raises(SystemExit, match="no sensitivity factor for 'N 1s'"):
        script("xps-composition.py", file, *factors)
    options = ["--ignore", "N 1s", "--reference", "C 1s=284.8", "--auto-windows", "-o", "sample.csv"]
    script("xps-composition.py", file, *factors, *options)
    table = pd.read_csv("sample.csv", index_col="line")["atomic_percent [%]"]
    assert table.sum() == pytest.approx(100)
    assert 1.5 < table["S 2p"] / table["Mo 3d"] < 2.5  # its lines are at the energies of MoS2


def test_batch_script(script, tmp_path, capsys):
    (tmp_path / "in").mkdir()
    write_text("in/a.xy", powder.pattern([1, 0, 0]))
    (tmp_path / "in/b.xy").write_text("no numbers")
    with pytest.raises(SystemExit) as stop:
        script("auto-batch.py", "in", "out")
    assert stop.value.code
    assert "'ok': 1, 'undecided': 0, 'failed': 1" in capsys.readouterr().out
