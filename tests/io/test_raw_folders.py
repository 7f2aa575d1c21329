"""Folders of single frames: only true repeats are averaged."""

import datetime
import pickle

import numpy as np
import olefile
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning, open_dataset, open_datatree
from tests.xradia_files import floats, write_xradia

pytestmark = pytest.mark.filterwarnings("error::hyperspec.errors.HyperspecWarning")

ENERGIES = (8330, 8340, 8350)
NOON = datetime.datetime(2024, 3, 25, 12)


def xrm(path, value, energy, place=None, seconds=None, **options):
    """A frame that is 8 µm wide."""
    extra = {"ImageInfo/PixelSize": floats(2)}
    if place is not None:
        extra |= {"ImageInfo/YPosition": floats(place[0]), "ImageInfo/XPosition": floats(place[1])}
    if seconds is not None:
        date = NOON + datetime.timedelta(seconds=seconds)
        extra["ImageInfo/Date"] = date.strftime("%m/%d/%y %H:%M:%S").encode().ljust(40, b"\0")
    return write_xradia(
        path.with_name(f"{path.name}.xrm"), np.full((4, 4), value, "u2"), energy, extra=extra, **options
    )


def tif(path, value):
    path.parent.mkdir(exist_ok=True)
    pixels = np.multiply.outer(value, np.ones((4, 5))).astype("u2")
    tifffile.imwrite(f"{path}.tif", pixels, photometric="minisblack")


def scans(folder, values):
    """A scan for each pattern of names."""
    for pattern, value in values.items():
        for energy in ENERGIES:
            tif(folder / pattern.format(energy), value)
    return folder


def levels(array):
    return array.isel(y=0, x=0).values.tolist()


@pytest.mark.parametrize("give_flats", [False, True])
def test_mistrals_folder(tmp_path, give_flats):
    for energy in (525.0, 529.1, 530.3):
        for repeat, (counts, noise) in enumerate([(1900, -0.02), (2100, 0.04)]):
            motors = {"Energy": [energy], "energyenc": [energy + 0.15 + noise]}
            xrm(
                tmp_path / f"20240101_cell_0_{energy:.2f}_0_00{repeat}",
                counts,
                energy,
                exposure=2,
                motors=motors,
            )
        motors = {"Energy": [energy], "energyenc": [energy + 0.13]}
        xrm(tmp_path / f"20240101_cell_0_FF_{energy:.2f}", 10000, energy, exposure=1, motors=motors)
    ds = open_dataset(tmp_path, flat=str(tmp_path / "*_FF_*") if give_flats else None)
    assert_allclose(ds.energy, [525.16, 529.26, 530.46], atol=1e-3)
    assert_allclose(ds.hs.absorbance().signal, np.ones((3, 4, 4)), rtol=1e-5)


@pytest.mark.parametrize(
    ("motors", "expected"),
    [
        ({"Energy": [528.1, 529.1], "Energyenc": [528.2, 529.2]}, [528.2, 529.2]),
        ({"Energy": [528.1, 529.1]}, [528.1, 529.1]),
        ({"Energyenc": [528.2, 528.2]}, [528, 529]),
        ({"Energy": [0.528, 0.529]}, [528, 529]),
    ],
)
def test_the_encoder_comes_first_if_it_works(tmp_path, motors, expected):
    path = write_xradia(tmp_path / "a.txrm", np.ones((2, 4, 4), "u2"), [528, 529], motors=motors)
    assert open_dataset(path).energy.values.tolist() == expected


@pytest.mark.parametrize(
    ("sample", "flat"),
    [
        ("coffee_reference", "ref"),
        ("stiff_3ff2", "stiff_3ff2_FF"),
        ("NiO_ref", "NiO_ref_FF"),
        ("NiO_ref", "ref_NiO_ref"),
        ("NiO_ref", "ref"),
        ("ref_NiO", "flat"),
        ("FF_cell", "FF_cell_FF"),
        ("flat_cell", "ref_flat_cell"),
        ("dark_spot", "flat"),
        ("cell/img", "flats/img"),
        ("NiO_ref", "I0"),
        ("white_line", "bkg"),
    ],
)
def test_a_sample_is_no_flat_for_a_word_in_its_name(tmp_path, sample, flat):
    ds = open_dataset(scans(tmp_path, {sample + "_{}eV": 10, flat + "_{}eV": 40}) / "**" / "*.tif")
    assert (levels(ds.signal), levels(ds.flat)) == ([10] * 3, [40] * 3)


def test_given_flats_and_darks_are_no_part_of_the_sample(tmp_path):
    scans(tmp_path, {"s_{}eV": 10, "beam_{}eV": 40, "shut_{}eV": 2})
    ds = open_dataset(tmp_path, flat=tmp_path / "beam*", dark=tmp_path / "shut*")
    assert [levels(ds[name]) for name in ("signal", "flat", "dark")] == [[10] * 3, [40] * 3, [2] * 3]


