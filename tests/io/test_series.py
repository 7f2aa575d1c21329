"""Series of files, regions, archives and added readers."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import tarfile
import zipfile

import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.io import archives, registry
from hyperspec.io.assembly.grid import on_grid
from tests.io.text.text_files import write

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")


def spectra(folder, names):
    folder.mkdir(exist_ok=True)
    return [write(folder / name, f"3 {n}\n2 {n}\n1 -1\n") for n, name in enumerate(names)]


@pytest.mark.parametrize("count", [3, 150])
def test_folder_and_glob_are_in_natural_order_and_a_list_in_its_own(tmp_path, count):
    names = [f"scan_{5 * number}.txt" for number in range(count)]
    paths = spectra(tmp_path, names)
    for source in (tmp_path, tmp_path / "scan*"):
        ds = hyperspec.open_dataset(source)
        assert ds.spectrum.values.tolist() == names
        assert ds.number.values.tolist() == list(range(0, 5 * count, 5))
        assert ds.signal.values.tolist() == [[-1, n, n] for n in range(count)]
    assert hyperspec.open_dataset(paths[::-1]).spectrum.values.tolist() == names[::-1]


@pytest.mark.parametrize(
    ("names", "coordinate", "values"),
    [
        (["LFP2_30s.xy", "LFP2_45min.xy"], "time", [30, 2700]),
        (["a_2024-02-29_23-59-30.xy", "a_2024-03-01_00-00-10.xy"], "time", [0, 40]),
        (["T_-12.5C.xy", "T_3C.xy"], "number", [-12.5, 3]),
        (["run-1.xy", "run-2.xy"], "number", [1, 2]),
        (["1_3.2V.xy", "2_3.75V.xy"], "number_2", [3.2, 3.75]),
        (["cell.001.xy", "cell.006.xy"], "number", [1, 6]),
    ],
)
def test_numbers_and_times_in_names(tmp_path, names, coordinate, values):
    assert hyperspec.open_dataset(spectra(tmp_path, names))[coordinate].values.tolist() == values


def test_equal_names_in_different_folders_survive_saving(tmp_path):
    ds = hyperspec.open_dataset([*spectra(tmp_path / "a", ["s.xy"]), *spectra(tmp_path / "b", ["s.xy"])])
    for name in ("out.zarr", "out.nc"):
        hyperspec.save(ds, tmp_path / name)
        assert hyperspec.open_dataset(tmp_path / name).spectrum.values.tolist() == ["a/s.xy", "b/s.xy"]


def test_differing_axes(tmp_path):
    write(tmp_path / "1.xy", "0 0\n1 10\n2 20\n3 30\n")
    write(tmp_path / "2.xy", "3.5 7\n0.5 1\n")
    with pytest.raises(HyperspecError, match=r"2\.xy .* resample=True"):
        hyperspec.open_dataset(tmp_path)
    ds = hyperspec.open_dataset(tmp_path, resample=True)
    assert (ds.channel.values.tolist(), ds.signal.values.tolist()) == ([1, 2, 3], [[10, 20, 30], [2, 4, 6]])
    write(tmp_path / "3.xy", "Wavelength,I\n0,1\n3,1\n")
    with pytest.raises(HyperspecError, match="over wavelength"):
        hyperspec.open_dataset(tmp_path, resample=True)


@pytest.mark.parametrize(
    "content", [b"", b"3 1\n2 1\n", b"3 1\n2 x\n1 1\n", bytes(range(256)), b"\x1f\x8b\x08cut"]
)
def test_a_bad_file_is_named_or_skipped_and_recorded(tmp_path, content):
    spectra(tmp_path, ["s1.txt", "s3.txt"])
    (tmp_path / "s2.txt").write_bytes(content)
    with pytest.raises(HyperspecError, match=r"s2\.txt.*skip_bad=True"):
        hyperspec.open_dataset(tmp_path)
    with pytest.warns(HyperspecWarning, match="s2.txt"):
        ds = hyperspec.open_dataset(tmp_path, skip_bad=True)
    assert (ds.number.values.tolist(), ds.skipped_files) == ([1, 3], ["s2.txt"])
    assert "s2.txt" in ds.skipped_reasons[0]


def test_one_file_of_an_earlier_format_does_not_hide_the_series(tmp_path):
    spectra(tmp_path, ["s1.xy", "s2.xy"])
    write(tmp_path / "i0.xsp", "700 5\n701 6\n")
    with pytest.warns(HyperspecWarning, match="i0.xsp"):
        assert hyperspec.open_dataset(tmp_path).number.values.tolist() == [1, 2]


def test_a_log_beside_the_spectra_is_left_out(tmp_path):
    spectra(tmp_path, ["s1.xy", "s2.xy", "s3.xy", "s4.txt"])
    write(tmp_path / "log.csv", "0,3.1\n60,3.2\n")
    with pytest.warns(HyperspecWarning, match="log.csv"):
        assert hyperspec.open_dataset(tmp_path).number.values.tolist() == [1, 2, 3, 4]


class Toy:
    @staticmethod
    def sniff(path, head):
        return head.startswith(b"TOY")

    @staticmethod
    def read_regions(path, *, gain=1):
        level = float(path.read_text()[3:])
        signal = xr.DataArray([level * gain, 0], {"binding_energy": [2.0, 1.0]}, attrs={"units": "counts"})
        ds = xr.Dataset({"signal": signal}, attrs={"dwell": level, "anode": "Al"})
        return {"C 1s": ds, "Fe 2p3/2": ds.assign(signal=-signal)}


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    hyperspec.register_reader("toy", Toy)
    return write(tmp_path / "a1.toy", "TOY 5")


def test_regions(toy):
    with pytest.raises(HyperspecError, match=r"0: 'C 1s', 1: 'Fe 2p3/2'.*region="):
        hyperspec.open_dataset(toy)
    for region in (1, -1, "Fe 2p3/2", "fe 2p3_2"):
        assert hyperspec.open_dataset(toy, region=region, gain=2).signal.values.tolist() == [0, -10]
    for region in (2, "O 1s", True):
        with pytest.raises(HyperspecError, match="no region"):
            hyperspec.open_dataset(toy, region=region)
    tree = hyperspec.open_datatree(toy)
    assert {name: float(node.signal[1]) for name, node in tree.children.items()} == {
        "C 1s": 5,
        "Fe 2p3_2": -5,
    }


def test_series_of_regions_keep_what_differs(toy):
    write(toy.with_name("a2.toy"), "TOY 7")
    ds = hyperspec.open_dataset(toy.parent, region="C 1s")
    assert (ds.signal[:, 1].values.tolist(), ds.dwell.values.tolist()) == ([5, 7], [5, 7])
    assert ds.attrs == {"anode": "Al"}
    assert hyperspec.open_datatree(toy.parent)["C 1s"].to_dataset().identical(ds)


def test_xarray_engine(toy):
    ds = xr.open_dataset(toy, engine="hyperspec", region=0, chunks={})
    assert (ds.signal.chunks, ds.signal.values.tolist()) == (((2,),), [0, 5])
    assert list(xr.open_datatree(toy, engine="hyperspec").children) == ["C 1s", "Fe 2p3_2"]


def test_bad_registrations(toy):
    for name, reader in (("text", Toy), ("", Toy), ("other", object())):
        with pytest.raises(HyperspecError):
            hyperspec.register_reader(name, reader)


def test_entry_points_add_readers_and_a_broken_one_warns(tmp_path):
    (info := tmp_path / "plug-1.dist-info").mkdir()
    write(info / "METADATA", "Name: plug\nVersion: 1\n")
    write(info / "entry_points.txt", "[hyperspec.readers]\nplug = plug\nbroken = no_such_module\n")
    write(
        tmp_path / "plug.py",
        "import xarray\nsniff = lambda path, head: head == b'PLUG'\n"
        "read_regions = lambda path: {'a': xarray.Dataset({'signal': ('q', [42])})}\n",
    )
    write(tmp_path / "a.bin", "PLUG")
    code = "import hyperspec; print(hyperspec.open_dataset('a.bin').signal.item())"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, "'broken'" in done.stderr) == ("42\n", True)


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda b: zipped({"a.txt": b}),
}


@pytest.mark.parametrize("suffix", PACKERS)
def test_compressed_files(tmp_path, suffix):
    path, pack = tmp_path / f"a.txt.{suffix.upper()}", PACKERS[suffix]
    path.write_bytes(pack(b"1 5\n2 6\n"))
    ds = hyperspec.open_dataset(path)
    assert (ds.signal.values.tolist(), ds.encoding["files"]) == ([5, 6], [str(path)])
    for content, message in (
        (pack(b"1 5\n2 6\n")[:-6], "Cannot unpack"),
        (pack(b"1 5\n2 x\n3 7\n"), "line 2"),
    ):
        path.write_bytes(content)
        with pytest.raises(HyperspecError, match=message) as error:
            hyperspec.open_dataset(path)
        assert str(path) in str(error.value)


def test_archives_and_compressed_files_are_series(tmp_path):
    members = {"run/s10.xy": "1 3\n2 3\n", "../../s2.xy": "1 2\n2 2\n", "__MACOSX/run/._s10.xy": "\0"}
    (tmp_path / "a.zip").write_bytes(zipped(members))
    assert sorted(hyperspec.open_dataset(tmp_path / "a.zip").spectrum.values) == ["s10.xy", "s2.xy"]
    first, second = spectra(tmp_path / "run", ["s1.xy", "s2.xy"])
    with tarfile.open(tmp_path / "a.tgz", "w:gz") as tar:
        tar.add(first.parent, "run")
    second.with_suffix(".xy.gz").write_bytes(gzip.compress(second.read_bytes()))
    second.unlink()
    assert hyperspec.open_dataset(first.parent).identical(hyperspec.open_dataset(tmp_path / "a.tgz"))


def test_a_stack_in_an_archive_outlives_its_temporary_files(tmp_path):
    hyperspec.save(xr.DataArray([1.0, 2.0], dims="energy"), tmp_path / "a.nc")
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress((tmp_path / "a.nc").read_bytes()))
    assert hyperspec.open_dataset(tmp_path / "a.nc.gz").signal.values.tolist() == [1, 2]


def test_archive_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "FREE_BYTES", 2**16)
    monkeypatch.setattr(archives, "MAX_MEMBERS", 5)
    nested = b"1 5\n2 6\n"
    for level in range(4):
        nested = zipped({f"{level}.zip": nested})
    cases = [(f"a.{suffix}", pack(b"0" * 2**22), "expands past") for suffix, pack in PACKERS.items()]
    cases += [("a.zip", nested, "nested"), ("a.zip", zipped(dict.fromkeys("abcdef", "1 2")), "more than 5")]
    for name, content, message in cases:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(HyperspecError, match=message):
            hyperspec.open_dataset(tmp_path / name)


def test_grid_merges_jitter_but_not_distinct_points():
    def placed(y, x):
        return on_grid(xr.Dataset({"signal": (("spectrum", "q"), np.arange(len(y))[:, None])}), y=y, x=x)

    y, x = np.indices((4, 5)).reshape(2, -1) + np.random.default_rng(0).uniform(-0.02, 0.02, (2, 20))
    ds = placed(y, x)
    assert ds.signal[..., 0].values.tolist() == np.arange(20).reshape(4, 5).tolist()
    np.testing.assert_allclose(ds.x, range(5), atol=0.02)
    assert placed([0] * 4, [0, 1, 100, 101]).x.values.tolist() == [0, 1, 100, 101]
    for y, x in (([0, 1, 2], [0, 1, 2]), ([0, 0, 0], [0, 1, 0])):
        assert (placed(y, x).x.dims, placed(y, x).x.values.tolist()) == (("spectrum",), x)
