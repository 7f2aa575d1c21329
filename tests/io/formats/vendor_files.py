"""Small files in the vendors' layouts, as bytes. Unless told otherwise, each holds `Y` over `X`."""

import io
import struct
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import scipy.io

from tests.xradia_files import write_ole

X = 20 + 0.5 * np.arange(12)
Y = np.array([103.0, 98, 120, 340, 910, 70001, 620, 150, 150, 150, 99, 104])


def words(values, separator=" "):
    return separator.join(f"{value:.10g}" for value in values)


def rows(*columns, separator=" "):
    return "".join(words(row, separator) + "\n" for row in zip(*columns, strict=True))


def floats(values, dtype="<f4"):
    return np.asarray(values).astype(dtype).tobytes()


def record(size, *fields, order="<"):
    """Zeros, with each (offset, codes, *values) filled in."""
    content = bytearray(size)
    for offset, codes, *values in fields:
        struct.pack_into(order + codes, content, offset, *values)
    return bytes(content)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, method)
    return content.getvalue()


def xrdml(scans=(Y,), element="intensities", axis="Gonio", extra="", start="2024-03-01T10:00:00+01:00"):
    body = "".join(
        f"""<scan scanAxis="{axis}"><header><startTimeStamp>{start}</startTimeStamp></header><dataPoints>
        <positions axis="2Theta" unit="deg"><startPosition>20</startPosition><endPosition>25.5</endPosition>
        </positions><positions axis="Omega" unit="deg"><listPositions>{words(X / 2)}</listPositions>
        </positions>{extra}<commonCountingTime unit="seconds">2</commonCountingTime>
        <{element} unit="counts">{words(values)}</{element}></dataPoints></scan>"""
        for values in scans
    )
    return f"""<?xml version="1.0" encoding="UTF-8"?>
    <xrdMeasurements xmlns="http://www.xrdml.com/XRDMeasurement/2.1"><xrdMeasurement>
    <usedWavelength><kAlpha1>1.78901</kAlpha1></usedWavelength>{body}</xrdMeasurement></xrdMeasurements>""".encode()


def ras(factors=(1,) * 12, axis="TwoThetaTheta", scans=1):
    keys = {"HW_XG_WAVE_LENGTH_ALPHA1": 1.78901, "MEAS_DATA_COUNT": 12, "MEAS_SCAN_AXIS_X": axis}
    keys |= {"MEAS_SCAN_SPEED": 15, "MEAS_SCAN_SPEED_UNIT": "deg/min", "MEAS_SCAN_STEP": 0.5}
    header = "".join(f'*{key} "{value}"\n' for key, value in keys.items())
    scan = f"*RAS_HEADER_START\n{header}*RAS_HEADER_END\n*RAS_INT_START\n{rows(X, Y, factors)}*RAS_INT_END\n"
    return f"*RAS_DATA_START\n{scan * scans}*RAS_DATA_END\n".encode("shift_jis")


def rasx(factors=(1,) * 12):
    conditions = """<Conditions><XrayGenerator><WavelengthKalpha1>1.78901</WavelengthKalpha1></XrayGenerator>
    <ScanInformation><AxisName>TwoTheta</AxisName><Speed>2</Speed><SpeedUnit>sec</SpeedUnit>
    </ScanInformation></Conditions>"""
    profile = "\ufeff" + rows(X, Y, factors, separator="\t")
    return zipped({"Data0/Profile0.txt": profile, "Data0/MesurementConditions0.xml": conditions})


