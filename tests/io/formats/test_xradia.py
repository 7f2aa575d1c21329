import pickle

import numpy as np
import olefile
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hyperspec import HyperspecError, open_dataset
from hyperspec.errors import HyperspecWarning
from tests.io.formats.damage import count_that_open
from tests.xradia_files import floats, integer, write_xradia


def images(count, shape=(48, 50), dtype="uint16", seed=0):
    return np.random.default_rng(seed).integers(1, 60000, (count, *shape)).astype(dtype)


def level(value):
    return np.full((4, 6), value, "uint16")


@pytest.mark.parametrize("stride", [1, 10])
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
@pytest.mark.parametrize("shape", [(3, 5), (48, 50)])
def test_scan_is_lazy_sorted_and_labelled(tmp_path, stride, dtype, shape):
    stored = images(3, shape, dtype)
    path = write_xradia(tmp_path / "a.txrm", stored, [530.2, 529.1, 531], [1, 2, 3], stride=stride)
    ds = pickle.loads(pickle.dumps(open_dataset(path)))
    assert ds.signal.chunks and ds.signal.dtype == dtype and ds.signal.dims == ("energy", "y", "x")
    assert_array_equal(ds.signal, stored[[1, 0, 2]])
    assert_array_equal(ds.signal[1:, 1:3, 2:], stored[[0, 2], 1:3, 2:])
    assert ds.energy.values.tolist() == [529.1, 530.2, 531]
    assert ds.exposure.values.tolist() == [2, 1, 3]
    assert_allclose(ds.x, 0.025 * np.arange(shape[1]))
    assert "current" not in ds.coords
    assert all({"units", "long_name"} <= set(v.attrs) for v in ds.variables.values())


def test_more_than_a_hundred_images(tmp_path):
    stored = images(102, (2, 3))
    path = write_xradia(tmp_path / "a.txrm", stored, 500 + np.arange(102))
    assert_array_equal(open_dataset(path).signal, stored)


def test_energies_in_kev_give_one_warning_for_a_folder(tmp_path):
    for name, energy in {"a": 8.33, "b": 8.335, "ref_a": 8.33, "ref_b": 8.335}.items():
        write_xradia(tmp_path / f"{name}.xrm", images(1), energy)
    with pytest.warns(HyperspecWarning, match="taken as keV") as caught:
        guessed = open_dataset(tmp_path)
    assert len(caught) == 1
    for ds in (guessed, open_dataset(tmp_path, axis_units="keV")):
        assert ds.energy.values.tolist() == [8330, 8335]
        assert ds.flat.sizes["energy"] == 2


def test_motors_are_found_by_name(tmp_path):
    motors = {"Sample X": [1, 1], "machine_current": [250, 249], "energyenc": [520.5, 521.5]}
    ds = open_dataset(write_xradia(tmp_path / "a.txrm", images(2), 0, motors=motors))
    assert ds.energy.values.tolist() == [520.5, 521.5]
    assert ds.current.values.tolist() == [250, 249]


def test_stored_energy_beats_the_rounded_name(tmp_path):
    assert open_dataset(write_xradia(tmp_path / "a_530eV.xrm", images(1), 530.25)).energy == 530.25
    assert open_dataset(write_xradia(tmp_path / "b_530eV.xrm", images(1), 0)).energy == 530


def test_without_metadata(tmp_path):
    absent = {"ImageInfo/PixelSize": None, "ImageInfo/NoOfImages": None}
    ds = open_dataset(write_xradia(tmp_path / "renamed.bin", images(2), extra=absent))
    assert ds.signal.sizes == {"channel": 2, "y": 48, "x": 50}
    assert ds.x.units == "pixel"


def test_tilt_series_is_not_averaged(tmp_path):
    stored = images(3)
    ds = open_dataset(write_xradia(tmp_path / "a.txrm", stored, [9200, 9200.1, 9200], angle=[10, 0, -10]))
    assert ds.angle.values.tolist() == [-10, 0, 10]
    assert_array_equal(ds.signal.squeeze("energy"), stored[::-1])
    with pytest.raises(HyperspecError, match="not at every pair"):
        open_dataset(write_xradia(tmp_path / "b.txrm", stored, [500, 510, 520], angle=[10, 0, -10]))


@pytest.mark.parametrize("flat_jitter", [0, 0.03])
def test_repeats_of_unequal_dose_give_the_true_transmission(tmp_path, flat_jitter):
    dark, beam = 100, 8
    for energy, transmission in [(520, 0.5), (530, 0.25)]:
        for k, (exposure, current) in enumerate([(1, 200), (4, 100)]):
            counts = level(dark + beam * transmission * exposure * current)
            motors = {"machine_current": [current]}
            write_xradia(tmp_path / f"s_{energy}_{k}.xrm", counts, energy, exposure, motors=motors)
        for k, (exposure, current) in enumerate([(2, 250), (3, 50)]):
            counts, motors = level(dark + beam * exposure * current), {"machine_current": [current]}
            at = energy + k * flat_jitter
            write_xradia(tmp_path / f"ref_{energy}_{k}.xrm", counts, at, exposure, motors=motors)
    write_xradia(tmp_path / "dark.xrm", level(dark))
    ds = open_dataset(tmp_path)
    assert ds.signal.dtype == ds.flat.dtype == np.float32
    assert_allclose(ds.hs.absorbance().signal.mean(["y", "x"]), -np.log10([0.5, 0.25]), rtol=1e-5)


