import runpy
import sys

import numpy as np
import pandas as pd
import pytest

import hyperspec
from hyperspec.pipeline.workflows import shipped_file
from hyperspec.simulate.mixtures import (
    SOLVENTS,
    binary_fractions,
    random_fractions,
    solvent_mixtures,
    solvent_references,
)


@pytest.fixture
def calibrate(tmp_path, monkeypatch):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["mixture-calibration.py", *arguments])
        runpy.run_path(str(shipped_file("mixture-calibration.py")), run_name="__main__")

    monkeypatch.chdir(tmp_path)
    return run


def write_files(folder, ds, names):
    folder.mkdir()
    for name, spectrum in zip(names, ds.signal.values, strict=True):
        np.savetxt(folder / f"{name}.txt", np.c_[ds.raman_shift, spectrum])


def test_from_text_files_to_fractions(calibrate, tmp_path, capsys):
    names = [f"mix{i}" for i in range(30)]
    standards = solvent_mixtures(binary_fractions(3), points=300)
    write_files(tmp_path / "mixtures", standards, names)
    write_files(tmp_path / "references", solvent_references(), SOLVENTS)
    pd.DataFrame(binary_fractions(3), names, SOLVENTS)[::-1].to_csv("fractions.csv", index_label="file")
    calibrate("mixtures", "fractions.csv", "references", "solvents", "--window", "400", "1600")
    assert "mean_absolute_deviation" in capsys.readouterr().out
    unknown = solvent_mixtures(random_fractions(4), counts=1e5, points=300)
    write_files(tmp_path / "unknown", unknown, "abcd")
    pls = unknown.hs.quantify_pls(hyperspec.calibrate_pls(standards, "true_fraction")).fraction
    for recipe, expected in (("mixture", unknown.true_fraction), ("mixture-pls", pls)):
        result = hyperspec.load_recipe(shipped_file(recipe)).apply(hyperspec.open_dataset("unknown"))
        np.testing.assert_allclose(result.fraction.sel(compound=list(SOLVENTS)), expected, atol=0.01)
    with pytest.raises(SystemExit, match="exists"):
        calibrate("mixtures", "fractions.csv", "references", "solvents")


def test_serds_recipe(calibrate):
    options = {"serds": True, "points": 300}
    hyperspec.save(solvent_mixtures(binary_fractions(2), counts=1e5, **options), "mixtures.nc")
    hyperspec.save(solvent_references(**options), "references.nc")
    calibrate("mixtures.nc", "true_fraction", "references.nc", "solvents", "--serds")
    unknown = solvent_mixtures(random_fractions(4), fluorescence=20, repeats=20, **options)
    result = hyperspec.load_recipe(shipped_file("serds")).apply(unknown)
    np.testing.assert_allclose(result.fraction, unknown.true_fraction, atol=0.03)
