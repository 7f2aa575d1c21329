"""HDF5, aXis2000 and MRC stacks, written here from the descriptions of their formats."""

import pickle
import struct
import warnings

import h5py
import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning, open_dataset
from tests.io.formats.test_stxm import HEADER

ROUNDS = 25
ENERGY = np.array([529.1, 530.3, 531.0, 540.0])
ABSORBANCE = np.random.default_rng(0).uniform(0.1, 1, (4, 3, 5))
TRANSMISSION = 10**-ABSORBANCE
BEAM = np.random.default_rng(1).uniform(900, 1100, (4, 3, 5))
COUNTS = (TRANSMISSION * BEAM).astype("u2")
EXPOSURE, CURRENT = np.array([1, 2, 2, 3.0]), np.array([250, 240, 230, 220.0])


def write(path, datasets, attrs=(), **storage):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file.create_dataset(name, data=values, **(storage if np.ndim(values) == 3 else {}))
        for name, values in dict(attrs).items():
            file[name].attrs.update(values)
    return path


def mistral_raw(path, order=slice(None), **changes):
    datasets = {
        "sample/data": TRANSMISSION * BEAM * (EXPOSURE * CURRENT)[:, None, None],
        "sample/ExpTimes": EXPOSURE,
        "sample/current": CURRENT,
        "sample/x_pixel_size": np.full(4, 0.01, "f4"),
        "sample/y_pixel_size": np.full(4, 0.02, "f4"),
        "bright_field/data": BEAM * (0.5 * CURRENT[::-1])[:, None, None],
        "bright_field/ExpTimes": np.full(4, 0.5),
        "bright_field/current": CURRENT[::-1],
        "source/energy": ENERGY.astype("f4"),
    } | changes
    return write(path, {f"NXtomo/instrument/{k}": v[order] for k, v in datasets.items()}, chunks=(1, 3, 5))


def fxi(path):
    datasets = {"img_xanes": TRANSMISSION, "img_bkg": BEAM, "img_dark": BEAM[:1] / 9, "X_eng": ENERGY / 1000}
    return write(path, datasets | {"Pixel Size": "20.0nm"})


def exchange(path, white=BEAM):
    datasets = {"data": TRANSMISSION * BEAM + 100, "data_white": white + 100, "energy": ENERGY / 1000}
    datasets["data_dark"] = np.stack([np.full((3, 5), 99.0), np.full((3, 5), 101.0)])
    return write(path, {f"exchange/{name}": values for name, values in datasets.items()}, compression="gzip")


def nxstxm(path, data=COUNTS, axes=("energy", "sample_y", "sample_x"), entries=("entry1",), **changes):
    counter = {"data": data, "energy": ENERGY, "count_time": EXPOSURE}
    counter |= {"sample_y": [7, 8, 9.0], "sample_x": np.arange(5) / 2} | changes
    datasets, attrs = {}, {}
    for entry in entries:
        datasets |= {f"{entry}/counter0/{name}": values for name, values in counter.items()}
        datasets |= {
            f"{entry}/counter1/{name}": values for name, values in (counter | {"data": 2 * data}).items()
        }
        datasets |= {f"{entry}/definition": [b"NXstxm"], f"{entry}/control/data": 1.0 * data}
        attrs |= {f"{entry}/counter{k}": {"NX_class": "NXdata", "axes": list(axes)} for k in "01"}
        attrs |= {
            f"{entry}/control": {"NX_class": "NXmonitor"},
            f"{entry}/counter0/count_time": {"units": "ms"},
        }
    return write(path, datasets, attrs)


def ncb(path, scale=10.0):
    (COUNTS.astype("<f4") if scale < 0 else (COUNTS * scale).astype("<i2")).tofile(path.with_suffix(".ncb"))
    lines = [f"  5  3  {scale}", " 0.0 2.0", " 9.0 7.0", " 4", *map(str, ENERGY)]
    lines += [f"my scan_a{k}.xim  {ENERGY[k]:.2f}  {EXPOSURE[k]:.2f}" for k in range(4)]
    path.with_suffix(".dat").write_bytes("\r\n".join([*lines, ""]).encode())
    return path.with_suffix(".ncb")


def mrc(path, values=COUNTS, mode=6, order="<", signed=True):
    header = bytearray(1024 + 80)
    struct.pack_into(
        f"{order}4i12x3i3f12x3i", header, 0, *values.shape[::-1], mode, 5, 3, 1, 500, 300, 1, 1, 2, 3
    )
    struct.pack_into(f"{order}i", header, 92, 80)
    if signed:
        struct.pack_into(f"{order}i", header, 108, 20140)
        header[208:214] = b"MAP " + (b"DD" if order == "<" else b"\x11\x11")
    path.write_bytes(header + values.astype(values.dtype.newbyteorder(order)).tobytes())
    return path


