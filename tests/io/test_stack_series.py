"""Files that each hold a stack: series of them, and what the beamlines' own programs put into them."""

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from hyperspec import HyperspecError, HyperspecWarning, open_dataset, open_datatree
from tests.io.formats import test_stack_formats as files
from tests.io.formats.test_stack_formats import ABSORBANCE, BEAM, COUNTS, ENERGY, TRANSMISSION, write
from tests.xradia_files import write_xradia

pytestmark = pytest.mark.filterwarnings("error::hyperspec.errors.HyperspecWarning")


def txrm(path):
    return write_xradia(path, COUNTS, ENERGY)


def fxi(path, values=TRANSMISSION, **more):
    return write(path, {"img_xanes": values, "X_eng": ENERGY / 1000} | more)


@pytest.mark.parametrize(
    "writer", [files.mistral_raw, files.fxi, files.exchange, files.nxstxm, files.ncb, files.stxm, txrm]
)
def test_every_format_opens_as_a_series(tmp_path, writer):
    for folder in ("t2", "t10"):
        (tmp_path / folder).mkdir()
        path = writer(tmp_path / folder / "a")
    ds, one = open_dataset(tmp_path / "*" / "*"), open_dataset(path.parent)
    assert ds.signal.dims == ("time", "energy", "y", "x") and ds.signal.chunks
    assert [name[:3].rstrip("/_") for name in ds.stack_name.values] == ["t2", "t10"]
    xr.testing.assert_equal(ds.isel(time=1).drop_vars(["time", "stack_name"]), one)
    assert set(one.encoding["files"]) < set(ds.encoding["files"])


def test_any_hdf5_as_a_series_with_a_file_of_flats(tmp_path):
    for name, values in {"a": TRANSMISSION * BEAM, "b": TRANSMISSION**2 * BEAM, "flat": BEAM}.items():
        write(tmp_path / f"{name}.h5", {"frames": values})
    ds = open_dataset(tmp_path, dataset="frames", energies=ENERGY)
    assert ds.flat.dims == ("energy", "y", "x")
    assert_allclose(ds.hs.absorbance().signal, [ABSORBANCE, 2 * ABSORBANCE])


@pytest.mark.parametrize(("step", "times", "order"), [(-600, [0, 600], [1, 0]), (0, [0, 1], [0, 1])])
def test_fxi_positions_are_regions_and_its_repeats_a_series(tmp_path, step, times, order):
    for repeat, place in np.ndindex(2, 2):
        path = tmp_path / f"scan2_id_6_repeat_{repeat:02d}_pos_{place:02d}.h5"
        fxi(path, TRANSMISSION + repeat + 10 * place, scan_time=1.6e9 + step * repeat)
    assert list(open_datatree(tmp_path)) == ["scan2_id_6_repeat_pos_00", "scan2_id_6_repeat_pos_01"]
    ds = open_dataset(tmp_path, region=1)
    assert ds.time.values.tolist() == times
    assert_allclose(ds.signal, [TRANSMISSION + repeat + 10 for repeat in order])


def test_stacks_of_other_energies_or_places_are_regions(tmp_path):
    files.nxstxm(tmp_path / "a.nxs")
    files.nxstxm(tmp_path / "b.nxs", energy=ENERGY + 0.3)
    files.nxstxm(tmp_path / "c.nxs", sample_y=[57, 58, 59.0])
    assert list(open_datatree(tmp_path)) == ["a", "b", "c"]


def test_a_damaged_stack_of_a_series_is_named(tmp_path):
    fxi(tmp_path / "a.h5"), fxi(tmp_path / "b.h5"), fxi(tmp_path / "c.h5", TRANSMISSION[:2])
    with pytest.raises(HyperspecError, match=r"(?s)1 of 3 files.*c\.h5.*skip_bad"):
        open_dataset(tmp_path)
    ds = open_dataset(tmp_path, skip_bad=True)
    assert (ds.sizes["time"], ds.skipped_files) == (2, ["c.h5"])


def test_fxi_without_flats_holds_counts(tmp_path):
    ones = np.ones((1, 3, 5))
    sample, beam = (
        fxi(tmp_path / "a", TRANSMISSION * BEAM, img_bkg=ones),
        fxi(tmp_path / "b", BEAM, img_bkg=ones),
    )
    assert_allclose(open_dataset(sample, flat=beam).hs.absorbance().signal, ABSORBANCE)
    assert open_dataset(fxi(tmp_path / "processed", img_bkg=ones)).signal.quantity == "transmission"