@pytest.mark.parametrize(
    "names",
    [
        ("s_{}eV_001of002", "s_{}eV_002of002"),
        ("s_1of2_{}eV", "s_2of2_{}eV"),
        ("s_{}eV_0", "s_{}eV_1"),
        ("s_{}eV", "s_{}eV_2"),
        ("s_{}eV_rep1", "s_{}eV_rep2"),
        ("{0}1_s_{0}eV", "{0}2_s_{0}eV"),
    ],
)
def test_repeats_are_averaged(tmp_path, names):
    assert levels(open_dataset(scans(tmp_path, {names[0]: 10, names[1]: 20})).signal) == [15] * 3


@pytest.mark.parametrize(
    "names",
    [
        ("fov03_xanesocv_{}_0eV", "fov03_xanessoc02_{}_0eV"),
        ("rep01_s_{}eV_001of001", "rep02_s_{}eV_001of001"),
        ("s_{}eV_soc9", "s_{}eV_soc10"),
        ("s_{}eV_cycle_1", "s_{}eV_cycle_2"),
        ("s_3.8V_{}eV", "s_4.2V_{}eV"),
        ("1/s_{}eV", "2/s_{}eV"),
        ("1{0}_s_{0}eV", "2{0}_s_{0}eV"),
    ],
)
def test_states_lie_along_time(tmp_path, names):
    source = scans(tmp_path, {names[0]: 10, names[1]: 20}) / "**" / "*.tif"
    ds = open_dataset(source)
    assert ds.signal.dims == ("time", "energy", "y", "x") and ds.signal.chunks
    assert levels(ds.signal) == [[10] * 3, [20] * 3]
    assert levels(open_dataset(source, one_stack=True).signal) == [15] * 3


@pytest.mark.parametrize("give_flats", [False, True])
def test_states_are_in_order_of_date_and_have_their_own_flats(tmp_path, give_flats):
    for state, start, beam, jitter in [("ocv", 0, 1000, 0), ("charged", 600, 2000, 0.03)]:
        for k, energy in enumerate(ENERGIES):
            xrm(tmp_path / f"fov1_{state}_{k}", 100, energy + jitter, (5, 5 + jitter), start + k)
            xrm(tmp_path / f"ref_{state}_{k}", beam, energy, (900, 5), start + 500 + k)
    ds = pickle.loads(pickle.dumps(open_dataset(tmp_path, flat=tmp_path / "ref*" if give_flats else None)))
    assert ds.time.values.tolist() == [0, 600] and not ds.attrs
    assert ds.stack_name.values.tolist() == ["fov1_ocv", "fov1_charged"]
    hyperspec.save(ds.hs.absorbance(), tmp_path / "out.zarr")
    assert_allclose(levels(open_dataset(tmp_path / "out.zarr").signal), np.log10([[10] * 3, [20] * 3]), 1e-6)


def test_dates_tell_repeats_from_later_passes(tmp_path):
    for k, energy in enumerate(ENERGIES):
        for n in (0, 1):
            xrm(tmp_path / f"turns_{n}_{energy}eV", 10 + 10 * n, energy, seconds=2 * k + n)
            xrm(tmp_path / f"passes_{energy}eV_{n}", 10 + 10 * n, energy, seconds=k + 60 * n)
    assert levels(open_dataset(tmp_path / "turns*").signal) == [15] * 3
    assert levels(open_dataset(tmp_path / "passes*").signal) == [[10] * 3, [20] * 3]


def test_passes_within_one_file(tmp_path):
    tif(tmp_path / "s", [1, 2, 3, 4, 5, 6])
    assert levels(open_dataset(tmp_path, energies=ENERGIES * 2).signal) == [[1, 2, 3], [4, 5, 6]]
    with pytest.warns(HyperspecWarning, match="stops after 1 of 5"):
        assert levels(open_dataset(tmp_path, energies=[500, 501, 502, 503, 504, 500]).signal)[0] == 1
    with pytest.warns(HyperspecWarning, match="comes back"):
        assert levels(open_dataset(tmp_path, energies=ENERGIES + ENERGIES[::-1]).signal) == [3.5] * 3


def test_one_energy_list_serves_several_stacks(tmp_path):
    for name, values in {"a": [1, 2, 3], "b": [4, 5, 6], "a_flat": [7, 8, 9], "b_flat": [17, 18, 19]}.items():
        tif(tmp_path / "pages" / name, values)
        for k, value in enumerate(values):
            tif(tmp_path / "frames" / f"{name}_{k}", value)
    for folder in ("pages", "frames"):
        ds = open_dataset(tmp_path / folder, energies=ENERGIES[::-1])
        assert levels(ds.signal) == [[3, 2, 1], [6, 5, 4]]
        assert levels(ds.flat) == [[9, 8, 7], [19, 18, 17]]