def brml(still=False):
    data = words([2, *Y], ",") if still else rows([2] * 12, X / 2, X, Y, separator=",")
    start, length = (1, 12) if still else (3, 1)
    raw = f"""<RawData><DataRoutes><DataRoute RouteFlag="Measured"><ScanInformation><ScanAxes>
    <ScanAxisInfo AxisName="TwoTheta"><Reference>22</Reference><Start>-2</Start><Stop>3.5</Stop>
    </ScanAxisInfo>
    </ScanAxes></ScanInformation>{"".join(f"<Datum>{row}</Datum>" for row in data.split())}<DataViews>
    <RawDataView Start="0" LogicName="MeasuredTime"/><RawDataView Start="1"><Varying>
    <FieldDefinitions FieldName="Theta"/><FieldDefinitions FieldName="TwoTheta"/></Varying></RawDataView>
    <RawDataView Start="{start}" Length="{length}"><Recording Category="Count"/></RawDataView></DataViews>
    </DataRoute></DataRoutes><WaveLengthAlpha1 Value="1.78901"/></RawData>"""
    return zipped({"Experiment0/RawData0.xml": raw})


def uxd(key="2THETACOUNTS", drive="COUPLED", scans=1):
    table = rows(X, Y) if key.startswith("2THETA") else f"{words(Y[:8])}\n{words(Y[8:])}\n"
    scan = f"; range\n_DRIVE='{drive}'\n_STEPTIME=2\n_STEPSIZE=0.5\n_START=20\n_{key}\n{table}"
    return f"_FILEVERSION=2\n_WL1=1.78901\n{scan * scans}".encode()


def raw1(scans=1):
    return b"".join(
        record(156, (0, "4sIff", b"RAW ", 12, 2, 0.5), (24, "f", 20), (72, "f", 1.78901), (152, "I", left))
        + floats(Y)
        for left in reversed(range(scans))
    )


def raw2(scans=1):
    scan = record(52, (0, "HH4xfff", 52, 12, 2, 0.5, 20)) + floats(Y)
    return record(256, (0, "4sH", b"RAW2", scans), (190, "f", 1.78901)) + scan * scans


def raw3(scans=1, kind=0, measured=None):
    listed = measured is not None
    fields = [
        (0, "IIdd", 304, 12, 10, 20),
        (176, "d8xfI", 0.5, 2, kind),
        (248, "III", listed, 4 + 8 * listed, 40),
    ]
    data = (
        b"".join(struct.pack("<fd", *pair) for pair in zip(Y, measured, strict=True)) if listed else floats(Y)
    )
    header = record(712, (0, "8sII", b"RAW1.01", 1, scans), (624, "d", 1.78901))
    return header + (record(344, *fields) + data) * scans


def raw4(scans=1, kind=b"Locked Coupled", drive=b"2Theta"):
    scan = record(160, (32, "24s", kind), (72, "ddIf", 20, 0.5, 12, 2), (136, "II", 4, 92))
    scan += record(92, (0, "III24s", 50, 92, 1, drive), (56, "d", 20)) + floats(Y)
    return (
        record(61, (0, "8s", b"RAW4.00")) + record(136, (0, "II", 30, 136), (80, "d", 1.78901)) + scan * scans
    )


def vamas(names=("C 1s",), mode="NORM", regular=True, source=1000, technique="XPS"):
    mapped, sputtered = mode.startswith("MAP"), mode.endswith("DP")
    lines = [
        "",
        "VAMAS Surface Chemical Analysis Standard Data Transfer Format 1988 May 4",
        *"abcd",
        1,
        "note",
    ]
    lines += [mode, "REGULAR" if regular else "IRREGULAR", 1, *[1, 8, 8] * mapped, 1, "Etch time", "s"]
    lines += [0, 1, 14, 1, 2, "future", len(names)]
    for index, name in enumerate(names):
        lines += [name, "sample", 2024, 3, 1, 10, 0, 0, 1, 0, technique, *[3, 4] * mapped, 30 * index, "Al"]
        lines += [*[18, 1, 1] * sputtered, source, 300, 1, 1, *[9, 9] * mapped, 45, 0, "FAT", 20]
        lines += [1, -4.5, 0, 1, 1, 0, 0, "C", "1s", -1]
        lines += ["Kinetic Energy", "eV", 980, -0.5, 2] if regular else [3, "Kinetic Energy", "eV"]
        lines += ["Intensity", "d", "Transmission", "d", "pulse counting", 0.5, 4, 0]
        lines += [*[500, 1, 1, 1, 45, 0, "cyclic"] * sputtered, 0, 0, 0, 1, "MFP", "d", 0, "future", "future"]
        table = np.array([1000 - X, Y, X / 10][regular:])
        lines += [table.size, *[0, 1] * len(table), *table.T.ravel()]
    return "\r\n".join(map(str, [*lines, "end of experiment", ""])).encode()


