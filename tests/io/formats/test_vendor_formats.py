"""Generated files of every vendor format, and the layouts that no real sample here has."""

import gzip
import io
import re
import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from tests.io.formats import vendor_files as files
from tests.io.formats.vendor_files import X, Y

DIMS = dict.fromkeys(files.XRD, "two_theta") | dict.fromkeys(files.XPS, "binding_energy")
DIMS |= dict.fromkeys((files.wdf, files.labspec, files.mat), "raman_shift")
DIMS |= dict.fromkeys((files.opus, files.spc, files.old_spc, files.omnic, files.jcamp), "wavenumber")
DIMS |= dict.fromkeys((files.wip, files.shimadzu), "wavelength")
TEXTS = (files.xrdml, files.ras, files.uxd, files.vamas, files.specs, files.casa, files.labspec, files.jcamp)
FACTORS = np.where(Y > 900, 8.0, 1.0)
STAGE_X, STAGE_Y, STAGE_Z = (3, 5), (4, 5), (5, 5)


@pytest.fixture
def opened(tmp_path):
    def open_content(content, tree=False, **options):
        path = tmp_path / "probe ü.dat"  # the suffix must not matter
        path.write_bytes(content)
        if tree:
            return {
                name: child.to_dataset() for name, child in hyperspec.open_datatree(path, **options).items()
            }
        return hyperspec.open_dataset(path, **options)

    return open_content


def assert_spectrum(ds, dim, values=Y, axis=X):
    assert ds.signal.dims[-1] == hyperspec.spectral_dim(ds) == dim
    assert_allclose(ds[dim], axis, atol=1e-9)
    assert_allclose(ds.signal, values, rtol=1e-7)


@pytest.mark.parametrize("write", DIMS)
def test_reads_and_survives_a_step_and_saving(opened, tmp_path, write):
    ds = opened(write())
    assert_spectrum(ds, DIMS[write])
    for variable in ds.variables.values():
        assert "long_name" in variable.attrs
        assert "units" in variable.attrs or variable.dtype.kind == "M"
    trimmed = ds.hs.trim((21, 24))
    hyperspec.save(trimmed, tmp_path / "out.nc")
    xr.testing.assert_equal(hyperspec.open_dataset(tmp_path / "out.nc").load(), trimmed)


@pytest.mark.parametrize("write", TEXTS)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("cp1252", "\r")])
def test_text_as_people_save_it(opened, write, encoding, end):
    text = write().decode().replace("\r", "").replace("\n", end)
    assert_spectrum(opened((end + text + end).encode(encoding)), DIMS[write])


@pytest.mark.parametrize("write", [files.ras, files.uxd, files.vamas, files.specs, files.casa])
def test_decimal_commas(opened, write):
    text = re.sub(rb"(?<=\d)\.", b",", write())
    assert_spectrum(opened(text), DIMS[write])


def test_folder_of_compressed_scans_keeps_their_times(tmp_path):
    for minute in (2, 10):
        content = files.xrdml([Y * minute], start=f"2024-03-01T10:{minute:02}:00+01:00")
        (tmp_path / f"scan{minute}.xrdml.gz").write_bytes(gzip.compress(content))
    ds = hyperspec.open_dataset(tmp_path)
    assert_spectrum(ds, "two_theta", [2 * Y, 10 * Y])
    assert_array_equal(ds.timestamp, np.array(["2024-03-01T10:02", "2024-03-01T10:10"], "datetime64[ns]"))


@pytest.mark.parametrize("write", files.XRD)
def test_wavelength_and_count_rate(opened, write):
    ds = opened(write(), correct_dwell=True)
    assert (ds.technique, ds.xray_wavelength, ds.signal.units) == ("xrd", 1.78901, "counts/s")
    assert_allclose(ds.signal, Y / 2)


@pytest.mark.parametrize(
    "write", [files.ras, files.uxd, files.raw1, files.raw2, files.raw3, files.raw4, files.specs]
)
def test_several_scans(opened, write):
    scans = opened(write(scans=3), tree=True)
    assert len(scans) == 3
    for ds in scans.values():
        assert_spectrum(ds, DIMS[write])
    with pytest.raises(HyperspecError, match="3 regions"):
        opened(write(scans=3))


def attenuated(element):
    return files.xrdml(
        element=element, extra=f"<beamAttenuationFactors>{files.words(FACTORS)}</beamAttenuationFactors>"
    )