def test_parts_of_a_scan_join_and_states_on_other_energies_do_not(tmp_path):
    for name in ("pre_8300eV", "pre_8310eV", "edge_8330eV", "edge_8330.2eV", "edge_8330.4eV"):
        tif(tmp_path / "parts" / name, 1)
    assert open_dataset(tmp_path / "parts").signal.shape == (5, 4, 5)
    for name in ("soc1_8300eV", "soc1_8310eV", "soc2_8305eV", "soc2_8315eV"):
        tif(tmp_path / "states" / name, 1)
    assert list(open_datatree(tmp_path / "states")) == ["soc1", "soc2"]


def test_tiles_are_regions_and_jitter_is_not(tmp_path):
    for energy in ENERGIES:
        for k, (x, value) in enumerate([(0, 10), (0.1, 20), (6, 50), (6.1, 70)]):
            xrm(tmp_path / f"s_{energy}eV_{k}", value, energy, (100, x))
        xrm(tmp_path / f"ref_{energy}eV", 100, energy, (energy, 0))
    with pytest.raises(HyperspecError, match=r"2 regions.*region="):
        open_dataset(tmp_path)
    tiles = list(open_datatree(tmp_path).children.values())
    assert [levels(tile.signal) for tile in tiles] == [[15] * 3, [60] * 3]
    assert [levels(tile.flat) for tile in tiles] == [[100] * 3] * 2
    assert levels(open_dataset(tmp_path, region=1).signal) == [60] * 3


def test_a_stage_that_creeps_is_one_field_and_a_move_between_repeats_warns(tmp_path):
    for k, energy in enumerate(ENERGIES):
        xrm(tmp_path / f"s_{energy}eV_0", 10, energy, (0, 1.5 * k))
    assert open_dataset(tmp_path).signal.shape == (3, 4, 4)
    xrm(tmp_path / "s_8330eV_1", 10, 8330, (0, 1.5))
    with pytest.warns(HyperspecWarning, match=r"moved by 1\.5 µm"):
        open_dataset(tmp_path)


def test_fields_by_name_each_with_its_flats(tmp_path):
    scans(tmp_path, {"fov1_{}eV": 1, "fov2_{}eV": 2, "fov1_ref_{}eV": 10, "fov2_ref_{}eV": 20})
    ds = open_dataset(tmp_path, region="fov2")
    assert (levels(ds.signal), levels(ds.flat)) == ([2] * 3, [20] * 3)


def test_real_aps_folder(data):
    folder = data / "txm/xanespy/txm-data-aps"
    tree = open_datatree(folder)
    assert list(tree) == ["fov03_xanesocv", "fov03_xanessoc02", "fov07_xanesocv"]
    for region, energy in zip(tree, (8353, 8250, 8353), strict=True):
        for name, stem in (("signal", region), ("flat", "ref_xanesocv")):
            with olefile.OleFileIO(str(folder / f"{stem}_{energy}_0eV.xrm")) as file:
                stored = np.frombuffer(file.openstream("ImageData1/Image1").read(), "<u2")
            assert_array_equal(tree[region][name].values.ravel(), stored)


@pytest.mark.parametrize(
    "energies",
    [
        {"8330_0eV": 8330, "8330_5eV": 8330.5, "8331eV": 8331},
        {"8330,50eV": 8330.5, "8330,75eV": 8330.75},
        {"708_00_eV": 708, "708_75_eV": 708.75},
        {"8_330keV": 8330, "8_345keV": 8345},
        {"001_530eV": 530, "002_531eV": 531},
        {"300_710eV": 710, "300_711eV": 711},
        {"1_55eV": 55, "2_56eV": 56},
        {"100_8.33keV": 8330, "101_8.34keV": 8340},
    ],
    ids=str,
)
def test_decimal_marks_in_names(tmp_path, energies):
    for k, name in enumerate(energies):
        tif(tmp_path / f"fov03_{name}", k)
    ds = open_dataset(tmp_path)
    assert ds.energy.values.tolist() == list(energies.values())
    assert levels(ds.signal) == list(range(len(energies)))


def test_a_name_with_two_readings_warns(tmp_path):
    for name in ("s_8330_50eV", "s_8331_50eV"):
        tif(tmp_path / name, 1)
    with pytest.warns(HyperspecWarning, match="could also mean 50 eV"):
        assert open_dataset(tmp_path).energy.values.tolist() == [8330.5, 8331.5]


@pytest.mark.parametrize("pattern", ["Ni_8333eV_{k}", "s_{k}_step{half}eV"])
def test_frames_are_not_averaged_by_an_implausible_name(tmp_path, pattern):
    for k in range(6):
        tif(tmp_path / pattern.format(k=k, half=k // 3), k)
    with pytest.warns(HyperspecWarning, match="kept apart"):
        assert levels(open_dataset(tmp_path).signal) == list(range(6))
    assert levels(open_dataset(tmp_path, energies=500 + np.arange(6)).signal) == list(range(6))
