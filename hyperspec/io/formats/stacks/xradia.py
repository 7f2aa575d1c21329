"""Xradia (Zeiss) `.xrm` and `.txrm` files."""

import datetime
import functools
import re
from pathlib import Path

import numpy as np

from hyperspec.errors import require
from hyperspec.io.assembly.frame import Frame
from hyperspec.io.assembly.frames import read_stack
from hyperspec.io.containers.ole import MAGIC, Container, open_container

_SUFFIXES = (".xrm", ".txrm")
_DATA_TYPES = {5: "<u2", 10: "<f4"}
_IMAGES_PER_FOLDER = 100
_MOTOR_NAME_BYTES = 25
_PADDED_STRIDE = 10  # float32 values
_DATE = re.compile(rb"(\d\d)/(\d\d)/(\d\d(?:\d\d)?) (\d\d):(\d\d):(\d\d)")
_LARGEST_ENCODER_OFFSET = 0.02  # relative; a motor that is further off has other units, or is not in use


def sniff(path: Path, head: bytes) -> bool:
    """Whether a file is Xradia's. A damaged one counts by its suffix, so that it is reported, not ignored."""
    if path.suffix.lower() in _SUFFIXES:
        return MAGIC.startswith(head[:8]) or not any(head[:8])
    if not head.startswith(MAGIC):
        return False
    try:
        with open_container(path) as file:
            return file.has("ImageInfo/ImageWidth")
    except ValueError:
        return False


def _frames(path: Path) -> list[Frame]:
    with open_container(path) as file:
        shape = (_integer(file, "ImageInfo/ImageHeight"), _integer(file, "ImageInfo/ImageWidth"))
        require(min(shape) > 0, "it gives no image size")
        dtype = _data_type(file, "ImageInfo/DataType")
        claimed = _integer(file, "ImageInfo/NoOfImages") or _stored_count(file)
        # A mosaic counts its tiles, but holds them as one image. The misspelling is Xradia's.
        tiles = _integer(file, "ImageInfo/MosiacRows") * _integer(file, "ImageInfo/MosiacColumns")
        count = 1 if tiles == claimed and not file.has(_image_name(2)) else max(claimed, 1)
        images = [file.image(_image_name(k), shape, dtype) for k in range(1, count + 1)]

        motors = _motors(file, claimed)
        energies, asked = _energies(file, claimed, motors)
        exposures = _positive(_per_frame(file, "ImageInfo/ExpTimes", claimed))
        currents = _positive(motors.get("machine_current"))  # ImageInfo/Current is not the ring's
        angles = _per_frame(file, "ImageInfo/Angles", claimed)
        pixel_size = _item(_positive(_per_frame(file, "ImageInfo/PixelSize", 1)), 0)
        flat = _embedded_flat(file, shape, dtype)
        ys, xs = (_stage_positions(file, axis, claimed) for axis in "YX")
        dates = _dates(file, claimed)
    return [
        Frame(
            image,
            path,
            shape,
            dtype,
            energy=_item(energies, k),
            energy_lacks_units=bool(_item(energies, k)),
            exposure=_item(exposures, k),
            current=_item(currents, k),
            angle=_item(angles, k),
            pixel_size=pixel_size,
            embedded_flat=flat,
            takes_energy_from_name=energies is None,
            asked_energy=_item(asked, k),
            position=None if ys is None or xs is None else (float(ys[k]), float(xs[k])),
            taken=dates[k] if dates else None,
        )
        for k, image in enumerate(images)
    ]


def _image_name(number: int) -> str:
    return f"ImageData{(number - 1) // _IMAGES_PER_FOLDER + 1}/Image{number}"


def _stored_count(file: Container) -> int:
    count = 0
    while file.has(_image_name(count + 1)):
        count += 1
    return count


def _integer(file: Container, name: str) -> int:
    return int.from_bytes(file.read(name)[:4], "little")


def _data_type(file: Container, name: str) -> str:
    code = _integer(file, name)
    require(code in _DATA_TYPES, f"{name} is {code}, and only 5 (uint16) and 10 (float32) are known")
    return _DATA_TYPES[code]


