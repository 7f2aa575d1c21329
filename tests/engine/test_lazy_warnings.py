import warnings

import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec.engine import warn_if_above

VALUES = xr.DataArray(np.array([0.0, 2.0, 0.0, np.nan, 3.0, 0.0, 0.0, 1.0]), dims="spectrum")
MESSAGE = "Look at {share} of the spectra."


def messages_of(work):
    with warnings.catch_warnings(record=True, action="always") as caught:
        work()
    return [str(w.message) for w in caught if w.category is hyperspec.HyperspecWarning]


def test_the_warning_comes_with_the_values_however_they_are_got(tmp_path):
    assert messages_of(lambda: warn_if_above(VALUES, 1, MESSAGE)) == ["Look at 2 of 8 spectra."]
    assert messages_of(lambda: warn_if_above(VALUES.chunk(2), 1, MESSAGE)) == []
    lazy = warn_if_above(VALUES.chunk(2), 1, MESSAGE).to_dataset(name="share")
    assert set(messages_of(lazy.compute)) == {"Look at some of the spectra."}
    for name in ("out.zarr", "out.nc", "out.csv"):
        saved = messages_of(lambda name=name: hyperspec.save(lazy, tmp_path / name))
        assert saved == ["Look at 25% of the spectra."]


@pytest.mark.parametrize("values", [VALUES, VALUES.chunk(2)], ids=["in memory", "lazy"])
def test_sound_values_give_none(values, tmp_path):
    assert messages_of(lambda: warn_if_above(values, 3, MESSAGE).compute()) == []
    assert messages_of(lambda: hyperspec.save(warn_if_above(values, 3, MESSAGE), tmp_path / "a.zarr")) == []
