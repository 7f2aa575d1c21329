"""The `(X++(Y..Y))` tables of JCAMP-DX, plain or compressed."""

import math
import re
from collections.abc import Sequence

import numpy as np

from hyperspec.io.containers.parsing import check

# A letter stands for a number's sign and first digit, and says what the number is.
_VALUES = dict(zip("@ABCDEFGHIabcdefghi", [*range(10), *range(-1, -10, -1)], strict=True))
_DIFFERENCES = dict(zip("%JKLMNOPQRjklmnopqr", [*range(10), *range(-1, -10, -1)], strict=True))
_REPEATS = dict(zip("STUVWXYZs", range(1, 10), strict=True))
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)"
_LETTER = r"[@%A-Za-s]\d*\.?\d*|[^\s,;]"
_COMPRESSED_WORD = re.compile(rf"{_NUMBER}(?:[Ee][+-]\d+)?|{_LETTER}")
_PLAIN_WORD = re.compile(rf"{_NUMBER}(?:[Ee][+-]?\d+)?|{_LETTER}")
# E and e are digits too, so they are exponents only where nothing else is compressed.
_COMPRESSION = re.compile(r"[@%A-DF-Za-df-s]|^\s*[\d.+-]+[Ee]\d*\s*$|[Ee]\d*[Ee]")


def ordinates(lines: Sequence[tuple[int, str]], most: int) -> np.ndarray:
    """The Y values of numbered lines, of which no more than `most` are ever made."""
    words = _COMPRESSED_WORD if any(_COMPRESSION.search(line) for _, line in lines) else _PLAIN_WORD
    values: list[float] = []
    repeated = False  # after a difference, the next line repeats the last value as a check
    for number, line in lines:
        row, differences = _row(words.findall(line)[1:], number, most + 1 - len(values))
        if repeated and row:
            closing = number == lines[-1][0] and len(row) == 1  # some programs write 0 there
            agrees = math.isclose(row[0], values[-1], rel_tol=1e-9, abs_tol=1e-9)
            check(agrees or closing, f"line {number} fails its check: {row[0]:g} should be {values[-1]:g}")
            del row[0]
        values += row
        repeated = differences
    return np.array(values)


def _row(words: list[str], number: int, room: int) -> tuple[list[float], bool]:
    """A line's values, and whether it ends in differences."""
    row: list[float] = []
    step = None
    for word in words:
        letter, digits = word[0], word[1:]
        if not row:
            check(letter not in _DIFFERENCES and letter not in _REPEATS, f"line {number} has no first value")
        if letter in _REPEATS:
            count = int(f"{_REPEATS[letter]}{digits}") - 1
            check(len(row) + count <= room, f"line {number} repeats a value past the declared points")
            row += [row[-1] + (step or 0) * times for times in range(1, count + 1)]
        elif letter in _DIFFERENCES:
            step = float(f"{_DIFFERENCES[letter]}{digits}")
            row.append(row[-1] + step)
        else:
            check(
                word[-1].isdigit() or digits or letter in (*_VALUES, "?"),
                f"{word!r} in line {number} is no number",
            )
            step = None
            row.append(float(f"{_VALUES[letter]}{digits}" if letter in _VALUES else word.replace("?", "nan")))
    return row, step is not None
