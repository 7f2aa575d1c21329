"""Our MRC reader on files that mrcfile, the format's reference library, has written."""

import mrcfile
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hyperspec import HyperspecError, open_dataset

VALUES = np.arange(60).reshape(3, 4, 5) * 4


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "f2", "f4"])
def test_modes_and_byte_orders(tmp_path, dtype, order):
    values = VALUES if dtype[0] == "u" else VALUES - 120
    mrcfile.write(tmp_path / "a.mrc", values.astype(order + dtype), voxel_size=125)
    ds = open_dataset(tmp_path / "a.mrc")
    assert_array_equal(ds.signal, values)
    assert_allclose(ds.x, 0.0125 * np.arange(5))


@pytest.mark.parametrize("length", [37, 4096])
def test_an_image_stack_with_an_extended_header(tmp_path, length):
    with mrcfile.new(tmp_path / "a.mrcs", VALUES.astype("f4")) as file:
        file.set_image_stack()
        file.set_extended_header(np.full(length, 255, "u1").view("V1"))
    assert_array_equal(open_dataset(tmp_path / "a.mrcs").signal, VALUES)


@pytest.mark.parametrize(
    ("voxel_size", "expected"),
    [((100, 200, 1), (0.01, 0.02, "µm")), (1, (1, 1, "pixel")), (0, (1, 1, "pixel"))],
)
def test_voxel_sizes(tmp_path, voxel_size, expected):
    mrcfile.write(tmp_path / "a.mrc", VALUES.astype("f4"), voxel_size=voxel_size)
    ds = open_dataset(tmp_path / "a.mrc")
    assert (ds.x[1], ds.y[1], ds.x.units) == expected


@pytest.mark.parametrize("name", ["a.mrc", "a.mrc.gz"])
@pytest.mark.parametrize("shape", [(12, 5), (2, 3, 2, 5)])
def test_one_image_and_a_stack_of_volumes_open_as_frames(tmp_path, name, shape):
    mrcfile.write(tmp_path / name, VALUES.astype("f4").reshape(shape))
    assert_array_equal(open_dataset(tmp_path / name).signal, VALUES.reshape(-1, *shape[-2:]))


def test_complex_values_are_refused(tmp_path):
    mrcfile.write(tmp_path / "a.mrc", VALUES.astype("c8"))
    with pytest.raises(HyperspecError, match="its mode is 4"):
        open_dataset(tmp_path / "a.mrc")