def specs(kinetic=False, scans=1, old=False):
    axis = f"Kinetic Energy Axis: {'yes' if kinetic else 'no'}"
    axis = axis if old else f"Energy Axis: {'Kinetic' if kinetic else 'Binding'} Energy"
    text = f"# Created by: SpecsLab Prodigy\n#   {axis}\n#   External Channel Data: yes\n# Group: g\n"
    text += "# Region: C1s\n# Values/Curve: 12\n# Excitation Energy: 1000\n"
    for scan in range(scans):
        text += f"\n# Cycle: 0, Curve: 0, Scan: {scan}\n# ColumnLabels: energy counts/s transmission\n#\n"
        text += rows(1000 - X if kinetic else X, Y, X / 10)
    return (
        text + "\n# External Channel Data Cycle: 0, Ring\n# ColumnLabels: energy Ring\n" + rows(X, X)
    ).encode()


def casa(beside=False):
    lines = ["Cycle 0:steel:C 1s", "\tCharacteristic Energy eV\t1000\tAcquisition Time s\t2"]
    lines += ["K.E.\tCounts\tBackground\t\tB.E.\tCPS\tBackground CPS"]
    lines += [f"{1000 - x}\t{2 * y}\t180\t\t{x}\t{y}\t90" for x, y in zip(X, Y, strict=True)]
    if beside:
        other = [lines[0].replace("C 1s", "O 1s"), lines[1].replace("1000", "1200"), *lines[2:8]]
        lines = [a + "\t" * (8 - a.count("\t")) + b for a, b in zip(lines, other + [""] * 7, strict=True)]
    return "\n".join([*lines, ""]).encode()


def avantage(profile=False):
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "C1s Scan"
    sheet.append(["Axis", "Energy", "Elements=", 12])
    if profile:
        sheet.append([None, "Etch Time (EtchTime)", 0, 30])
    sheet.append(["Binding Energy (E)", None, None, None, *([] if profile else ["Backgnd."])])
    sheet.append(["eV", None, "Counts / s"])
    for x, y in zip(X[::-1], Y[::-1], strict=True):
        sheet.append([x, None, y, *([2 * y] if profile else [None, 90 * int(x > 21)])])
    book.create_sheet("Titles").append(["notes"])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def wdf(spectra=(Y,), origins=None, count=None, unit=1):
    """`origins` maps (type, unit) to one value for each planned spectrum."""
    planned, origins = len(spectra), origins or {(17, 0): [0] * len(spectra)}

    def block(name, content):
        return struct.pack("<4sIQ", name, 0, 16 + len(content)) + content

    sizes = (44, "IQQ", 12, planned, planned if count is None else count)
    header = record(496, sizes, (68, "III", 1, 12, len(origins)), (136, "If", 6, 20000))
    lists = b"".join(struct.pack("<II16x", *key) + floats(values, "<f8") for key, values in origins.items())
    blocks = {b"WDF1": header, b"DATA": floats(np.array(spectra)[:, ::-1])}
    blocks[b"XLST"] = struct.pack("<II", 1, unit) + floats(X[::-1])
    blocks[b"ORGN"] = struct.pack("<I", len(origins)) + lists
    return b"".join(block(*item) for item in blocks.items())