def _floats(file: Container, name: str) -> np.ndarray:
    content = file.read(name)
    return np.frombuffer(content, "<f4", len(content) // 4)


def _per_frame(file: Container, name: str, count: int) -> np.ndarray | None:
    values = _floats(file, name)
    if values.size == 0:
        return None
    if values.size == 1:
        return np.broadcast_to(values, count)
    if values.size in (_PADDED_STRIDE * (count - 1) + 1, _PADDED_STRIDE * count):
        return values[::_PADDED_STRIDE]
    require(values.size >= count, f"{name} holds {values.size} values for {count} images")
    return values[:count]


def _motors(file: Container, count: int) -> dict[str, np.ndarray]:
    """Each motor's position at each frame, by lower-case name."""
    slots = file.read("PositionInfo/AxisNames")
    names = [
        slots[start : start + _MOTOR_NAME_BYTES].partition(b"\0")[0].decode("latin-1").strip().lower()
        for start in range(0, len(slots), _MOTOR_NAME_BYTES)
    ]
    positions = _floats(file, "PositionInfo/MotorPositions")
    if not names or positions.size != count * len(names):
        return {}
    return dict(zip(names, positions.reshape(count, len(names)).T, strict=True))


def _energies(
    file: Container, count: int, motors: dict[str, np.ndarray]
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The best record of the energies, and the next best, which says what was asked for.

    The order is that of ALBA's own converter: the encoder, the motor, then the image's header.
    """
    stored = _per_frame(file, "ImageInfo/Energy", count)
    sources = (motors.get("energyenc"), motors.get("energy"), stored)
    known = [values for values in map(_positive, sources) if values is not None]
    # One number for a whole scan is only its start, where another record shows that the energy moved.
    known = [values for values in known if np.ptp(values) > 0] or known
    if known and known[-1] is stored:
        offsets = [np.abs(values / known[-1].astype(float) - 1).min() for values in known]
        known = [v for v, offset in zip(known, offsets, strict=True) if offset <= _LARGEST_ENCODER_OFFSET]
    return known[0] if known else None, known[1] if len(known) > 1 else None


def _stage_positions(file: Container, axis: str, count: int) -> np.ndarray | None:
    """In µm. The images can be read without them, so a short stream is no error."""
    name = f"ImageInfo/{axis}Position"
    values = None if 1 < _floats(file, name).size < count else _per_frame(file, name, count)
    return values if values is not None and values.size and np.isfinite(values).all() else None


def _dates(file: Container, count: int) -> list[float]:
    """When each image was taken, in seconds. Empty unless all have a date, which is written month first."""
    dates = []
    for fields in _DATE.findall(file.read("ImageInfo/Date")):
        month, day, year, hour, minute, second = map(int, fields)
        try:
            date = datetime.datetime(2000 + year % 100, month, day, hour, minute, second, tzinfo=datetime.UTC)
        except ValueError:
            return []
        dates.append(date.timestamp())
    return dates if len(dates) == count else []


def _positive(values: np.ndarray | None) -> np.ndarray | None:
    """The values, or None where the microscope left zeros in their place."""
    if values is None:
        return None
    return values if (np.isfinite(values) & (values > 0)).all() else None


def _item(values: np.ndarray | None, index: int) -> float | None:
    if values is None or not np.isfinite(values[index]):
        return None
    return float(str(values[index]))  # the shortest decimal: 529.1, not 529.0999755859375


def _embedded_flat(file: Container, shape: tuple[int, int], dtype: str) -> Frame | None:
    if not file.has("ReferenceData/Image"):
        return None
    if file.has("ReferenceData/DataType"):
        dtype = _data_type(file, "ReferenceData/DataType")
    exposure = _item(_positive(_per_frame(file, "ReferenceData/ExpTime", 1)), 0)
    return Frame(file.image("ReferenceData/Image", shape, dtype), file.path, shape, dtype, exposure=exposure)


read = functools.partial(read_stack, _frames)
