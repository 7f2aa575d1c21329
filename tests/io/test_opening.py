import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.io.sources import list_files


@pytest.fixture
def spectrum(tmp_path):
    path = tmp_path / "scan [1].txt"
    path.write_text("3 30\n2 20\n1 10\n")
    return path


def test_file_folder_glob_and_list_give_the_same_ascending_spectrum(spectrum):
    folder = spectrum.parent
    (folder / ".hidden.txt").write_text("1 1\n")
    (folder / "notes.md").write_text("Nothing to see.\n")
    for source in (spectrum, str(spectrum), folder, str(folder / "scan*"), [spectrum]):
        ds = hyperspec.open_dataset(source)
        assert ds.channel.values.tolist() == [1, 2, 3]
        assert ds.signal.values.tolist() == [10, 20, 30]
        assert ds.encoding["files"] == [str(spectrum)]


def test_folders_are_in_natural_order(tmp_path):
    for name in ("f10", "f2", "F1"):
        (tmp_path / name).touch()
    assert [path.name for path in list_files(tmp_path)] == ["F1", "f2", "f10"]


def test_a_damaged_lookalike_is_reported(spectrum):
    spectrum.with_name("other.txt").touch()
    with pytest.warns(HyperspecWarning, match="other.txt"):
        hyperspec.open_dataset(spectrum.parent)


@pytest.mark.parametrize("axis", ["raman_shift", "delay"])
def test_axis_names_the_dimension(spectrum, axis):
    assert hyperspec.spectral_dim(hyperspec.open_dataset(spectrum, axis=axis)) == axis


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"colum": 1}, "Did you mean 'column'"),
        ({"flats": "x"}, "Did you mean 'flat'"),
        ({"format": "txt"}, "Did you mean 'text'"),
        ({"format": "stxm"}, "holds no stxm data"),
        ({"format": "zarr"}, "not a Zarr store"),
    ],
)
def test_bad_options(spectrum, options, message):
    with pytest.raises(HyperspecError, match=message):
        hyperspec.open_dataset(spectrum, **options)


def test_bad_sources(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "foreign").write_bytes(bytes(range(256)))
    (tmp_path / "folder").mkdir()
    (tmp_path / "hollow.zarr").mkdir()
    for name, message in {
        "absent": "does not exist",
        "empty": "is empty",
        "foreign": "no format",
        "folder": "holds no files",
        "*.tif": "No file matches",
        "hollow.zarr": "Zarr store",
    }.items():
        with pytest.raises(HyperspecError, match=message):
            hyperspec.open_dataset(tmp_path / name)
    for source in ([], None, ""):
        with pytest.raises(HyperspecError):
            hyperspec.open_dataset(source)


def test_flats_of_any_format_are_attached_and_count_as_input(tmp_path):
    frames = xr.DataArray(np.ones((2, 3, 4)), {"energy": [500.0, 501.0]}, ("energy", "y", "x"))
    hyperspec.save(frames, tmp_path / "scan.zarr")
    hyperspec.save(frames * 10, tmp_path / "flat.nc")
    ds = hyperspec.open_dataset(tmp_path / "scan.zarr", flat=tmp_path / "flat.nc")
    np.testing.assert_allclose(ds.hs.absorbance().signal, 1, rtol=1e-6)
    with pytest.raises(HyperspecError, match="the input"):
        hyperspec.save(ds, tmp_path / "flat.nc", overwrite=True)


def test_opening_a_store_imports_no_other_reader(tmp_path):
    hyperspec.save(xr.DataArray([1.0, 2.0], dims="energy"), tmp_path / "a.zarr")
    code = (
        "import sys, hyperspec; hyperspec.open_dataset('a.zarr');"
        "assert not {*hyperspec.io.registry.READERS.values(), 'h5py', 'tifffile'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
