"""Cycler logs: real files against the manifest, and generated ones in many spellings."""

import datetime
import gzip
import json
import random
import struct
import warnings
import zipfile

import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning, open_cycler_log

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")

ROUNDS = 100
TIME, VOLTAGE, CURRENT = [0, 1800, 5400], [3.25, 3.5, 4.125], [0, 1.5, -1.5]
START = datetime.datetime(2024, 2, 13, 11, 30)
STAMPS = [START + datetime.timedelta(seconds=seconds) for seconds in TIME]

EC_LAB = (
    "EC-Lab ASCII FILE\nNb header lines : 5\nAcquisition started on : 02/13/2024 11:30:00.000\n"
    "Record every time (s)  voltage (mV)\nmode\ttime/s\tcontrol/V/mA\tEwe/V\tstep time/s\t<I>/mA\t\n"
    "1\t0,0E+000\t9\t3,25E+000\t0\t0\n1\t1,8E+003\t9\t3,5E+000\t0\t1,5\n1\t5,4E+003\t9\t4,125E+000\t0\t-1,5"
)
ARBIN = (
    "Data_Point,Test_Time,DateTime,Step_Time,Step_Index,Current,Voltage,dV/dt\n"
    "0,0,1707823800,0,,0,3.25,1\n1,1800,1707825600,0,,1.5,3.5,1\n2,5400,1707829200,0,,-1.5,4.125,1\n"
)
NEWARE = (
    "Record ID,Step ID,Time(h:min:s.ms),Voltage(mV),Current(mA),Realtime\n"
    "1,1,0:00:00.000,3250,0,2024-02-13 11:30:00\n2,1,0:30:00.000,3500,1.5,2024-02-13 12:00:00\n"
    "3,2,0:00:00.000,4125,-1.5,2024-02-13 13:00:00\n"
)
NESTED = (
    "Cycle Index,Chg. Time\n,Step Index,Step Time,End Voltage(V)\n,,DataPoint,Time,Total Time,Current(A),"
    "Voltage(V),Date\n1,00:02:51,1,1,Rest,2,3,4\n,,1,00:00:00,00:00:00,0,3.25,2024-02-13 11:30:00\n"
    ",2,00:05:00,3.5\n,,2,00:00:00,00:30:00,1.5,3.5,2024-02-13 12:00:00\n"
    ",,3,01:00:00,01:30:00,-1.5,4.125,2024-02-13 13:00:00\n"
)


def log(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "log.txt").write_bytes(text.encode(encoding))
    return open_cycler_log(tmp_path / "log.txt", **options)


def dated(spelling, stamps=STAMPS):
    return "Date;Voltage (V)\n" + "".join(
        f"{s:{spelling}};{v}\n" for s, v in zip(stamps, VOLTAGE, strict=True)
    )


def check(ds):
    np.testing.assert_array_equal([ds.time, ds.voltage], [TIME, VOLTAGE])
    assert (ds.time.units, ds.voltage.units) == ("s", "V")


def ndax(path, xml="<root/>"):
    """Version 2 of the record file: a header, then 94 bytes a record."""
    records = bytearray(517)
    records[0], records[2] = 1, 2
    for index, (step, seconds) in enumerate([(1, 0), (1, 1800), (2, 3600)]):
        record = bytearray(b"\x55" + bytes(93))
        struct.pack_into("<IIBB", record, 8, index + 1, 0, step, 4)
        struct.pack_into(
            "<Qii", record, 23, seconds * 1000, int(VOLTAGE[index] * 1e4), int(CURRENT[index] * 1e3)
        )
        struct.pack_into("<HBBBBBi", record, 75, *STAMPS[index].timetuple()[:6], 10)
        records += record
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data.ndc", bytes(records))
        archive.writestr("VersionInfo.xml", xml)
    return path