def check(ds, absorbance=ABSORBANCE):
    assert ds.signal.chunks and ds.signal.dims == ("energy", "y", "x")
    np.testing.assert_array_equal(ds.energy, ENERGY)
    ds = pickle.loads(pickle.dumps(ds))
    np.testing.assert_allclose(ds.hs.absorbance().signal, absorbance, rtol=1e-5)


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0], [1, 3, 0, 2]])
def test_raw_mistral_is_corrected_for_exposure_and_current(tmp_path, order):
    ds = open_dataset(mistral_raw(tmp_path / "a.hdf5", order))
    check(ds)
    assert (ds.x[1], ds.y[1], ds.x.units) == (0.01, 0.02, "µm")


def test_raw_mistral_with_a_flat_missing_is_refused(tmp_path):
    flats = {"data": BEAM[:3], "ExpTimes": EXPOSURE[:3], "current": CURRENT[:3]}
    path = mistral_raw(tmp_path / "a.h5", **{f"bright_field/{name}": v for name, v in flats.items()})
    with pytest.raises(HyperspecError, match=r"a\.h5: The 3 flats"):
        open_dataset(path)


@pytest.mark.parametrize(
    "name",
    [
        "SpecNormalized/spectroscopy_normalized",
        "SpecNormalized/spectroscopy_normalized_aligned",
        "FastAligned/spec_aligned",
    ],
)
def test_normalised_mistral_is_not_corrected_again(tmp_path, name):
    beside = {"energy": ENERGY, "Currents": CURRENT, "ExpTimes": EXPOSURE, "x_pixel_size": [0.01]}
    path = write(
        tmp_path / "a", {name: TRANSMISSION} | {f"{name.split('/')[0]}/{k}": v for k, v in beside.items()}
    )
    check(open_dataset(path))
    with pytest.raises(HyperspecError, match="corrected already"):
        open_dataset(path, flat=path)


def test_fxi_is_transmission_in_kev(tmp_path):
    ds = open_dataset(fxi(tmp_path / "a.h5"))
    check(ds)
    assert list(ds) == ["signal"] and ds.x[1] == 0.02


def test_a_damaged_heap_of_text_is_refused_before_the_library_loops_on_it(tmp_path):
    raw = bytearray(fxi(tmp_path / "a.h5").read_bytes())
    raw[raw.index(b"GCOL") + 24] = 200  # the first text now ends among zeros
    (tmp_path / "a.h5").write_bytes(raw)
    with pytest.raises(HyperspecError, match=r"a\.h5 is damaged"):
        open_dataset(tmp_path / "a.h5")


def test_data_exchange_with_white_and_dark_fields(tmp_path):
    check(open_dataset(exchange(tmp_path / "a.h5")))
    with pytest.warns(HyperspecWarning, match="2 white fields for 4 frames"):
        ds = open_dataset(exchange(tmp_path / "b.h5", BEAM[:2]))
    check(ds, ABSORBANCE - np.log10(BEAM / BEAM[:2].mean(0)))


@pytest.mark.parametrize("axes", ["x:y:energy", b"x:y", ["x", "y", "energy"]])
def test_data_exchange_honours_its_axes(tmp_path, axes):
    values = np.arange(64.0).reshape(4, 4, 4).astype(">f4")
    datasets = {"exchange/data": values.T, "exchange/energy": ENERGY / 20, "exchange/x": [1, 2, 3, 5]}
    attrs = {"exchange/data": {"axes": axes}, "exchange/energy": {"units": "eV"}}
    ds = open_dataset(write(tmp_path / "a.h5", datasets, attrs))
    np.testing.assert_array_equal(ds.signal, values)
    assert ds.energy[-1] == 27 and ds.x[-1] == 5


def test_a_tilt_series_has_one_energy(tmp_path):
    datasets = {"data": COUNTS, "data_white": BEAM, "theta": [0, 30, 60, 90], "energy": 60.0}
    ds = open_dataset(write(tmp_path / "a.h5", {f"exchange/{k}": v for k, v in datasets.items()}))
    assert ds.signal.dims == ("angle", "energy", "y", "x")
    assert (ds.angle[-1], ds.energy.item()) == (90, 60000)
    np.testing.assert_allclose(ds.flat, BEAM.mean(0), rtol=1e-6)