@pytest.mark.parametrize(
    "content", [attenuated("counts"), files.ras(FACTORS), files.rasx(FACTORS)], ids=range(3)
)
def test_attenuation_is_an_option_and_never_passed_over(opened, content):
    with pytest.warns(HyperspecWarning, match="attenuator"):
        assert_allclose(opened(content).signal, Y)
    with warnings.catch_warnings(action="error"):
        assert_allclose(opened(content, correct_attenuation=False).attenuation, FACTORS)
        assert_allclose(opened(content, correct_attenuation=True).signal, Y * FACTORS)


def test_corrections_are_not_applied_twice(opened):
    assert_allclose(opened(attenuated("intensities"), correct_attenuation=True).signal, Y)
    assert_allclose(opened(files.uxd("CPS"), correct_dwell=True).signal, Y)


@pytest.mark.parametrize(
    ("content", "dim", "axis"),
    [
        (files.xrdml(axis="Omega-2Theta"), "two_theta", X),
        (files.ras(axis="Omega"), "omega", X),
        (files.ras(axis="2θ/θ"), "two_theta", X),
        (files.uxd("COUNTS", "PHI"), "phi", X),
        (files.brml(still=True), "two_theta", X),
        (files.raw3(kind=3), "omega", X - 10),
        (files.raw3(measured=X + 0.01), "two_theta", X + 0.01),
        (files.raw4(kind=b"Rocking Curve", drive=b"Theta"), "omega", X),
        (files.raw4(kind=b"Z-Scan", drive=b"Z-Drive"), "stage_z", X),
    ],
    ids=range(9),
)
def test_the_axis_is_the_drive_that_moved(opened, content, dim, axis):
    assert_spectrum(opened(content), dim, axis=axis)


@pytest.mark.parametrize("mode", ["NORM", "SDP", "MAP", "MAPDP"])
@pytest.mark.parametrize("regular", [True, False])
def test_vamas_modes(opened, mode, regular):
    regions = opened(files.vamas(["Fe 2p3/2"] * 2, mode, regular), tree=True)
    assert list(regions) == ["Fe 2p3_2", "Fe 2p3_2 (2)"]
    assert [ds.etch_time for ds in regions.values()] == [0, 30]
    for ds in regions.values():
        assert_spectrum(ds, "binding_energy")


def test_xps_options(opened):
    corrected = opened(files.vamas(), correct_dwell=True, correct_transmission=True)
    assert_allclose(corrected.signal, Y / (0.5 * 4) / (X / 10))
    assert "transmission" not in corrected.coords
    assert_spectrum(opened(files.vamas(), energy="kinetic"), "kinetic_energy", Y[::-1], 1000 - X[::-1])
    assert_spectrum(opened(files.specs(kinetic=True, old=True)), "binding_energy")
    assert_allclose(opened(files.specs(), correct_transmission=True).signal, Y / (X / 10))
    assert "binding_energy" not in opened(files.vamas(technique="AES dir")).coords
    assert "binding_energy" not in opened(files.vamas(source="1E37")).coords
    with pytest.raises(HyperspecError, match="convert_axis"):
        opened(files.vamas(source="1E37"), energy="binding")
    for option in ({"energy": "be"}, {"correct_dwell": "no"}):
        with pytest.raises(HyperspecError, match="must be one of"):
            opened(files.vamas(), **option)


def test_casa_tables_side_by_side(opened):
    regions = opened(files.casa(beside=True), tree=True)
    assert_spectrum(regions["C 1s"], "binding_energy")
    assert_spectrum(regions["O 1s"], "binding_energy", Y[:5], X[:5])
    assert [ds.source_energy for ds in regions.values()] == [1000, 1200]
    assert_allclose(regions["C 1s"].vendor_background, 90)


def test_casa_units_row_and_settled_comma(opened):
    ds = opened(b"B.E.;CPS\neV;1/s\n285;1,234\n286;\n", decimal=",")
    assert_spectrum(ds, "binding_energy", [1.234, np.nan], [285, 286])


def test_avantage_background_and_depth_profile(opened):
    assert_allclose(opened(files.avantage()).vendor_background, np.where(X > 21, 90, np.nan))
    profile = opened(files.avantage(profile=True))
    assert_spectrum(profile, "binding_energy", [Y, 2 * Y])
    assert_array_equal(profile.etch_time, [0, 30])


def marked(*positions):
    """Spectra that tell where they were taken."""
    return Y + sum(100**i * np.asarray(values)[..., None] for i, values in enumerate(positions))