def labspec(spectra=(Y,), axes=()):
    described = "".join(
        f'<LSX><LSX ID="0x7D6CD4DB">{words(values)}</LSX><LSX ID="0x6D707974">{name}</LSX>'
        f'<LSX ID="0x7C696E75">{unit}</LSX></LSX>'
        for name, unit, values in [("Intens", "Cnt", []), ("Spectr", "1/cm", X[::-1]), *axes]
    )
    matrix = "".join(f"<LSX_Row>{words(values[::-1])}</LSX_Row>" for values in spectra)
    tree = f'<LSX_Tree><LSX><LSX ID="0x7B697861">{described}</LSX></LSX></LSX_Tree>'
    return f"<LSX_Data>{tree}<LSX_Matrix>{matrix}</LSX_Matrix></LSX_Data>".encode()


def cells(*items):
    array = np.empty((2, 2), object)
    array[0, 0], array[0, 1], array[1, 0], array[1, 1] = items
    return array


def mat(spectra=(Y,), compressed=False, **fields):
    fields = {
        "name": "map",
        "data": np.array(spectra),
        "axisscale": cells(np.empty(0), "", X, "rel. 1/cm"),
    } | fields
    content = io.BytesIO()
    scipy.io.savemat(content, {"variable": fields}, do_compression=compressed)
    return b"MATLAB 5.0 MAT-file".ljust(116) + content.getvalue()[116:]


def wip(cube=Y[None, None], angle=0.0):
    """`cube` is (x, y, point), with pixels of 2 by 3 µm."""

    def tag(name, value, offset):
        start = offset + 24 + len(name)
        if isinstance(value, dict):
            kind, content = 0, b""
            for item in value.items():
                content += tag(*item, start + len(content))
        elif isinstance(value, str):
            kind, content = 9, struct.pack("<I", len(value)) + value.encode()
        elif isinstance(value, bytes):
            kind, content = 7, value
        else:
            kind, content = (5, floats(value, "<i4")) if isinstance(value, int) else (2, floats(value, "<f8"))
        return (
            struct.pack(f"<I{len(name)}sIQQ", len(name), name.encode(), kind, start, start + len(content))
            + content
        )

    cos, sin = np.cos(angle), np.sin(angle)
    view = {"ModelOrigin": [0, 0, 0], "WorldOrigin": [10, 20, 0], "Scale": np.diag([2, 3, 1])}
    view["Rotation"] = [cos, sin, 0, -sin, cos, 0, 0, 0, 1]
    graph = dict(zip(("SizeX", "SizeY", "SizeGraph"), cube.shape, strict=True))
    graph |= {
        "XTransformationID": 1,
        "SpaceTransformationID": 2,
        "GraphData": {"DataType": 9, "Data": floats(cube)},
    }
    entries = {"TDSpectralTransformation": {"SpectralTransformationType": 0, "Polynom": [20, 0.5, 0]}}
    entries |= {"TDSpaceTransformation": {"ViewPort3D": view}, "TDGraph": graph}
    data = {}
    for index, (kind, content) in enumerate(entries.items()):
        data[f"DataClassName {index}"] = kind
        data[f"Data {index}"] = {"TData": {"ID": index + 1, "Caption": "scan"}, kind: content}
    return b"WIT_PRCT" + tag("WITec Project", {"Version": 5, "Data": data}, 8)