def test_nxstxm_stack(tmp_path):
    path = nxstxm(tmp_path / "a.nxs", COUNTS.T, ("sample_x", "sample_y", "energy"))
    ds = open_dataset(path)
    assert ds.signal.chunks
    np.testing.assert_array_equal(ds.signal, COUNTS)
    np.testing.assert_allclose(ds.exposure, EXPOSURE / 1000)
    np.testing.assert_allclose(ds.current, COUNTS.mean((1, 2)))
    assert ds.y.values.tolist() == [7, 8, 9]
    np.testing.assert_array_equal(open_dataset(path, channel="Counter1").signal, 2 * COUNTS)


def test_nxstxm_lines_points_images_and_regions(tmp_path):
    line = nxstxm(tmp_path / "a", COUNTS[:, 0], ("energy", "line_position"), sample_y=np.arange(5))
    ds = open_dataset(line)
    np.testing.assert_array_equal(ds.signal.transpose("energy", "position"), COUNTS[:, 0])
    assert ds.x.dims == ds.y.dims == ("position",)
    point = nxstxm(tmp_path / "b", COUNTS[:, 0, 0], ("energy",), sample_x=[2.0], sample_y=[3.0])
    np.testing.assert_array_equal(open_dataset(point).signal, COUNTS[:, 0, 0])
    image = nxstxm(tmp_path / "c", COUNTS[0], ("sample_y", "sample_x"), energy=[700], count_time=[1])
    np.testing.assert_array_equal(open_dataset(image).signal.sel(energy=700), COUNTS[0])
    regions = nxstxm(tmp_path / "d", entries=("entry10", "entry2"))
    assert list(hyperspec.open_datatree(regions)) == ["entry2", "entry10"]
    with pytest.raises(HyperspecError, match="region="):
        open_dataset(regions)


def test_diamonds_nxstxm(data):
    path = data / "txm/orange/small_diamond_nxs.nxs"
    ds = open_dataset(path)
    with h5py.File(path) as file:
        for ours, theirs in {
            "signal": "data",
            "x": "sample_x",
            "y": "sample_y",
            "energy": "photon_energy",
        }.items():
            np.testing.assert_array_equal(ds[ours], file["entry1/Counter1"][theirs])


def test_an_unknown_file_lists_its_datasets_and_opens_by_their_paths(tmp_path):
    datasets = {"s/frames": TRANSMISSION * BEAM, "s/white": BEAM, "kev": ENERGY / 1000}
    path = write(
        tmp_path / "a.h5", datasets | {"t": TRANSMISSION.transpose(1, 2, 0), "cube": np.ones((4, 3, 4))}
    )
    with pytest.raises(HyperspecError, match=r"(?s)a\.h5.*/s/frames  \(4, 3, 5\).*dataset="):
        open_dataset(path)
    check(open_dataset(path, dataset="s/frames", energies="/kev", flat_dataset="s/white"))
    check(open_dataset(path, dataset="t", energies=ENERGY, quantity="transmission"))
    with pytest.raises(HyperspecError, match="dims="):
        open_dataset(path, dataset="cube", energies=ENERGY)
    with pytest.raises(HyperspecError, match="absorbance already"):
        open_dataset(path, dataset="t", energies=ENERGY, quantity="absorbance").hs.absorbance()
    for options in ({"dims": "y,x,raman_shift"}, {"axis": "raman_shift"}):
        ds = open_dataset(path, dataset="t", axis_dataset="kev", **options)
        np.testing.assert_array_equal(ds.raman_shift, ENERGY / 1000)
        np.testing.assert_array_equal(ds.signal, TRANSMISSION)


