"""Small tables in each layout, with known content."""

import numpy as np

AXIS = 1000.25 + 12.5 * np.arange(40)
VALUES = (np.random.default_rng(0).gamma(2, 900, (6, 40)) - 300).round(2)
Y, X = np.repeat([-1.5, 3.0], 3), np.tile([0.0, 2.5, 5.0], 2)

_COLUMNS = np.c_[AXIS, VALUES.T].tolist()
LAYOUTS = {
    "two": [["Raman shift (cm-1)", "Counts"], *(row[:2] for row in _COLUMNS)],
    "errors": [["2theta", "I", "sigma"], *(row[:3] for row in _COLUMNS)],
    "wide": [["", *(f"s{number}" for number in range(6))], *_COLUMNS],
    "witec": [
        ["X-Axis", *(f"Map 1({number % 3}/{number // 3})" for number in range(6))],
        ["rel. 1/cm", *["CCD cts"] * 6],
        *_COLUMNS,
    ],
    "series": [["", *AXIS.tolist()], *np.c_[1.5 * np.arange(6), VALUES].tolist()],
    "map": [["", "", *AXIS.tolist()], *np.c_[X, Y, VALUES].tolist()],
    "named": [["sample", *AXIS.tolist()], *([f"s{n}", *row] for n, row in enumerate(VALUES.tolist()))],
    "long": [
        ["#X", "#Y", "#Wave", "#Intensity"],
        *np.c_[X.repeat(40), Y.repeat(40), np.tile(AXIS, 6), VALUES.ravel()].tolist(),
    ],
}


def expected(layout):
    """The signal that a layout holds."""
    if layout in ("two", "errors"):
        return VALUES[0]
    return VALUES.reshape(2, 3, 40) if layout in ("witec", "map", "long") else VALUES


def as_text(rows, delimiter="\t", end="\n", cell=str):
    return "".join(delimiter.join(map(cell, row)) + end for row in rows)


def write(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path