def opus(integers=False, series=0):
    def parameters(**values):
        content = b""
        for name, value in values.items():
            kind, code = {int: (0, "i"), float: (1, "d"), bytes: (2, "4s")}[type(value)]
            content += struct.pack(f"<4shh{code}", name.encode(), kind, struct.calcsize(code) // 2, value)
        return content + b"END".ljust(8, b"\0")

    status = parameters(DPF=1 + integers, NPT=12, FXV=25.5, LXV=20.0, CSF=0.5, DXU=b"WN")
    kind = 15 | 4 << 10 | (2 << 19 if series else 0)
    data = floats([*(2 * Y[::-1]), 7, 7], "<i4" if integers else "<f4")  # longer than declared
    if series:
        members = (data + record(152, (104, "d", 0.5), (136, "d", 5.0 * index)) for index in range(series))
        data = struct.pack("<6i", 0, series, 24, 56, 152, 0) + b"".join(members)
    directory = struct.pack(
        "<9i", kind | 16, len(status) // 4, 60, kind, len(data) // 4, 60 + len(status), 0, 0, 0
    )
    return b"\n\n\xfe\xfe" + struct.pack("<diii", 920622, 24, 3, 2) + directory + status + data


def spc(spectra=(Y,), exponent=-128, flags=0, order="<", z_code=0, planes=0, axes=None):
    """Subfiles of a multifile get exponents of their own. With `axes`, each also has its own axis."""
    flags |= 4 * (len(spectra) > 1) | 0xC0 * bool(axes)
    fields = [
        (0, "BBBbIddI", flags, 0x4B + (order == ">"), 4, exponent, 0 if axes else 12, 20, 25.5, len(spectra))
    ]
    fields += [(28, "BBB", 1, 2, z_code), (316, "IfB", planes, 3, z_code)]
    content = record(512, *fields, order=order) + floats(X, order + "f4") * (flags & 0xC0 == 0x80)
    for index, values in enumerate(spectra):
        own = exponent if exponent == -128 else exponent + index
        content += record(32, (1, "bHff4xI", own, index, 2 * index, 2 * index + 2, len(values)), order=order)
        content += floats(axes[index], order + "f4") if axes else b""
        bits = 16 if flags & 1 else 32
        stored = (values, "f4") if exponent == -128 else (values * 2.0 ** (bits - own), f"i{bits // 8}")
        content += floats(stored[0], order + stored[1])
    return content


def old_spc(spectra=(Y,)):
    content = record(224, (0, "BBhfffBB", 4 * (len(spectra) > 1), 0x4D, 20, 12, 20, 25.5, 1, 2))
    for values in spectra:
        halves = (values * 2**12).astype("<i4").view("<u2").reshape(-1, 2)
        content += record(32, (1, "b", 20)) + halves[:, ::-1].tobytes()
    return content


def shimadzu(sets=1):
    streams = {
        "Data Header": struct.pack("<II", 12, 2),
        "X Data": floats(X, "<f8"),
        "Y Data": floats(Y, "<f8"),
    }
    named = {
        f"DataStorage1/DataSetGroup/DataSet{number + 1}/DataSpectrumStorage/Data/{name}.1": content
        for number in range(sets)
        for name, content in streams.items()
    }
    with tempfile.TemporaryDirectory() as folder:
        return write_ole(Path(folder, "ole"), named).read_bytes()


def omnic(count=1, x_code=1, y_code=17):
    table, content, start = b"", b"", 304 + 48 * count
    for index in range(count):
        header = record(140, (4, "IIIff", 12, x_code, y_code, 25.5, 20), (96, "f", 20000))
        title = record(260, (0, "256sI", b"run", 3_900_000_000 + 60 * index))
        for key, part in ((2, header), (107, title), (3, floats(Y[::-1] + index))):
            table += record(16, (0, "BxII", key, start + len(content), len(part)))
            content += part
    return record(304, (0, "18s", b"Spectral Data File"), (294, "H", 3 * count)) + table + content


DIFDUP = "20A03nK2K20N70O9091\n22.5G0001o9381m70%Tn1N\n25.5A04"


def jcamp(table=DIFDUP, form="XYDATA=(X++(Y..Y))", points=12, labels=""):
    return f"""##TITLE=sample\n##JCAMP-DX=4.24 $$ a comment\n##DATA TYPE=INFRARED SPECTRUM\n##XUNITS=1/CM
##YUNITS=ABSORBANCE\n##FIRSTX=20\n##LASTX=25.5 $$ another\n##NPOINTS={points}\n{labels}##{form}\n{table}
##END=\n""".encode()


XRD = (xrdml, ras, rasx, brml, uxd, raw1, raw2, raw3, raw4)
XPS = (vamas, specs, casa, avantage)
OPTICAL = (wdf, labspec, mat, wip, opus, spc, old_spc, shimadzu, omnic, jcamp)