def test_frames_that_were_never_written_do_not_pass_as_zeros(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("img_xanes", (4, 3, 5), "f8", chunks=(1, 2, 5))[:3] = TRANSMISSION[:3]
        file["X_eng"] = ENERGY
    with pytest.raises(HyperspecError, match=r"1 of 4 frames.*skip_bad"):
        open_dataset(tmp_path / "a.h5")
    with pytest.warns(HyperspecWarning, match="never written"):
        ds = open_dataset(tmp_path / "a.h5", skip_bad=True)
    np.testing.assert_array_equal(ds.signal, TRANSMISSION[:3])
    assert ds.skipped_frames == [3]


def test_links_and_virtual_datasets_need_their_sources(tmp_path):
    source = write(tmp_path / "frames.h5", {"inner": TRANSMISSION})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        layout = h5py.VirtualLayout((4, 3, 5), "f8")
        layout[:] = h5py.VirtualSource("frames.h5", "inner", (4, 3, 5))
        file.create_virtual_dataset("virtual", layout)
        file["linked"] = h5py.ExternalLink("frames.h5", "inner")
        file.create_dataset("huge", (10**6,) * 3, "f4", chunks=(1, 9, 9))
    for name in ("virtual", "linked"):
        check(open_dataset(tmp_path / "a.h5", dataset=name, energies=ENERGY, quantity="transmission"))
    source.unlink()
    for name, message in {"virtual": "missing", "linked": "no dataset", "huge": "more than the file"}.items():
        with pytest.raises(HyperspecError, match=message):
            open_dataset(tmp_path / "a.h5", dataset=name)


@pytest.mark.parametrize("scale", [10.0, -1.0])
@pytest.mark.parametrize("source", ["a.ncb", "a.dat", "."])
def test_ncb(tmp_path, scale, source):
    ncb(tmp_path / "a", scale)
    ds = open_dataset(tmp_path / source)
    assert ds.signal.chunks
    np.testing.assert_array_equal(ds.signal, COUNTS.astype("f4"), strict=True)
    np.testing.assert_array_equal([ds.energy, ds.exposure], [ENERGY, EXPOSURE])
    assert (ds.y.values.tolist(), ds.x[1]) == ([9, 8, 7], 0.5)


@pytest.mark.parametrize(
    ("dtype", "mode", "order", "signed"),
    [
        ("u2", 6, "<", True),
        ("i2", 1, ">", True),
        ("f4", 2, ">", False),
        ("f2", 12, "<", True),
        ("i1", 0, "<", True),
        ("u1", 0, "<", False),
    ],
)
def test_mrc(tmp_path, dtype, mode, order, signed):
    values = COUNTS.astype(dtype)
    ds = open_dataset(
        mrc(tmp_path / ("a" if signed else "a.MRC"), values, mode, order, signed), energies=ENERGY[::-1]
    )
    np.testing.assert_array_equal(ds.signal, values[::-1])
    assert ds.signal.chunks and ds.x[1] == 0.01


def test_a_folder_of_mrc_frames_with_flats(tmp_path):
    for k, energy in enumerate(ENERGY):
        mrc(tmp_path / f"s_{energy}eV.mrc", (TRANSMISSION * BEAM)[k : k + 1].astype("f4"), 2)
        mrc(tmp_path / f"ref_{energy}eV.mrc", BEAM[k : k + 1].astype("f4"), 2)
    check(open_dataset(tmp_path))


def test_a_stack_converts_to_a_store(tmp_path):
    hyperspec.save(open_dataset(mistral_raw(tmp_path / "a.h5")), tmp_path / "a.zarr")
    check(open_dataset(tmp_path / "a.zarr"))


def stxm(path):
    path.with_suffix(".hdr").write_text(HEADER)
    for index, frame in enumerate(COUNTS[:, :2, :3]):
        np.savetxt(path.with_name(f"a_a{index:03d}.xim"), frame, "%d", "\t")
    return path.with_suffix(".hdr")


@pytest.mark.parametrize(
    ("writer", "name", "damaged"),
    [
        (mistral_raw, "a.h5", "a.h5"),
        (fxi, "a.h5", "a.h5"),
        (exchange, "a.h5", "a.h5"),
        (nxstxm, "a.nxs", "a.nxs"),
        (ncb, "a", "a.ncb"),
        (ncb, "a", "a.dat"),
        (mrc, "a.mrc", "a.mrc"),
        (stxm, "a", "a.hdr"),
        (stxm, "a", "a_a001.xim"),
    ],
)
def test_a_damaged_file_gives_data_or_our_error(tmp_path, writer, name, damaged):
    path, damaged, rng = writer(tmp_path / name), tmp_path / damaged, np.random.default_rng(2)
    truth, whole = open_dataset(path).load(), np.fromfile(damaged, "u1")

    def outcome(raw):
        raw.tofile(damaged)
        try:
            with warnings.catch_warnings(action="ignore"):
                return open_dataset(path).load()
        except HyperspecError as error:
            assert path.name in str(error) or damaged.name in str(error)
            return None

    for size in rng.integers(0, whole.size, ROUNDS // 2):
        if (ds := outcome(whole[:size])) is not None:
            xr.testing.assert_equal(ds.signal.reset_coords(drop=True), truth.signal.reset_coords(drop=True))
    for _ in range(ROUNDS):
        raw = whole.copy()
        raw[rng.choice(np.flatnonzero(whole), 3)] = rng.integers(0, 256, 3)
        outcome(raw)