def assert_in_place(ds, *names):
    grids = xr.broadcast(*(ds[name] for name in names))
    assert_allclose(ds.signal, marked(*(grid.transpose(*ds.signal.dims[:-1]) for grid in grids)))


@pytest.mark.parametrize("lazy", [False, True])
def test_wdf_map_in_any_order(opened, monkeypatch, lazy):
    if lazy:
        monkeypatch.setattr("hyperspec.io.formats.optical.wdf.LAZY_FROM_BYTES", 0)
        monkeypatch.setattr("hyperspec.io.formats.optical.wdf._CHUNK_BYTES", 200)
    y, x = np.random.default_rng(0).permutation(np.indices((4, 5)).reshape(2, -1), axis=1) + 1
    ds = opened(files.wdf(marked(x, y), {STAGE_X: x, (4, 8): y / 1000}))  # y in mm
    assert ds.signal.shape == (4, 5, 12)
    assert bool(ds.signal.chunks) == lazy
    assert_in_place(ds, "x", "y")


@pytest.mark.parametrize(("planned", "height"), [(True, 3), (False, 2)])
def test_wdf_interrupted_map(opened, planned, height):
    y, x = (np.indices((3, 4)).reshape(2, -1) + 1) * (planned | (np.arange(12) < 6))
    with pytest.warns(HyperspecWarning, match="6 of 12"):
        ds = opened(files.wdf(marked(x, y), {STAGE_X: x, STAGE_Y: y}, count=6))
    assert_array_equal(ds.signal.notnull().all("raman_shift"), np.arange(4 * height).reshape(-1, 4) < 6)
    assert_allclose(ds.signal.sel(y=2, x=1), marked(1, 2))


def test_wdf_volume_surface_and_series(opened):
    z, y, x = np.indices((2, 3, 4)).reshape(3, -1)
    volume = opened(files.wdf(marked(x, y, z), {STAGE_X: x, STAGE_Y: y, STAGE_Z: z}))
    assert volume.signal.dims == ("z", "y", "x", "raman_shift")
    assert_in_place(volume, "x", "y", "z")
    x, y = x[:12], y[:12]
    surface = opened(files.wdf(marked(x, y, x * y), {STAGE_X: x, STAGE_Y: y, STAGE_Z: x * y}))
    assert surface.z.dims == ("y", "x")
    assert_in_place(surface, "x", "y", "z")
    depths = opened(files.wdf(marked([3, 2, 1]), {STAGE_X: [7] * 3, STAGE_Y: [7] * 3, STAGE_Z: [3, 2, 1]}))
    assert depths.signal.dims == ("z", "raman_shift")
    assert_in_place(depths, "z")


def test_wdf_unknown_units_stay_unnamed(opened):
    assert_spectrum(opened(files.wdf(origins={(77, 99): [1]}, unit=99)), "channel")


def test_labspec_map_and_time_series(opened):
    y, x = np.indices((2, 3)).reshape(2, -1)
    assert_in_place(
        opened(files.labspec(marked(x, y), [("X", "µm", range(3)), ("Y", "µm", range(2))])), "x", "y"
    )
    assert_in_place(opened(files.labspec(marked([0, 60]), [("Time", "min", [0, 1])])), "time")


@pytest.mark.parametrize("compressed", [False, True])
def test_mat_image(opened, compressed):
    x, y = np.indices((3, 2)).reshape(2, -1)
    scales = files.cells(np.arange(2), "µm", np.arange(3), "µm")
    assert_in_place(
        opened(files.mat(marked(x, y), compressed, imagesize=[2, 3], imageaxisscale=scales)), "x", "y"
    )


def test_wip_straight_and_turned_maps(opened):
    x, y = np.indices((4, 3))
    assert_in_place(opened(files.wip(marked(10 + 2 * x, 20 + 3 * y))), "x", "y")
    turned = opened(files.wip(marked(2 * x, 3 * y), angle=0.3))
    assert_in_place(turned, "x", "y")
    stage = turned.stage_x + 1j * turned.stage_y
    assert_allclose(stage, 10 + 20j + np.exp(0.3j) * (2 * x + 3j * y).T)


def test_opus_integers_and_series(opened):
    assert_spectrum(opened(files.opus(integers=True)), "wavenumber")
    series = opened(files.opus(series=3))
    assert_spectrum(series, "wavenumber", [Y] * 3)
    assert_array_equal(series.time, [0, 5, 10])