def test_real_logs_match_the_manifest(data):
    entries = json.loads((data / "manifest.json").read_text())["files"]
    logs = [entry for entry in entries if "sum_voltage" in (entry.get("expected") or {})]
    assert len(logs) >= 10
    for entry in logs:
        expected, path = entry["expected"], data / entry["file"]
        if path.suffix == ".mpr":
            with pytest.raises(HyperspecError, match=r"export it as text \(\.mpt\)"):
                open_cycler_log(path)
            continue
        ds = open_cycler_log(path)
        assert ds.sizes["time"] == expected["n_rows"]
        assert float(ds.voltage.sum()) == pytest.approx(expected["sum_voltage"], rel=1e-9)
        ends = np.array([expected["t_first"], expected["t_last"]]) * (
            3600 if expected.get("t_is") == "hours" else 1
        )
        if expected.get("t_is") == "step time":
            stamps = np.array([expected["timestamp_first"], expected["timestamp_last"]], "M8[s]")
            np.testing.assert_array_equal(ds.timestamp[[0, -1]], stamps)
            np.testing.assert_allclose(ds.time[[0, -1]], (stamps - stamps[0]).astype(float), atol=2)
        else:
            np.testing.assert_allclose(ds.time[[0, -1]], ends, rtol=1e-12)


@pytest.mark.parametrize(("text", "units"), [(EC_LAB, "mA"), (ARBIN, "A"), (NEWARE, "mA"), (NESTED, "A")])
@pytest.mark.parametrize(("encoding", "end"), [("cp1252", "\r\n"), ("utf-16", "\r"), ("utf-8-sig", "\n")])
def test_vendor_exports(tmp_path, text, units, encoding, end):
    ds = log(tmp_path, text.replace("\n", end), encoding)
    check(ds)
    assert (ds.current.values.tolist(), ds.current.units) == (CURRENT, units)
    np.testing.assert_array_equal(ds.timestamp, np.array(STAMPS, "M8[s]"))


def test_ndax(tmp_path):
    pytest.importorskip("NewareNDA")
    ds = open_cycler_log(ndax(tmp_path / "a.ndax"))
    check(ds)
    np.testing.assert_allclose(ds.current, CURRENT)
    with pytest.raises(HyperspecError, match="entities"):
        open_cycler_log(ndax(tmp_path / "a.ndax", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("# time [h]\tvoltage [V]\n0\t3.25\n0.5\t3.5\n1.5\t4.125\n", {}),
        ("# t (min) E (V vs. Li)\n0,3.25\n30,3.5\n90,4.125\n", {}),
        ("Cell 7\n\nTIME;VOLTAGE;\nh;mV;\n0;3250;\n;;\n0,5;3500;\n1,5;4125;\nEnd of test\n", {}),
        ('"voltage_V","time_s"\n"3.25","0"\n"3.5","1,800"\n"4.125","5,400.0"\n', {}),
        ("time [s],voltage [V]\ns,V\n0,3.25\n1800,3.5\n5400,4.125\n", {}),
        ("time/s   Ewe/V\n5400  4.125\n1800  3.5\n   0  3.25\n", {}),
        ("Date,Time,U/V\n2024-02-13,23:00:00,3.25\n2024-02-13,23:30:00,3.5\n2024-02-14,00:30:00,4.125", {}),
        ("Step Index,Step Time (h),Voltage\n1,0,3.25\n1,0.5,3.5\n2,1,4.125\n", {}),
        ("0 3.25\n0.5 3.5\n1.5 4.125\n", {"units": {"time": "h"}}),
        (
            "a,b,c (mV)\n0,9,3250\n1800,9,3500\n5400,9,4125\n",
            {"columns": {"time": 0, "voltage": "c (mV)"}, "units": {"time": "s"}},
        ),
        ("time (s);voltage (V)\n0;3,250\n1800;3,500\n5400;4,125\n", {"decimal": ","}),
    ],
)
def test_plain_tables(tmp_path, text, options):
    check(log(tmp_path, text, **options))


def test_a_compressed_furnace_log_with_a_gap(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress("t (min),T (°C)\n0,25\n1,\n2,45\n".encode()))
    ds = open_cycler_log(tmp_path / "a.csv.gz")
    np.testing.assert_array_equal([ds.time, ds.temperature], [[0, 60, 120], [25, np.nan, 45]])
    assert ds.temperature.units == "degC"


@pytest.mark.parametrize("cell", ["", "NaN", "#DIV/0!"])
def test_a_row_without_a_time_is_left_out_with_a_warning(tmp_path, cell):
    with pytest.warns(HyperspecWarning, match="line 3"):
        check(log(tmp_path, f"time/s,Ewe/V\n0,3.25\n{cell},3.3\n1800,3.5\n5400,4.125\n"))


