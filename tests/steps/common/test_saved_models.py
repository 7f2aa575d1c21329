"""Saved models say their kind and version, and those of the first release, which may not, still apply."""

import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError
from hyperspec.simulate.background import raman_library
from hyperspec.simulate.particles import tapered_particle
from tests.conftest import STORED

RAW = tapered_particle((60, 64, 64), stray_light=0.05)
LIBRARY = raman_library(40, 200)
APPLY = {
    "stray_light": lambda model: RAW.hs.absorbance(stray_light=model),
    "background": lambda model: LIBRARY.hs.apply_background(model),
    "cls": lambda model: LIBRARY.hs.quantify_mixture(model),
    "pls": lambda model: LIBRARY.hs.quantify_pls(model),
}
MAKERS = {
    "stray_light": "calibrate_stray_light",
    "background": "learn_background",
    "cls": "calibrate_mixture",
    "pls": "calibrate_pls",
}


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    hyperspec.save(hyperspec.calibrate_stray_light(RAW, window=529.1), folder / "stray.nc")
    learned = LIBRARY.hs.learn_background(rank=3, length_scale=100)
    hyperspec.save(hyperspec.background_model(learned), folder / "background.zarr")
    made = {"stray_light": folder / "stray.nc", "background": folder / "background.zarr"}
    return made | {kind: STORED / f"{kind}-calibration-1.nc" for kind in ("cls", "pls")}


@pytest.mark.parametrize("kind", APPLY)
def test_another_kind_and_a_later_version_are_refused(kind, paths):
    model = hyperspec.open_dataset(paths[kind])
    assert (model.attrs["calibration_model"], model.attrs["calibration_version"]) == (kind, 1)
    with pytest.raises(HyperspecError, match=r"format version 2.*Upgrade"):
        APPLY[kind](model.assign_attrs(calibration_version=2))
    for other in APPLY.keys() - {kind}:
        with pytest.raises(HyperspecError, match=f"is from {MAKERS[kind]}.* a result of {MAKERS[other]}"):
            APPLY[other](paths[kind])


def test_a_released_stray_light_calibration_opens_whole_and_applies():
    path = STORED / "stray-light-calibration-1.nc"  # of a particle with 5 % of stray light
    model = hyperspec.open_dataset(path)
    assert "calibration_model" not in model.attrs
    assert {"kappa", "kappa_stderr", "measured", "corrected", "fitted", "region_label"} <= set(model)
    found, true = (RAW.hs.absorbance(stray_light=given).signal for given in (path, 0.05))
    np.testing.assert_allclose(found, true, atol=0.02)
    with pytest.raises(HyperspecError, match="not a background model: it lacks components"):
        APPLY["background"](path)


def test_a_model_put_together_by_hand_applies():
    assert APPLY["stray_light"](xr.Dataset({"kappa": 0.03})).signal.attrs["stray_light"] == 0.03
