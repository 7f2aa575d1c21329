"""Rows of decimal numbers, from bytes to exactly the floats that Python's `float` gives.

pandas rounds as exactly from 3.1 on, but it is slower on small files, and cannot hand back the first line
that is no plain row, which the caller judges. Short numbers take Clinger's exact path. Long ones are
multiplied out in double-double arithmetic (Dekker), and left to the caller where that cannot settle the
rounding.
"""

from fractions import Fraction

import numpy as np

from hyperspec.kernels.jit import inline, kernel

_REACH = 250
_POWERS = [Fraction(10) ** exponent for exponent in range(-_REACH, _REACH + 1)]
_HIGH = np.array([float(power) for power in _POWERS])
_LOW = np.array([float(power - Fraction(float(power))) for power in _POWERS])
_TAB, _NEWLINE, _SPACE, _QUOTE, _PLUS, _MINUS, _ZERO, _NINE = b'\t\n "+-09'
_LOWER_CASE, _A, _D, _E, _N = 32, *b"aden"
_TEN = np.uint64(10)
_ROOM_FOR_A_DIGIT = np.uint64(10**18)
_EXACT = np.uint64(2**53)


@inline
def _halves(value: float) -> tuple[float, float]:
    scaled = 134217729.0 * value
    upper = scaled - (scaled - value)
    return upper, value - upper


@inline
def _scaled(digits: np.uint64, exponent: int, truncated: bool) -> float:
    """digits x 10^exponent, correctly rounded; -1 where that is in doubt."""
    if digits <= _EXACT and -22 <= exponent <= 22:
        if exponent < 0:
            return float(digits) / _HIGH[_REACH - exponent]
        return float(digits) * _HIGH[_REACH + exponent]
    if abs(exponent) > _REACH:
        return -1.0
    high = float(digits)
    low = float(np.int64(digits - np.uint64(high)))
    power = _HIGH[_REACH + exponent]
    product = high * power
    (a, b), (c, d) = _halves(high), _halves(power)
    rest = (((a * c - product) + a * d + b * c) + b * d) + (high * _LOW[_REACH + exponent] + low * power)
    doubt = product * (1.1e-18 if truncated else 1e-28)
    value = product + (rest - doubt)
    return value if value == product + (rest + doubt) else -1.0


@inline
def _number(text: np.ndarray, at: int, mark: int) -> tuple[float, int]:
    """The number at a position, and the position after it, or -1 where there is none."""
    sign = -1.0 if text[at] == _MINUS else 1.0
    if text[at] == _MINUS or text[at] == _PLUS:
        at += 1
    if text[at] | _LOWER_CASE == _N and text[at + 1] | _LOWER_CASE == _A:
        return np.nan, at + (3 if text[at + 2] | _LOWER_CASE == _N else 2)
    digits, exponent, marked, truncated, start = np.uint64(0), 0, 0, False, at
    while True:
        byte = text[at]
        if _ZERO <= byte <= _NINE:
            if digits < _ROOM_FOR_A_DIGIT:
                digits = digits * _TEN + np.uint64(byte - _ZERO)
                exponent -= marked
            else:
                truncated = True
                exponent += 1 - marked
        elif byte == mark and not marked:
            marked = 1
        else:
            break
        at += 1
    if at - start == marked:
        return 0.0, -1
    if text[at] | _LOWER_CASE == _E or text[at] | _LOWER_CASE == _D:
        direction = -1 if text[at + 1] == _MINUS else 1
        at += 2 if text[at + 1] == _MINUS or text[at + 1] == _PLUS else 1
        power, start = 0, at
        while _ZERO <= text[at] <= _NINE and at - start < 4:
            power = 10 * power + (text[at] - _ZERO)
            at += 1
        if at == start:
            return 0.0, -1
        exponent += direction * power
    value = _scaled(digits, exponent, truncated)
    return sign * value, at if value >= 0 else -1


@kernel
def parse_rows(text: np.ndarray, start: int, delimiter: int, mark: int, out: np.ndarray) -> tuple[int, int]:
    """Fill rows of `out` from `text[start:]`, up to the first line that is not a plain row of that width.

    `text` ends in a newline. A `delimiter` of space means any white space, and a `mark` of -1 allows whole
    numbers only. Returns the position of the first line left, and the number of rows filled.
    """
    width, rows = out.shape[1], 0
    tab = _SPACE if delimiter == _TAB else _TAB
    while start < text.size and rows < out.shape[0]:
        at = start
        for column in range(width):
            while text[at] == _SPACE or text[at] == tab:
                at += 1
            if column and delimiter != _SPACE and (text[at] == delimiter or text[at] == _NEWLINE):
                value = np.nan
            else:
                quoted = text[at] == _QUOTE
                value, at = _number(text, at + quoted, mark if quoted or mark != delimiter else -1)
                if at < 0 or (quoted and text[at] != _QUOTE) or (column == 0 and np.isnan(value)):
                    return start, rows
                at += quoted
            out[rows, column] = value
            end = at
            while text[at] == _SPACE or text[at] == tab:
                at += 1
            if column < width - 1:
                if at == end if delimiter == _SPACE else text[at] != delimiter:
                    return start, rows
                at += delimiter != _SPACE
        while text[at] == delimiter or text[at] == _SPACE or text[at] == _TAB:
            at += 1
        if text[at] != _NEWLINE:
            return start, rows
        start, rows = at + 1, rows + 1
    return start, rows