def test_embedded_flats(tmp_path):
    for energy in (510, 500):
        flat = {
            "ReferenceData/Image": level(energy).astype("<f4").tobytes(),
            "ReferenceData/DataType": integer(10),
            "ReferenceData/ExpTime": floats(2),
        }
        path = write_xradia(tmp_path / f"{energy}.xrm", level(1), energy, 1, extra=flat)
    assert open_dataset(path).flat.dims == ("y", "x")
    ds = open_dataset(tmp_path)
    assert ds.flat[:, 0, 0].values.tolist() == [500, 510]
    assert ds.flat_exposure.values.tolist() == [2, 2]
    replaced = open_dataset(tmp_path, flat=write_xradia(tmp_path / "ref.bin", level(9)))
    assert (replaced.flat == 9).all() and "flat_exposure" not in replaced.coords


def test_flats_are_paired_by_energy(tmp_path):
    scan = write_xradia(tmp_path / "a.txrm", [level(1)] * 2, [500, 510], 1)
    flats = write_xradia(tmp_path / "b.txrm", [level(3), level(4), level(5)], [510.04, 505, 499.7], [1, 2, 3])
    with pytest.raises(HyperspecError, match=r"no flat for 1 of 2 energies: 500 eV.*energy_tolerance"):
        open_dataset(scan, flat=flats)
    ds = open_dataset(scan, flat=flats, energy_tolerance=6)
    assert ds.flat[:, 0, 0].values.tolist() == [5, 3]
    assert ds.flat_exposure.values.tolist() == [3, 1]
    with pytest.raises(HyperspecError, match="48 x 50 pixels, but the sample's are 4 x 6"):
        open_dataset(scan, flat=write_xradia(tmp_path / "c.xrm", images(1)))
    with pytest.warns(HyperspecWarning, match="another exposure"):
        open_dataset(scan, dark=write_xradia(tmp_path / "d.xrm", level(1), exposure=5))


def test_folder_that_lacks_a_flat(tmp_path):
    for name in ("s_500eV", "s_510eV", "ref_500eV"):
        write_xradia(tmp_path / f"{name}.xrm", level(1))
    with pytest.raises(HyperspecError, match=r"no flat .* 510 eV"):
        open_dataset(tmp_path)


def test_a_cut_file_is_refused_when_opened(tmp_path):
    path = write_xradia(tmp_path / "a.txrm", images(2, (32, 64)), [500, 510])
    whole = path.read_bytes()
    for size in [*range(0, len(whole), 97), len(whole) - 1]:
        path.write_bytes(whole[:size])
        with pytest.raises(HyperspecError):
            open_dataset(path)


@pytest.mark.filterwarnings("ignore::hyperspec.errors.HyperspecWarning")
def test_a_corrupt_file_gives_data_or_our_error(tmp_path):
    motors = {"machine_current": [250, 249]}
    path = write_xradia(tmp_path / "a.txrm", images(2), [500, 510], 1, 0, motors)
    assert 0 < count_that_open(path, 400, 6, spared_at_end=10240) < 400


def stream(path, name="ImageData1/Image1"):
    with olefile.OleFileIO(str(path)) as ole:
        return np.frombuffer(ole.openstream(name).read(), "<u2")


def test_real_ssrl_folder(data):
    folder = data / "txm/xanespy/txm-data-ssrl"
    with pytest.raises(HyperspecError, match=r"(?s)rep02_000072.*rep02_000182.*input.skip_bad=true"):
        open_dataset(folder)
    ds = open_dataset(folder, skip_bad=True)
    assert len(ds.attrs["skipped_files"]) == 2
    assert ds.energy.values.tolist() == [8324, 8354]
    assert (ds.exposure == 0.5).all() and (ds.flat_exposure == 0.3).all()
    for name, pattern in [("signal", "rep01_2016*8354*"), ("flat", "rep01*ref*8354*")]:
        expected = np.mean([stream(path) for path in folder.glob(pattern)], axis=0)
        assert_allclose(ds[name][1].values.ravel(), expected, rtol=1e-6)


def test_real_single_files(data):
    path = data / "txm/dxchange/test_chip00.xrm"
    assert_array_equal(open_dataset(path).flat.values.ravel(), stream(path, "ReferenceData/Image"))
    path = data / "txm/dxchange/txrm_test_chip_tomo.txrm"
    tilts = open_dataset(path)
    assert_allclose(tilts.angle, np.arange(-45, 46, 15), atol=0.05)
    assert_array_equal(tilts.signal[6].values.ravel(), stream(path, "ImageData1/Image7"))
    path = data / "txm/xanespy/mosaic_4x4_bin8.xrm"
    assert_array_equal(open_dataset(path).signal.values.ravel(), stream(path))
