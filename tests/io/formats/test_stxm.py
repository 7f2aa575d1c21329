import pickle

import numpy as np
import pytest

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning

HEADER = """
ScanDefinition = { Label = "a; b.hdr"; Flags = "Image  Stack"; Dwell = 2;
  Regions = (1, { PAxis = { Name = "X"; Unit = "um"; Points = (3, 0, 0.1, 0.2); };
                  QAxis = { Name = "Y"; Unit = "um"; Points = (2, 5, 6); }; });
  StackAxis = { Name = "Energy"; Unit = "eV"; Points = (4, 700, 701, 702, 703); };
  Channels = (2, { Name = "PMT"; Unit = "counts";}, { Name = "Ring"; Unit = "mA";});
};
StorageRingCurrent = 400;
ImageScan = { EnergyRegions = (2, { Points = 1; DwellTime = 2;}, { Points = 3; DwellTime = 5;}); };
Image001_0 = {StorageRingCurrent = 390;};
Image003_0 = {StorageRingCurrent = 370;};
"""
COUNTS = np.arange(24).reshape(4, 2, 3) + 0.5


@pytest.fixture
def header(tmp_path):
    for index, frame in enumerate(COUNTS):
        np.savetxt(tmp_path / f"scan_a{index:03d}.xim", frame, "%g", "\t", "\t\r\n")
        np.savetxt(tmp_path / f"scan_b{index:03d}.xim", -frame, "%g", "\t")
    (tmp_path / "scan.hdr").write_text(HEADER)
    return tmp_path / "scan.hdr"


def test_stack(header):
    ds = pickle.loads(pickle.dumps(hyperspec.open_dataset(header.parent)))
    assert ds.signal.dims == ("energy", "y", "x") and ds.signal.chunks
    np.testing.assert_array_equal(ds.signal, COUNTS)
    assert ds.exposure.values.tolist() == [2, 5, 5, 5] and ds.exposure.units == "ms"
    assert ds.current.values.tolist() == [400, 390, 380, 370]
    assert ds.y.values.tolist() == [5, 6]
    assert len(ds.encoding["files"]) == 5


def test_channels(header):
    for channel in ("b", "Ring"):
        np.testing.assert_array_equal(hyperspec.open_dataset(header, channel=channel).signal, -COUNTS)
    with pytest.raises(HyperspecError, match="PMT, Ring"):
        hyperspec.open_dataset(header, channel="c")


def test_descending_scan_is_turned_with_its_labels(header):
    header.write_text(HEADER.replace("700, 701, 702, 703", "703, 702, 701, 700"))
    ds = hyperspec.open_dataset(header)
    np.testing.assert_array_equal(ds.signal, COUNTS[::-1])
    assert ds.exposure.values.tolist() == [5, 5, 5, 2]


def test_aborted_scan(header):
    header.with_name("scan_a003.xim").unlink()
    with pytest.warns(HyperspecWarning, match="aborted"):
        np.testing.assert_array_equal(hyperspec.open_dataset(header).signal, COUNTS[:3])


@pytest.mark.parametrize("length", [None, 0, 8, 24])
def test_missing_or_cut_off_frame(header, length):
    frame = header.with_name("scan_a001.xim")
    if length is None:
        frame.unlink()
    else:
        frame.write_bytes(frame.read_bytes()[:length])
    with pytest.raises(HyperspecError, match=r"scan_a001\.xim.*skip_bad=True"):
        hyperspec.open_dataset(header)
    with pytest.warns(HyperspecWarning, match="scan_a001"):
        ds = hyperspec.open_dataset(header, skip_bad=True)
    assert ds.energy.values.tolist() == [700, 702, 703]
    np.testing.assert_array_equal(ds.signal, COUNTS[[0, 2, 3]])


@pytest.mark.parametrize("length", [30, 150, 300])
def test_cut_off_header(header, length):
    header.write_text(HEADER[:length])
    with pytest.raises(HyperspecError, match="cut off"):
        hyperspec.open_dataset(header)


def test_a_frame_points_to_its_header(header):
    with pytest.raises(HyperspecError, match=r"Open the \.hdr"):
        hyperspec.open_dataset(header.with_name("scan_a000.xim"))


def test_real_als_stack(data):
    folder = data / "txm/als_stxm_fe/71214078_FigS4/Aligned"
    ds = hyperspec.open_dataset(folder)
    assert ds.signal.shape == (123, 125, 125)
    assert ds.current.values[[0, 1, -1]].tolist() == [333.4, 333.08, 306.38]
    out = (
        ds.hs.absorbance(i0=hyperspec.open_dataset(folder / "i0.xsp").signal)
        .hs.mask_valid(at=(709.2, 709.8), limits=(0.15, 1.08))
        .hs.ratio_map(numerator=(709.2, 709.8), denominator=(707.5, 708.1), pre_edge=(700, 705))
        .compute()
    )
    assert out.valid.sum() == 3928
    assert np.median(out.ratio.values[out.valid.values]) == pytest.approx(1.0638, abs=1e-4)


def test_real_max_iv_stack(data):
    with pytest.warns(HyperspecWarning, match="718.00 eV"):
        ds = hyperspec.open_dataset(data / "txm/orange/max_iv.hdr")
    assert ds.energy.values.tolist() == [698, 700]
    np.testing.assert_array_equal(ds.signal[1], np.loadtxt(data / "txm/orange/max_iv_a001.xim"))
