"""Every step that takes a second spectrum checks its axis in the same way."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.simulate.background import raman_library
from hyperspec.simulate.mixtures import random_fractions, solvent_mixtures
from tests.conftest import STORED

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")

ENERGY = np.linspace(8300, 8400, 101)
LINE = 1 + np.exp(-(((ENERGY - 8350) / 8) ** 2))


def spectrum(values=LINE, axis=ENERGY, dim="energy", units=None):
    attrs = {"units": units} if units else {}
    return xr.DataArray(values, {dim: (dim, axis, attrs)}, (dim,), name="signal")


# Each gives a number that is 2 if it has put the second spectrum, LINE, on the data's axis.
USES = {
    "absorbance": lambda data, other: (data / 100).hs.absorbance(i0=other).signal[45],
    "unmix": lambda data, other: (2 * data).hs.unmix({"a": other}).weight[0],
    "resample": lambda data, other: data.hs.resample(other).signal[50],
    "calibrate_energy": lambda data, other: (
        data.hs.calibrate_energy(other, 8352, feature="peak").energy_offset
    ),
}
uses = pytest.mark.parametrize("use", USES.values(), ids=USES)


@uses
@pytest.mark.parametrize(
    "other",
    [
        spectrum(axis=ENERGY / 1000, units="keV"),
        spectrum(units="electronvolt"),
        spectrum(),
        spectrum(dim="channel"),
    ],
    ids=["keV", "another spelling", "no units", "channel"],
)
def test_the_same_kind_of_axis_is_converted(use, other):
    assert float(use(spectrum(units="eV"), other)) == pytest.approx(2, abs=1e-6)


@uses
def test_another_kind_of_axis_is_refused(use):
    with pytest.raises(HyperspecError, match="is on raman_shift, and the data on energy"):
        use(spectrum(), spectrum(dim="raman_shift"))
    with pytest.raises(HyperspecError, match="axis in nm, and the data in eV"):
        use(spectrum(), spectrum(dim="channel", units="nm"))


@uses
def test_what_must_be_guessed_gives_a_warning(use):
    with pytest.warns(HyperspecWarning, match="taken as keV"):
        assert float(use(spectrum(), spectrum(axis=ENERGY / 1000, dim="channel"))) == pytest.approx(2)
    with pytest.warns(HyperspecWarning, match="taken as the same"):
        assert float(use(spectrum(), spectrum(units="mono"))) == pytest.approx(2)


@pytest.mark.parametrize(("ours", "theirs"), [("keV", None), (None, "keV"), (None, None)])
def test_an_axis_without_units_may_be_in_those_of_the_other(ours, theirs):
    data, other = (spectrum(axis=ENERGY / 1000, units=units) for units in (ours, theirs))
    assert float(USES["unmix"](data, other)) == pytest.approx(2)


@pytest.mark.parametrize("units", ["1/angstrom", None])
def test_a_wide_reference_per_nanometre_is_converted_though_it_covers_the_data(units):
    q, wide = np.linspace(1, 5, 201), np.linspace(0.5, 60, 2000)
    data = spectrum(3 * np.exp(-(((q - 2) / 0.2) ** 2)), q, "q", units)
    line = spectrum(np.exp(-(((wide - 20) / 2) ** 2)), wide, "q", "1/nm")
    assert_allclose(data.hs.unmix({"phase": line}).weight, [3], rtol=1e-3)


@pytest.mark.parametrize("i0", [LINE, list(LINE), xr.DataArray(LINE), spectrum(dim="mono")])
def test_an_unlabelled_i0_and_one_with_its_own_name(i0):
    assert float(USES["absorbance"](spectrum(), i0)) == pytest.approx(2)


def test_models_apply_to_a_file_that_does_not_name_its_axis():
    ds = raman_library(40, 200)[["signal"]]
    learned = ds.hs.learn_background(rank=3, length_scale=100)
    unnamed = ds.rename(raman_shift="channel").assign_coords(channel=ds.raman_shift.values)
    assert_allclose(unnamed.hs.apply_background(learned).baseline, learned.baseline)
    with pytest.raises(HyperspecError, match="is on raman_shift, and the data on wavelength"):
        unnamed.rename(channel="wavelength").hs.apply_background(learned)


@pytest.mark.parametrize("name", ["cls", "pls"])
def test_calibrations_check_the_axis(name):
    quantify = hyperspec.quantify_pls if name == "pls" else hyperspec.quantify_mixture
    ds = solvent_mixtures(random_fractions(2), repeats=1, points=200)[["signal"]].drop_isel(
        raman_shift=[5, 6, 90]
    )
    path = STORED / f"{name}-calibration-1.nc"
    respelt = ds.assign_coords(raman_shift=ds.raman_shift.assign_attrs(units="cm-1"))
    assert_allclose(quantify(respelt, path).fraction, quantify(ds, path).fraction)
    with pytest.raises(HyperspecError, match="axis in 1/cm, and the data in eV"):
        quantify(ds.assign_coords(raman_shift=ds.raman_shift.assign_attrs(units="eV")), path)
