import pickle

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import hyperspec
from hyperspec import HyperspecError, open_dataset
from tests.io.formats.damage import count_that_open

STACK = np.random.default_rng(0).integers(1, 60000, (5, 20, 18)).astype("uint16")
LAYOUTS = [
    {},
    {"compression": "zlib"},
    {"bigtiff": True, "byteorder": ">"},
    {"tile": (16, 16)},
    {"imagej": True},
    {"imagej": True, "truncate": True},
    {"truncate": True},
]


def write(path, pixels, **options):
    tifffile.imwrite(path, pixels, **options)
    return path


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_pages(tmp_path, layout):
    ds = pickle.loads(pickle.dumps(open_dataset(write(tmp_path / "a_530eV.tif", STACK, **layout))))
    assert ds.signal.dims == ("channel", "y", "x") and ds.signal.chunks
    assert_array_equal(ds.signal, STACK)


def test_three_frames_that_tifffile_stores_as_planes(tmp_path):
    path = write(tmp_path / "a.tif", STACK[:3], photometric="rgb", planarconfig="separate")
    assert_array_equal(open_dataset(path).signal, STACK[:3])


def test_energy_list_in_kev_and_flats_in_file_order(tmp_path):
    (tmp_path / "list.txt").write_text("8.34\n8.33\n8.32\n8.31\n8.30\n")
    scan, flat = write(tmp_path / "a.tif", STACK), write(tmp_path / "a_flat.tif", STACK + 1)
    for source, options in [(scan, {"flat": flat}), (tmp_path / "*.tif", {})]:
        ds = open_dataset(source, energies=tmp_path / "list.txt", **options)
        assert ds.energy.values.tolist() == [8300, 8310, 8320, 8330, 8340]
        assert_array_equal(ds.signal, STACK[::-1])
        assert_array_equal(ds.flat, STACK[::-1] + 1)


def test_one_flat_and_repeated_darks(tmp_path):
    ds = open_dataset(
        write(tmp_path / "a.tif", STACK),
        energies=[500, 501, 502, 503, 504],
        flat=write(tmp_path / "b.tif", STACK[0]),
        dark=write(tmp_path / "c.tif", STACK[:2]),
    )
    assert_array_equal(ds.flat, STACK[0])
    assert_allclose(ds.dark, STACK[:2].mean(axis=0))


def test_folder_with_energies_in_names(tmp_path):
    for k, name in enumerate(["s_999.5eV", "s_1.0005keV", "ref_999p5eV", "flat_1000.5_eV", "s2_999.5eV"]):
        write(tmp_path / f"{name}.tif", STACK[k])
    ds = open_dataset(tmp_path)
    assert ds.energy.values.tolist() == [999.5, 1000.5]
    assert_allclose(ds.signal, [STACK[[0, 4]].mean(axis=0), STACK[1]])
    assert_array_equal(ds.flat, STACK[2:4])


def test_imagej_pixel_size(tmp_path):
    path = write(tmp_path / "a.tif", STACK, imagej=True, resolution=(40, 40), metadata={"unit": "um"})
    assert_allclose(open_dataset(path).x, 0.025 * np.arange(18))


def test_mistakes(tmp_path):
    path = write(tmp_path / "a.tif", STACK)
    with pytest.raises(HyperspecError, match="2 energies for 5 frames"):
        open_dataset(path, energies=[500, 501])
    with pytest.raises(HyperspecError, match="2 flats have no energies"):
        open_dataset(path, flat=write(tmp_path / "b.tif", STACK[:2]))
    with pytest.raises(HyperspecError, match="one size"):
        open_dataset([path, write(tmp_path / "c.tif", STACK[0, :5])])
    with pytest.raises(HyperspecError, match="colour"):
        open_dataset(write(tmp_path / "d.tif", np.zeros((8, 8, 3), "uint8")))


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_a_cut_file_is_refused_unless_every_frame_is_whole(tmp_path, layout):
    path = write(tmp_path / "a.tif", STACK, **layout)
    whole = path.read_bytes()
    for size in range(0, len(whole), 53):
        path.write_bytes(whole[:size])
        try:
            ds = open_dataset(path)
        except HyperspecError:
            continue
        assert_array_equal(ds.signal, STACK)


@pytest.mark.parametrize("layout", LAYOUTS[:2], ids=str)
def test_a_corrupt_file_gives_data_or_our_error(tmp_path, layout):
    path = write(tmp_path / "a.tif", STACK[:, :3, :6], **layout)
    assert 0 < count_that_open(path, 200, 2) < 200


def test_energy_tolerance_reaches_flats_in_the_samples_folder(tmp_path):
    for name, value in {"a_700.0eV": 10, "a_710.0eV": 10, "ref_702.0eV": 20, "ref_712.0eV": 40}.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", np.full((4, 5), value, np.uint16))
    with pytest.raises(HyperspecError, match="energy_tolerance"):
        hyperspec.open_dataset(tmp_path, energy_tolerance=1)
    assert hyperspec.open_dataset(tmp_path, energy_tolerance=3).flat.values[:, 0, 0].tolist() == [20, 40]
