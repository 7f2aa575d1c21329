import inspect

import numpy as np
import pytest

from hyperspec import HyperspecError, viz
from hyperspec.viz import plots
from tests.viz.samples import mixed, stack

WITH_NAME = [name for name in plots.__all__ if "name" in inspect.signature(getattr(plots, name)).parameters]


@pytest.mark.parametrize("plot", WITH_NAME)
def test_of_is_a_keyword_wherever_there_is_a_name(plot):
    draw = getattr(viz, plot)
    assert inspect.signature(draw).parameters["of"].kind is inspect.Parameter.KEYWORD_ONLY
    with pytest.raises(HyperspecError, match="'absent'"):
        draw(mixed()[0], of="absent")
    with pytest.raises(HyperspecError, match="Give one"):
        draw(stack(), name="ratio", of="ratio")


def test_of_chooses_the_variable():
    ds = stack()
    picture = viz.image(ds, of="ratio", limits=(-5, 0))
    np.testing.assert_array_equal(picture.dimension_values("value", flat=False), ds.ratio)
    assert picture.vdims[0].range == (-5, 0)
    with pytest.raises(HyperspecError, match="Give one"):
        viz.image(ds, "ratio", of="valid")
