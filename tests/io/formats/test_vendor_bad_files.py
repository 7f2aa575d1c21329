"""Cut, corrupt and oversized vendor files give data or a `HyperspecError`, in little memory."""

import struct
import sys
import tracemalloc
import warnings
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hyperspec
from hyperspec import HyperspecError
from hyperspec.io.registry import load_reader
from hyperspec.io.sniffing import find_reader
from tests.io.formats import vendor_files as files
from tests.io.formats.vendor_files import Y

pytestmark = pytest.mark.filterwarnings("ignore::hyperspec.HyperspecWarning")

SAMPLES = {write.__name__: write() for write in (*files.XRD, *files.XPS, *files.OPTICAL)}
SAMPLES |= {
    "wdf map": files.wdf([Y] * 4, {(3, 5): [1, 2, 1, 2], (4, 5): [1, 1, 2, 2]}),
    "wip map": files.wip(np.ones((2, 2, 1)) * Y),
    "compressed mat": files.mat(compressed=True),
    "opus series": files.opus(series=2),
    "spc series": files.spc([Y] * 4, 20, planes=2),
    "irregular vamas": files.vamas(regular=False),
    "omnic group": files.omnic(2),
}
# These state neither their length nor their end, so some cuts leave a valid shorter file.
OPEN_ENDED = ("uxd", "casa")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "probe.dat"


def outcome(path, content, **options):
    """The first region's values, or None for a refusal."""
    path.write_bytes(content)
    try:
        return next(iter(hyperspec.open_datatree(path, **options).values())).signal.values
    except HyperspecError as error:
        assert path.name in str(error)
        assert not isinstance(error.__cause__, MemoryError | RecursionError)
        return None


def format_of(path, content):
    path.write_bytes(content)
    return find_reader([path])[0].name


@pytest.mark.parametrize("name", SAMPLES)
def test_a_cut_file_never_gives_other_numbers_silently(path, name):
    content = SAMPLES[name]
    whole, format = outcome(path, content), format_of(path, content)
    lengths = np.random.default_rng(1).integers(len(content), size=25)
    for length in (0, *lengths, *range(len(content) - 6, len(content))):
        with warnings.catch_warnings(record=True, action="always") as warned:
            values = outcome(path, content[:length], format=format)
        if values is not None and not any("cut off" in str(warning.message) for warning in warned):
            assert_array_equal(values, whole[: len(values)] if name in OPEN_ENDED else whole)
        outcome(path, content[:length])  # whichever reader takes what is left


@pytest.mark.parametrize("name", SAMPLES)
def test_corruption_gives_data_or_an_error(path, name):
    content, random = SAMPLES[name], np.random.default_rng(2)
    assert outcome(path, content) is not None
    used = np.flatnonzero(np.frombuffer(content, np.uint8) % 255)
    patches = [b"\xff\xff\xff\x7f", b"\xff" * 8, bytes(4), b"999999999", b"\n", b"-", b"\x10"]
    tracemalloc.start()
    try:
        for _ in range(25):
            damaged = bytearray(content)
            for at in random.choice(used, random.integers(1, 3)):
                patch = random.bytes(1) if random.random() < 0.4 else patches[random.integers(len(patches))]
                damaged[at : at + len(patch)] = patch
            tracemalloc.reset_peak()
            outcome(path, damaged)
            assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


def patched(content, offset, code, *values):
    content = bytearray(content)
    struct.pack_into("<" + code, content, offset, *values)
    return bytes(content)


def nested_cells(depth):
    value = np.ones(1)
    for _ in range(depth):
        value, inner = np.empty(1, object), value
        value[0] = inner
    return value


ENTITIES = b'<!DOCTYPE x [<!ENTITY a "1 2 3">]><xrdMeasurements>&a;</xrdMeasurements>'
REFUSALS = {
    "bytes of the counts are declared": patched(files.raw3(), 716, "I", 2**31),
    "the header declares": patched(files.wdf(), 64, "QQ", 2**40, 2**40),
    "bytes of the spectra are declared": patched(files.spc(), 4, "I", 2**31),
    "declares 2147483648 points": patched(files.omnic(), 356, "I", 2**31),
    "declares 1073741824 spectra": patched(
        files.opus(series=2), files.opus(series=2).index(b"END") + 12, "i", 2**30
    ),
    "268435456 points are declared": patched(files.opus(series=2), 80, "i", 2**28),
    "parameter at byte 60": patched(files.opus(), 66, "h", -4),
    "tag at byte 8": patched(files.wip(), 29, "Q", 8),
    "values are due after line": files.vamas().replace(b"\r\n24\r\n", b"\r\n24000000000\r\n"),
    "'1O3.0' in the values after line": files.vamas().replace(b"103.0", b"1O3.0"),
    "more than a file of its size": files.jcamp("20As99999999999", points=10**12),
    "past the declared points": files.jcamp("20As99999999999"),
    "line 11 fails its check": files.jcamp().replace(b"22.5G0001", b"22.5G0002"),
    "12 of 13 declared": files.jcamp(points=13),
    "points and commas are mixed": files.casa().replace(b"70001.0", b"70,001").replace(b"90\n", b"90,5\n"),
    "decimals or thousands": b"B.E.\tCPS\n285\t1,234\n286\t987\n",
    "'#N/A' in line 2": b"B.E.\tCPS\n#N/A\t5\n286\t987\n",
    "entities": ENTITIES,
    "XML is nested more than 100": b"<LSX_Data>" + b"<a>" * 5000,
    "variables are nested more than 100": files.mat(userdata=nested_cells(101)),
    "unusual method": files.zipped({"Experiment0/RawData0.xml": "<a/>"}, zipfile.ZIP_BZIP2),
    "Save As": b"LabSpec6" + bytes(100),
    r"\.mpt": b"BIO-LOGIC MODULAR FILE\x1a" + bytes(100),
}


@pytest.mark.parametrize("reason", REFUSALS)
def test_refusals_give_the_reason(path, reason):
    path.write_bytes(REFUSALS[reason])
    with pytest.raises(HyperspecError, match=reason):
        hyperspec.open_dataset(path)


def test_archive_that_declares_too_much(path):
    content = files.brml()
    path.write_bytes(patched(content, content.index(b"PK\x01\x02") + 24, "I", 2**31))
    with pytest.raises(HyperspecError, match="expands past the limit"):
        hyperspec.open_dataset(path)


def test_missing_library_gives_the_install_command(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "witio", None)
    path.write_bytes(files.wip())
    with pytest.raises(HyperspecError, match=r"pip install.*vendor"):
        hyperspec.open_dataset(path)


def test_spc_has_no_signature_but_takes_no_foreign_files(path):
    sniff, random = load_reader("spc").sniff, np.random.default_rng(3)
    texts = [
        f"{start} spectrum of the day, 1 2 3 4 5 6\n1 2\n" for start in ("OK", "AM", "K", "Laser", "Map")
    ]
    foreign = [text.encode(encoding) for text in texts for encoding in ("ascii", "utf-16-be")]
    foreign += [files.zipped({"a.txt": "1 2"}), *(b"\0K" + random.bytes(600) for _ in range(200))]
    assert not any(sniff(path, head) for head in foreign)
