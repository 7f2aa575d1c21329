"""The table of units, and the guess between eV and keV."""

import math

import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning, convert_axis, open_dataset
from hyperspec.units import conversion_factor, printed_units

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")

FRAMES = np.arange(48, dtype="u2").reshape(3, 4, 4)
LITHIUM, NICKEL, PLATINUM, SULFUR = [54, 55, 56], [8.3, 8.305, 8.5], [78.3, 78.305, 78.5], [150, 151, 152]


@pytest.mark.parametrize(
    ("have", "want", "factor"),
    [
        ("keV", "eV", 1000),
        ("meV", "EV", 0.001),
        ("nm-1", "Å^-1", 0.1),
        ("1/A", "nm⁻¹", 10),
        ("\u212b\u22121", "inverse angstroms", 1),
        ("cm^{-1}", "rel. 1/cm", 1),
        ("\u03bcm", "nm", 1000),
        ("microns", "µm", 1),
        ("rad", "°", 180 / math.pi),
        ("hours", "min", 60),
        ("counts", "counts", 1),
        ("counts", "eV", None),
        ("eV", "nm", None),
        ("1/cm", "1/nm", None),
        ("MeV", "meV", None),
        ("mM", "mm", None),
    ],
)
def test_conversion_factor(have, want, factor):
    assert conversion_factor(have, want) == factor


def test_printed_units():
    names = ["1", "cm-1", "1/angstrom", "deg", "um", "counts 1/cm", "A"]
    assert list(map(printed_units, names)) == ["", "cm⁻¹", "Å⁻¹", "°", "µm", "counts cm⁻¹", "A"]


def from_list(folder, energies, **options):
    tifffile.imwrite(folder / "a.tif", FRAMES, photometric="minisblack")
    return open_dataset(folder / "a.tif", energies=energies, flat=folder / "a.tif", **options)


def from_exchange(folder, energies, units=None, **options):
    with h5py.File(folder / "a.h5", "w") as file:
        file["exchange/data"], file["exchange/energy"] = FRAMES, energies
        if units:
            file["exchange/energy"].attrs["units"] = units
    return open_dataset(folder / "a.h5", **options)


def from_any_hdf5(folder, energies, **options):
    paths = {"dataset": "exchange/data", "energies": "exchange/energy"}
    with h5py.File(folder / "a.h5", "w") as file:
        file[paths["dataset"]], file[paths["energies"]] = FRAMES, energies
    return open_dataset(folder / "a.h5", format="hdf5", **paths, **options)


@pytest.mark.parametrize(
    ("read", "energies", "units", "first"),
    [
        (from_list, LITHIUM, "eV", 54),
        (from_exchange, LITHIUM, "eV", 54),
        (from_any_hdf5, LITHIUM, "eV", 54),
        (from_list, [8.3, 8.4, 8.5], "keV", 8300),
        (from_any_hdf5, NICKEL, "keV", 8300),
        (from_exchange, PLATINUM, "keV", 78300),
        (from_exchange, SULFUR, "eV", 150),
    ],
)
def test_a_guess_warns(tmp_path, read, energies, units, first):
    with pytest.warns(HyperspecWarning, match=f"taken as {units}.*axis_units="):
        assert read(tmp_path, energies).energy[0] == first


@pytest.mark.parametrize("read", [from_list, from_exchange, from_any_hdf5])
def test_axis_units_settle_the_guess(tmp_path, read):
    ds = read(tmp_path, PLATINUM, axis_units="keV")
    assert ds.energy.values.tolist() == [78300, 78305, 78500]  # 5 eV apart, and so no repeats
    assert ds.energy.attrs["units"] == "eV"
    assert read(tmp_path, [20, 21, 22], axis_units="eV").energy.values.tolist() == [20, 21, 22]
    with pytest.raises(HyperspecError, match="'eV' or 'keV', not 'nm'"):
        read(tmp_path, LITHIUM, axis_units="nm")


def test_what_is_no_guess(tmp_path):
    assert from_list(tmp_path, SULFUR).energy[0] == 150
    assert from_exchange(tmp_path, NICKEL).energy[0] == 8300  # the format's description says keV
    assert from_exchange(tmp_path, LITHIUM, "keV").energy[0] == 54000
    assert from_exchange(tmp_path, NICKEL, "eV").energy[0] == 8.3


def test_axis_units_cannot_overrule_a_stack(tmp_path):
    with pytest.raises(HyperspecError, match="contradicts"):
        from_exchange(tmp_path, LITHIUM, "eV", axis_units="keV")
    tifffile.imwrite(tmp_path / "s_55eV.tif", FRAMES[0])
    with pytest.raises(HyperspecError, match="contradicts"):
        open_dataset(tmp_path / "s_55eV.tif", axis_units="keV")


def on_axis(dim, values, units):
    return xr.Dataset({"signal": (dim, np.ones(len(values)))}, {dim: (dim, values, {"units": units})})


def test_convert_axis_takes_any_spelling():
    assert convert_axis(on_axis("q", [10 * math.pi, 20 * math.pi], "nm^-1"), "d").d.values == pytest.approx(
        [2, 1]
    )


def test_convert_axis_takes_a_wavelength():
    pattern = on_axis("two_theta", [60, 180], "°")
    converted = convert_axis(pattern, "d", wavelength=1.5)
    assert converted.d.values == pytest.approx([1.5, 0.75])
    assert converted.attrs["xray_wavelength"] == 1.5
    with pytest.raises(HyperspecError, match="Give one of them"):
        convert_axis(pattern, "d", wavelength=1.5, source=1.5)
    with pytest.raises(HyperspecError, match="takes no wavelength"):
        convert_axis(on_axis("kinetic_energy", [1200, 1201], "eV"), "binding_energy", wavelength=8.34)


def test_a_list_in_kev_gives_the_energies_that_released_stores_hold(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((2, 8, 8), "u2"), photometric="minisblack")
    for options in ({}, {"axis_units": "eV"}):
        with pytest.warns(hyperspec.HyperspecWarning, match="keV"):
            ds = hyperspec.open_dataset(tmp_path / "a.tif", energies=[8.212002754211, 8.3], **options)
        assert ds.energy.values.tolist() == [8212.002754, 8300]
