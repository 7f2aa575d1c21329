import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning

pytestmark = pytest.mark.filterwarnings("ignore:The baseline cuts into")


def test_a_straight_stand_in_for_shirley_is_never_silent(tmp_path):
    x = np.linspace(275, 305, 301)
    rising = 1000 + 30 * (x - 275) + 2000 * np.exp(-((x - 285) ** 2))
    ds = xr.Dataset({"signal": ("binding_energy", rising)}, {"binding_energy": x})
    with pytest.warns(HyperspecWarning, match="No Shirley background fits 1 of 1"):
        result = ds.hs.baseline("shirley")
    assert result.baseline_status == 2
    np.testing.assert_allclose(np.diff(result.baseline, 2), 0, atol=1e-9)
    with pytest.warns(HyperspecWarning, match="100% of the spectra .* straight line"):
        hyperspec.save(ds.expand_dims(time=3).chunk().hs.baseline("shirley"), tmp_path / "net.zarr")
    assert ds.hs.trim((281, 289)).hs.baseline("shirley").baseline_status == 1


@pytest.mark.parametrize("step", ["baseline", "find_peaks"])
def test_a_repeated_position_names_the_remedy(step):
    x = np.r_[0:60, 59:100].astype(float)
    ds = xr.Dataset({"signal": ("raman_shift", np.exp(-((x - 30) ** 2) / 9))}, {"raman_shift": x})
    with pytest.raises(HyperspecError, match="merge_points"):
        getattr(ds.hs, step)()
    assert getattr(ds.hs.merge_points().hs, step)().sizes["raman_shift"] == 100
