import json
import math

import numpy as np

from hyperspec.io.export.small_files import csv_bytes, json_text


def test_csv_spells_cells_as_exports_do():
    rows = [{"a,b": '=1 "x"', "n": 0}, {"a,b": math.nan, "n": np.float64(0.1)}, {"n": True}]
    assert csv_bytes(["a,b", "n"], rows) == b'"a,b","n"\n"\'=1 ""x""",0\n,0.1\n,True\n'


def test_csv_beyond_ascii_has_a_byte_order_mark():
    assert csv_bytes(["µ"], [{"µ": "a\udc80"}]) == b'\xef\xbb\xbf"\xc2\xb5"\n"a\\udc80"\n'


def test_json_has_no_nan():
    value = {"a": (math.nan, -math.inf, 1.5)}
    assert json.loads(json_text(value)) == {"a": [None, None, 1.5]}
    assert json.loads(json_text(value, spell_infinity=True)) == {"a": [None, "-inf", 1.5]}