def test_exchange_flats_named_data_flat(tmp_path):
    datasets = {"data": TRANSMISSION * BEAM, "data_flat": BEAM, "energy": ENERGY}
    path = write(tmp_path / "a.h5", {f"exchange/{name}": values for name, values in datasets.items()})
    assert_allclose(open_dataset(path).hs.absorbance().signal, ABSORBANCE)


def mantis(path, i0_energies, scale=1):
    counts = TRANSMISSION * 2 * ENERGY[:, None, None]
    i0 = "spectromicroscopy/normalization/white_spectrum"
    datasets = {"exchange/data": counts.T, "exchange/energy": ENERGY, "exchange/x": np.arange(5)}
    return write(path, datasets | {i0: 2 * scale * np.array(i0_energies), f"{i0}_energy": i0_energies})


@pytest.mark.parametrize("i0_energies", [ENERGY, [550, 530, 520]])
def test_the_i0_of_mantis(tmp_path, i0_energies):
    ds = open_dataset(mantis(tmp_path / "a.hdf5", i0_energies))
    assert ds.flat.dims == ("energy",)
    assert_allclose(ds.hs.absorbance().signal, ABSORBANCE)


def test_a_stored_i0_is_not_extrapolated_and_zeros_are_none(tmp_path):
    with pytest.warns(HyperspecWarning, match="I0 runs from 520 to 535"):
        ds = open_dataset(mantis(tmp_path / "a.hdf5", [520, 535]))
    assert_allclose(ds.flat, [*2 * ENERGY[:3], np.nan])
    assert "flat" not in open_dataset(mantis(tmp_path / "b.hdf5", ENERGY, scale=0))


def stxm_scan(path, detector, dwell, **file_options):
    with h5py.File(path, "w", **file_options) as file:
        file["entry0/definition"] = [b"NXstxm"]
        group = file.create_group(f"entry0/{detector}")
        group["data"], group["energy"], group["count_time"] = COUNTS, ENERGY, [dwell] * 4
    return path


def test_dwell_times_without_units(tmp_path):
    assert_allclose(open_dataset(stxm_scan(tmp_path / "als", "default", 0.2)).exposure, 0.0002)
    assert_allclose(open_dataset(stxm_scan(tmp_path / "diamond", "counter0", 0.01)).exposure, 0.01)
    path = stxm_scan(tmp_path / "unknown", "counter0", 2)
    with pytest.warns(HyperspecWarning, match="taken as ms"):
        assert_allclose(open_dataset(path).exposure, 0.002)
    assert_allclose(open_dataset(path, dwell_units="s").exposure, 2)
    with pytest.raises(HyperspecError, match="dwell_units must be"):
        open_dataset(path, dwell_units="min")


@pytest.mark.parametrize("size", [512, 2**15, 2**20])
def test_a_user_block(tmp_path, size):
    path = stxm_scan(tmp_path / "a.hdf5", "counter0", 0.01, userblock_size=size)
    assert_array_equal(open_dataset(path).signal, COUNTS)


def test_fluorescence_is_stated(tmp_path):
    titled = {"exchange/data": COUNTS, "exchange/energy": ENERGY, "exchange/title": "Fe fluorescence"}
    stated = [stxm_scan(tmp_path / "a", "xrf", 0.01), write(tmp_path / "b", titled)]
    plain = [
        txrm(tmp_path / "c"),
        files.nxstxm(tmp_path / "d"),
        fxi(tmp_path / "e"),
        files.stxm(tmp_path / "a"),
    ]
    for ds in [*map(open_dataset, stated), *(open_dataset(path, quantity="fluorescence") for path in plain)]:
        assert (ds.signal.quantity, ds.signal.units) == ("fluorescence", "counts")
    assert "quantity" not in open_dataset(stated[0], quantity="counts").signal.attrs


def test_real_files_of_sls_and_ssrf(data):
    path = data / "wild/xas/nexusformat+exampledata/Focus_2021-03-16_051.hdf5"
    with h5py.File(path) as file:
        assert_array_equal(open_dataset(path).signal.squeeze("energy"), file["entry1/counter0/data"])
    path = data / "wild/xas/zlmturnout+STXM_DataProcess/SF20230115235307_DEx.hdf5"
    with h5py.File(path) as file:
        assert_array_equal(open_dataset(path).signal.transpose("y", "x", "energy"), file["exchange/data"])