@pytest.mark.parametrize(
    "layout",
    [{"exponent": 20}, {"exponent": 12, "flags": 1}, {"flags": 0x80}, {"order": ">", "exponent": 20}],
)
@pytest.mark.parametrize("count", [1, 3])
def test_spc_layouts(opened, layout, count):
    spectra = np.array([Y % 1000 - 500 + index for index in range(count)])
    content = files.spc(spectra, **layout)
    assert_spectrum(opened(content), "wavenumber", spectra.squeeze())


@pytest.mark.parametrize("layout", [{"exponent": 20}, {"exponent": 12, "flags": 1}])
def test_spc_integers_agree_with_spc_io(opened, layout):
    content = files.spc([Y % 1000, -Y % 1000], **layout)
    theirs = pytest.importorskip("spc_io").SPC.from_bytes_io(io.BytesIO(content))
    assert_allclose(opened(content).signal, [subfile.yarray for subfile in theirs])


def test_spc_series_map_and_own_axes(opened):
    assert_in_place(opened(files.spc(marked([0, 120, 240]), z_code=5)), "time")
    y, x = np.indices((2, 3)).reshape(2, -1)
    assert_in_place(opened(files.spc(marked(2 * x, 3 * y), z_code=2, planes=2)), "x", "y")
    short = list(opened(files.spc([Y, Y[:5]], axes=[X, X[:5] + 1]), tree=True).values())[1]
    assert_spectrum(short, "wavenumber", Y[:5], X[:5] + 1)
    assert_spectrum(opened(files.old_spc([Y, -Y])), "wavenumber", [Y, -Y])
    assert len(opened(files.shimadzu(sets=2), tree=True)) == 2


def test_omnic_group_and_kinds(opened):
    group = opened(files.omnic(3))
    assert_spectrum(group, "wavenumber", [Y, Y + 1, Y + 2])
    assert list(group.spectrum) == ["run", "run (2)", "run (3)"]
    assert (np.diff(group.timestamp) == np.timedelta64(60, "s")).all()
    signal = opened(files.omnic(y_code=16)).signal
    assert (signal.long_name, signal.units) == ("Transmittance", "%")
    raman = opened(files.omnic(x_code=32))
    assert (hyperspec.spectral_dim(raman), raman.laser_wavelength) == ("raman_shift", 500)


@pytest.mark.parametrize(
    "table",
    [
        "20 1 2 3 3 2 1 0 -1 -2 -3",
        "20+1+2+3+3+2\n23+1+0-1-2-3",
        "20, 1E0, 0.2e+1, 30E-1, 3, 2, 1, 0, -1, -2, -3 $$ comment",
        "20ABCCBA@abc",
        "20ABCTBA@abc",
        "20AJJ%jjjjjj\n25.5c",
        "20AJT%jX",
        "20AJT%\n22CjU\n24@abc",
    ],
)
def test_jcamp_compressions(opened, table):
    ds = opened(files.jcamp(table, points=10, labels="##YFACTOR=0.5\n"))
    assert_allclose(2 * ds.signal, [1, 2, 3, 3, 2, 1, 0, -1, -2, -3])


def test_jcamp_pairs_gaps_blocks_and_pages(opened):
    pairs = files.jcamp(
        files.rows(2 * X, Y, separator=",").replace("\n", ";"), "XYPOINTS=(XY..XY)", labels="##XFACTOR=.5\n"
    )
    assert_spectrum(opened(pairs), "wavenumber")
    assert_allclose(opened(files.jcamp("20 1 ? 3", points=3)).signal, [1, np.nan, 3])
    assert_allclose(opened(files.jcamp("20E1E2\n25.5e3", points=3)).signal, [51, 52, -53])
    linked = b"##TITLE=all\n##JCAMP-DX=5\n##DATA TYPE=LINK\n" + files.jcamp() + pairs + b"##END=\n"
    head = "##TITLE=run\n##JCAMP-DX=5\n##NTUPLES=IR\n##SYMBOL=X,Y,T\n##UNITS=1/CM,,S\n##VAR_DIM=12,12,2\n"
    head += "##FIRST=20,,1\n##LAST=25.5,,2\n##FACTOR=1,0.5,1\n"
    pages = "".join(
        f"##PAGE=T={t}\n##DATA TABLE=(X++(Y..Y)), XYDATA\n20 {files.words(2 * Y)}\n" for t in (1, 2)
    )
    for content in (linked, f"{head}{pages}##END NTUPLES=IR\n##END=".encode()):
        first, second = opened(content, tree=True).values()
        assert_spectrum(first, "wavenumber")
        assert_spectrum(second, "wavenumber")
