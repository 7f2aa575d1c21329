import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")

# Where compounds of the element rise, in eV.
ONSETS = {
    **{"C K": 284.8, "N K": 400.5, "O K": 529, "F K": 689, "Si K": 1845, "P K": 2151, "S K": 2480},
    **{"Ca L3": 348.5, "Ti L3": 457, "Mn L3": 640, "Fe L3": 707.5, "Co L3": 779, "Ni L3": 853, "Cu L3": 931},
    **{"Ti K": 4982, "Mn K": 6553, "Fe K": 7123, "Co K": 7724, "Ni K": 8342, "Cu K": 8984, "Zn K": 9663},
    **{"Ce L3": 5725, "Pt L3": 11564, "Mo K": 20012},
}


def edge_at(onset, noise=0.005):
    width = 0.3 + onset / 4000
    energy = onset + width * np.linspace(-20, 40, 120)
    distance = (energy - onset) / width
    spectrum = (
        0.5 + np.arctan(distance) / np.pi + 0.8 * np.exp(-(((distance - 3) / 2) ** 2)) - 0.002 * distance
    )
    return xr.DataArray(spectrum + np.random.default_rng(0).normal(0, noise, 120), {"energy": energy})


@pytest.mark.parametrize("name", ONSETS)
def test_common_edges(name):
    assert edge_at(ONSETS[name]).hs.find_edge().attrs["edge"] == name


def test_a_descending_axis_in_kev_with_an_odd_frame():
    spectrum = edge_at(8342)[::-1].copy()
    spectrum[100] += 5
    in_kev = spectrum.assign_coords(energy=("energy", spectrum.energy.values / 1000, {"units": "keV"}))
    assert in_kev.hs.find_edge().attrs["edge"] == "Ni K"


def test_a_close_call_warns_and_can_be_settled():
    with pytest.warns(HyperspecWarning, match="but may be"):
        edge_at(2503.2).hs.find_edge()  # between Pb M5 and Mo L3
    assert edge_at(2503.2).hs.find_edge(edge="mo l3").attrs["edge"] == "Mo L3"
    with pytest.raises(HyperspecError, match="lies at 7112 eV"):
        edge_at(2503.2).hs.find_edge(edge="Fe K")
    with pytest.raises(HyperspecError, match="is unknown"):
        edge_at(2503.2).hs.find_edge(edge="iron")


@pytest.mark.parametrize("slope", [-0.01, 0, 0.01])
def test_no_edge(slope):
    energy = np.linspace(700, 730, 100)
    spectrum = slope * energy + np.random.default_rng(0).normal(0, 0.002, 100)
    with pytest.raises(HyperspecError, match=r"no edge between 700 and 730 eV.*edge="):
        xr.DataArray(spectrum, {"energy": energy}).hs.find_edge()


@pytest.mark.parametrize(
    ("file", "name"), [("feo_rt1", "Fe K"), ("ni_metal_rt", "Ni K"), ("cu_metal_rt", "Cu K")]
)
def test_real_spectra(data, file, name):
    assert hyperspec.open_dataset(data / f"txm/larch/{file}.xdi").hs.find_edge().attrs["edge"] == name


def test_ripples_above_an_edge_are_no_edge():
    energy = np.arange(7135.0, 7300, 2)
    ripples = 1 + 0.3 * np.cos((energy - 7135) / 9) * np.exp((7135 - energy) / 50)
    with pytest.raises(HyperspecError, match="falls by more than it rises"):
        xr.DataArray(ripples, {"energy": energy}).hs.find_edge()
    with pytest.warns(HyperspecWarning, match="Er L3, but may be a ripple above the Ni K edge"):
        edge_at(8366).hs.find_edge()
