"""Write small Xradia files: a minimal OLE2 writer, and the streams that a microscope stores."""

import struct

import numpy as np

END, FREE, TABLE = 0xFFFFFFFE, 0xFFFFFFFF, 0xFFFFFFFD


class Sectors:
    def __init__(self, size, scattered=False):
        self.size, self.scattered, self.blocks, self.table = size, scattered, [], []

    def add(self, content):
        """Store a chain and return its first sector."""
        count, first = -(-len(content) // self.size), len(self.blocks)
        order = list(range(first, first + count))
        if self.scattered:
            order = order[count // 2 :] + order[: count // 2]
        self.blocks += [b""] * count
        self.table += [END] * count
        for k, sector in enumerate(order):
            self.blocks[sector] = content[k * self.size : (k + 1) * self.size].ljust(self.size, b"\0")
            self.table[sector] = order[k + 1] if k + 1 < count else END
        return order[0] if order else END


def table_bytes(table):
    return np.array(table + [FREE] * (-len(table) % 128), "<u4").tobytes()


def write_ole(path, streams):
    """Large streams come last and are fragmented, so that a cut removes pixels and leaves the tables."""
    tables = sum(len(content) + 1024 for content in streams.values()) // (512 * 120) + 1
    large, small = Sectors(512, scattered=True), Sectors(64)
    large.blocks, large.table = [b""] * tables, [TABLE] * tables
    entries = {"": {"name": "Root Entry", "type": 5}}
    for name in streams:
        parts = name.split("/")
        for depth in range(len(parts)):
            key, parent = "/".join(parts[: depth + 1]), entries["/".join(parts[:depth])]
            if key not in entries:
                sibling, parent["child"] = parent.get("child", FREE), len(entries)
                entries[key] = {"name": parts[depth], "type": 2 if key == name else 1, "right": sibling}
    for name, content in streams.items():
        if len(content) < 4096:
            entries[name] |= {"start": small.add(content), "size": len(content)}
    packed, small_table = b"".join(small.blocks), table_bytes(small.table)
    large.scattered = False
    entries[""] |= {"start": large.add(packed), "size": len(packed)}
    small_start, directory_start = large.add(small_table), large.add(bytes(128 * len(entries)))
    large.scattered = True
    for name, content in streams.items():
        if len(content) >= 4096:
            entries[name] |= {"start": large.add(content), "size": len(content)}
    directory = b"".join(
        struct.pack(
            "<64sHBBIII36xIQ",
            entry["name"].encode("utf-16-le"),
            2 * len(entry["name"]) + 2,
            entry["type"],
            1,
            FREE,
            entry.get("right", FREE),
            entry.get("child", FREE),
            entry.get("start", 0),
            entry.get("size", 0),
        )
        for entry in entries.values()
    )
    body = bytearray(table_bytes(large.table).ljust(512 * tables, b"\xff") + b"".join(large.blocks))
    body[512 * directory_start : 512 * directory_start + len(directory)] = directory
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack(
        "<9I", 0, tables, directory_start, 0, 4096, small_start, len(small_table) // 512, END, 0
    )
    path.write_bytes(header + table_bytes(list(range(tables)))[:436] + body)
    return path


def integer(value):
    return struct.pack("<I", value)


def floats(values, stride=1):
    values = np.ravel(values)
    spaced = np.zeros(stride * (values.size - 1) + 1, "<f4")
    spaced[::stride] = values
    return spaced.tobytes()


def write_xradia(path, images, energy=None, exposure=None, angle=None, motors=None, stride=1, extra=None):
    """`extra` adds or replaces streams, and removes those given as None."""
    images = np.reshape(images, (-1, *np.shape(images)[-2:]))
    count, height, width = images.shape
    streams = {
        "ImageInfo/ImageWidth": integer(width),
        "ImageInfo/ImageHeight": integer(height),
        "ImageInfo/NoOfImages": integer(count),
        "ImageInfo/DataType": integer({"uint16": 5, "float32": 10}[images.dtype.name]),
        "ImageInfo/PixelSize": floats(0.025),
        "ImageInfo/Current": floats([7.0] * count),
    }
    for name, values in {"Energy": energy, "ExpTimes": exposure, "Angles": angle}.items():
        if values is not None:
            streams[f"ImageInfo/{name}"] = floats(np.broadcast_to(values, count), stride)
    if motors:
        streams["PositionInfo/AxisNames"] = b"".join(name.encode().ljust(25, b"\0") for name in motors)
        streams["PositionInfo/MotorPositions"] = floats(np.column_stack(list(motors.values())))
    for k, image in enumerate(images):
        streams[f"ImageData{k // 100 + 1}/Image{k + 1}"] = image.tobytes()
    streams |= extra or {}
    return write_ole(path, {name: content for name, content in streams.items() if content is not None})
