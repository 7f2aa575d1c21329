"""Seeded checks of the table parser: exact numbers, bounded memory, and no crash on damaged files."""

import gzip
import io
import random
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest

import hyperspec
from hyperspec import HyperspecError
from hyperspec.io.text import decoding as text
from hyperspec.io.text import rows
from hyperspec.kernels.numerals import parse_rows
from tests.io.text.text_files import AXIS, LAYOUTS, VALUES, as_text, expected, write

pytestmark = [pytest.mark.filterwarnings("ignore::hyperspec.HyperspecWarning")]
ROUNDS = 40
JUNK = [
    b"\n",
    b"\t",
    b",",
    b";",
    b'"',
    b"#",
    b"-",
    b".",
    b"e",
    b" ",
    b"\0",
    b"\xff",
    b"nan",
    b"1e999",
    b"9" * 30,
]


def damaged(content, rng):
    content = bytearray(content)
    if rng.random() < 0.25:
        return bytes(content[: rng.randrange(len(content))])
    for _ in range(rng.choice([1, 1, 3, 10])):
        at = rng.randrange(min(len(content), rng.choice([60, 400, 10**6])) + 1)
        content[at : at + rng.choice([0, 1, 1, 8])] = rng.choice([*JUNK, b"", rng.randbytes(1)])
    return bytes(content)


def test_the_kernel_rounds_as_python_does():
    rng = np.random.default_rng(1)
    values = rng.normal(size=20_000) * 10.0 ** rng.integers(-200, 200, 20_000)
    cells = [form % value for form in ("%r", "%.18e", "%.6g") for value in values.tolist()]
    cells += [f"{value:.9f}" for value in rng.normal(0, 1e6, 20_000)] + ["-0.0", "1.", ".5", "+1E+2", "0e99"]
    content, out = np.frombuffer("\n".join([*cells, ""]).encode(), np.uint8), np.empty((len(cells), 1))
    start = done = declined = 0
    while done < len(cells):
        start, count = parse_rows(content, start, ord(","), ord("."), out[done:])
        done += count
        if done < len(cells):
            out[done] = float(cells[done])
            start, done, declined = start + len(cells[done]) + 1, done + 1, declined + 1
    assert out.tobytes() == np.array([float(cell) for cell in cells]).tobytes()
    assert declined < 100  # exact ties only


def outcome(path):
    try:
        table = text.read_table(path)
    except HyperspecError as error:
        return str(error)
    return table.values.shape, np.nan_to_num(table.values, nan=-7).tobytes(), table.header


@pytest.mark.parametrize("delimiter", ["\t", ",", ";", " "])
def test_compiled_and_plain_parsing_agree_on_damaged_files(tmp_path, monkeypatch, delimiter):
    rng, path = random.Random(2), tmp_path / "a.txt"
    content = as_text(LAYOUTS["errors"][:15], delimiter).encode()
    for _ in range(300):
        path.write_bytes(damaged(content.replace(b".", b",") if delimiter == ";" else content, rng))
        outcomes = []
        for compiled in (True, False):
            monkeypatch.setattr(rows, "_worth_compiling", lambda size, answer=compiled: answer)
            outcomes.append(outcome(path))
        assert outcomes[0] == outcomes[1], path.read_bytes()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_block_size_and_spilling_change_nothing(tmp_path, monkeypatch, encoding, end):
    monkeypatch.setattr(text, "BLOCK_BYTES", 61)
    monkeypatch.setattr(rows, "SPILL_FROM_BYTES", 100)
    path = write(tmp_path / "a.txt", "# µ" + end + as_text(LAYOUTS["long"], end=end), encoding)
    np.testing.assert_array_equal(hyperspec.open_dataset(path).signal, expected("long"))
    write(path, as_text([*LAYOUTS["long"], [1, 2]], end=end), encoding)
    with pytest.raises(HyperspecError, match="line 242 "):
        hyperspec.open_dataset(path)


def test_a_large_table_needs_little_more_memory_than_its_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 2**18)
    row = ",".join(["1234.56789012"] * 1000)
    path = write(tmp_path / "a.csv", "".join(f"{point},{row}\n" for point in range(2000)))
    hyperspec.open_dataset(path)
    tracemalloc.start()
    signal = hyperspec.open_dataset(path).signal
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert signal.shape == (1000, 2000)
    assert peak < 1.3 * signal.nbytes


def workbook():
    book = openpyxl.Workbook()
    for row in LAYOUTS["wide"][:8]:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packed(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def samples():
    files = {f"{name}.txt": as_text(table).encode() for name, table in LAYOUTS.items()}
    files |= {f"{name}.csv": as_text(table, ",").encode() for name, table in LAYOUTS.items()}
    two = as_text(LAYOUTS["two"][1:]).encode()
    files["a.xdi"] = b"# XDI/1.0\n# Column.1: energy eV\n# Column.2: mutrans\n" + two
    return files | {
        "a.xsp": two,
        "a.gz": gzip.compress(two, mtime=0),
        "a.zip": packed({"1.xy": two, "2.xy": two}),
    }


def data_or_error(path):
    try:
        ds = hyperspec.open_dataset(path)
    except HyperspecError as error:
        assert path.parent.name in str(error)
    else:
        assert np.isfinite(ds[hyperspec.spectral_dim(ds)]).all()


@pytest.mark.parametrize("name", samples())
def test_damaged_files_give_data_or_an_error_that_names_them(tmp_path, name):
    rng, content = random.Random(name), samples()[name]
    for _ in range(ROUNDS):
        (tmp_path / name).write_bytes(damaged(content, rng))
        data_or_error(tmp_path / name)


def test_damaged_workbooks(tmp_path):
    rng, members, path = random.Random(3), workbook(), tmp_path / "a.xlsx"
    for _ in range(ROUNDS):
        name = rng.choice(["xl/worksheets/sheet1.xml", *members])
        whole = packed(members | {name: damaged(members[name], rng)})
        path.write_bytes(rng.choice([whole, damaged(whole, rng)]))
        data_or_error(path)


def test_workbooks_expand_no_entities_and_no_declared_size(tmp_path):
    members, path, name = workbook(), tmp_path / "a.xlsx", "xl/worksheets/sheet1.xml"
    with_entity = b'<!DOCTYPE w [<!ENTITY n "7">]>' + members[name].replace(b"1000.25", b"&n;")
    for sheet in (with_entity, members[name].replace(b'<row r="8"', b'<row r="999999999"')):
        path.write_bytes(packed(members | {name: sheet}))
        with pytest.raises(HyperspecError, match=r"Entit|1048576 rows"):
            hyperspec.open_dataset(path)


def test_damaged_witec_exports(tmp_path):
    rng = random.Random(4)
    parts = {
        "Header": b"SizeX = 3\nSizeY = 2\nSizeGraph = 40\nScanWidth = 6\nScanHeight = 8\nScanOriginX = 1\n",
        "X-Axis": as_text(AXIS[:, None]).encode(),
        "Y-Axis": as_text(VALUES.reshape(-1, 1)).encode(),
    }
    for _ in range(ROUNDS):
        victim = rng.choice(list(parts))
        for part, content in parts.items():
            (tmp_path / f"a_{part}.txt").write_bytes(damaged(content, rng) if part == victim else content)
        data_or_error(tmp_path / "a_Y-Axis.txt")