def test_a_time_without_units_gets_a_warning(tmp_path):
    with pytest.warns(HyperspecWarning, match="seconds are assumed"):
        check(log(tmp_path, "time,voltage\n0,3.25\n1800,3.5\n5400,4.125\n"))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %H:%M",
        "%d.%m.%y %H:%M:%S,%f",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %I:%M %p",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
    ],
)
def test_date_spellings(tmp_path, spelling):
    ds = log(tmp_path, dated(spelling))
    check(ds)
    np.testing.assert_array_equal(ds.timestamp, np.array(STAMPS, "M8[s]"))


def test_zones_are_taken_to_utc(tmp_path):
    text = (
        "time,voltage\n2024-03-31T01:30+01:00,3.25\n2024-03-31T03:00+02:00,3.5\n2024-03-31T04:00+02:00,4.125"
    )
    ds = log(tmp_path, text)
    check(ds)
    assert ds.timestamp[0] == np.datetime64("2024-03-31T00:30") and ds.timestamp.time_zone == "UTC"


def test_day_or_month_is_never_guessed(tmp_path):
    text = dated("%d/%m/%Y %H:%M", [stamp.replace(day=1) for stamp in STAMPS])
    with pytest.raises(HyperspecError, match=r"line 2.*date_order='dmy' or date_order='mdy'"):
        log(tmp_path, text)
    assert log(tmp_path, text, date_order="dmy").timestamp[0] == np.datetime64("2024-02-01T11:30")
    assert log(tmp_path, text, date_order="mdy").timestamp[0] == np.datetime64("2024-01-02T11:30")
    overnight = "Test Time (s),Date,Voltage\n0,01/02/2024 23:00,3\n7200,02/02/2024 01:00,3\n"
    assert log(tmp_path, overnight).timestamp[0] == np.datetime64("2024-02-01T23:00")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("\0\1\2\3" * 9 + "abc" * 99, "neither text"),
        ("BIO-LOGIC MODULAR FILE\x1a \0\0\0\0", r"\.mpt"),
        ("shift,counts\n100,5\n101,6\n", "no columns of time.*columns="),
        ("100 5000\n101 6000\n", "too high"),
        ("time/s,Ewe/V\n", "no records"),
        ("time/s;Ewe/V\n1;3,250\n2;3,500\n", "line 2.*decimal="),
        ("time/s,Ewe/V\n1,3,25\n", "line 2 has 3 cells"),
        ("time/s,Ewe/V\n1,3\n2,3x\n", "line 3: '3x'"),
        ("time/s,Ewe/V\n1,3\nx2,3\n3,3\n", "line 3.*not a record"),
        ("time/s,Ewe/V\n1,3\n5,3\n2,3\n", "line 4.*back in time"),
        ("time/weeks,Ewe/V\n1,3\n", "unknown units"),
        (ARBIN[:-5], "cut off in line 4"),
    ],
)
def test_bad_logs_are_named(tmp_path, text, message):
    with pytest.raises(HyperspecError, match=f"log.txt.*{message}"):
        log(tmp_path, text)


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_a_log_can_be_saved(tmp_path, suffix):
    ds = log(tmp_path, NEWARE)
    hyperspec.save(ds, tmp_path / f"a{suffix}")
    xr.testing.assert_equal(hyperspec.open_dataset(tmp_path / f"a{suffix}"), ds)


@pytest.mark.parametrize("text", [EC_LAB, ARBIN, NEWARE, NESTED, dated("%d %b %Y %I:%M %p"), None])
def test_a_damaged_log_gives_data_or_our_error(tmp_path, text):
    path, rng, refused = tmp_path / "log", random.Random(0), 0
    whole = text.encode() if text else ndax(path).read_bytes()
    for _ in range(ROUNDS):
        raw = bytearray(whole[: rng.choice([len(whole), rng.randrange(1, len(whole))])])
        for _ in range(rng.randrange(4)):
            raw[rng.randrange(len(raw))] = rng.choice(b'",;:\t\n/.-e 09(\xb2\0')
        path.write_bytes(raw)
        try:
            with warnings.catch_warnings(action="ignore"):
                assert (np.diff(open_cycler_log(path).time) >= 0).all()
        except HyperspecError as error:
            refused += str(path) in str(error)
    assert refused > ROUNDS / 5
