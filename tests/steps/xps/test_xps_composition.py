import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.simulate import xps

TRUTH = {"C 1s": 60, "O 1s": 30, "S 2p": 10}
FACTORS = xps.SENSITIVITY
STATES = [{"name": "sulfide", "center": (161, 163)}, {"name": "sulfate", "center": (168, 170)}]
DOUBLET = {"orbital": "p", "splitting": 1.18}


def backwards(ds):
    return ds.isel(binding_energy=slice(None, None, -1))


def kinetic(ds):
    return ds.hs.convert_axis("kinetic_energy", source=1486.6)


@pytest.mark.parametrize("seed", range(3))
def test_composition_whichever_way_the_axis_runs(seed):
    regions = xps.regions(TRUTH, seed=seed)  # each has its own dwell time
    result = hyperspec.quantify_xps(regions, FACTORS)
    assert result.atomic_percent.to_series().to_dict() == pytest.approx(TRUTH, abs=0.5)
    for turn in (backwards, kinetic):
        turned = hyperspec.quantify_xps({name: turn(ds) for name, ds in regions.items()}, FACTORS)
        np.testing.assert_allclose(turned.atomic_percent, result.atomic_percent, rtol=1e-6)


def test_errors_match_the_scatter():
    result = hyperspec.quantify_xps(xps.regions(TRUTH, repeats=1000), FACTORS)
    np.testing.assert_allclose(result.line_area.mean("spectrum"), [54_000, 63_000, 18_000], rtol=0.002)
    for name in ("line_area", "atomic_percent"):
        np.testing.assert_allclose(
            result[f"{name}_stderr"].mean("spectrum"), result[name].std("spectrum"), 0.08
        )


def test_clipping_turns_noise_into_area():
    regions = xps.regions(TRUTH, repeats=100)
    plain, clipped = (hyperspec.quantify_xps(regions, FACTORS, clip=clip).line_area for clip in (False, True))
    assert (clipped > plain).all()


@pytest.mark.parametrize("clip", [False, True])
def test_blank_regions_have_no_composition(clip):
    result = hyperspec.quantify_xps(xps.regions(dict.fromkeys(TRUTH, 0), repeats=500), FACTORS, clip=clip)
    assert result.atomic_percent.isnull().all()
    assert (result.atomic_percent_status == 2).all()


def test_an_absent_element_is_not_detected():
    result = hyperspec.quantify_xps(xps.regions({**TRUTH, "S 2p": 0}), FACTORS)
    assert result.line_detected.values.tolist() == [True, True, False]
    assert 0 <= result.atomic_percent.sel(line="S 2p") < 0.5


def test_names_surveys_lazy_regions_and_saving(tmp_path):
    made = xps.regions(TRUTH, repeats=2)
    survey = xps.region((0, 600), [(284.8, 5e4)])
    regions = {
        "Wide": survey,
        "C1s Scan": made["C 1s"].chunk(),
        "O 1s_6": made["O 1s"],
        "C KLL": made["S 2p"],
    }
    result = hyperspec.quantify_xps(regions, FACTORS, ignore=["C KLL"], windows={"O 1s": (526, 538)})
    assert result.atomic_percent.chunks
    hyperspec.save(result, tmp_path / "result.nc")
    stored = xr.load_dataset(tmp_path / "result.nc")
    assert stored.line.values.tolist() == ["C1s Scan", "O 1s_6"]
    np.testing.assert_allclose(stored.atomic_percent, [[200 / 3, 100 / 3]] * 2, atol=1)
    assert hyperspec.history(stored)[-1]["windows"] == {"O 1s": [526, 538]}


def test_survey():
    survey = xps.region((250, 560), [(284.8, 0.3 * 75e4), (531.5, 0.7 * 25e4)])
    windows = {"C 1s": (279, 291), "O 1s": (525, 538)}
    lines = [
        {"name": name, "window": window, "sensitivity": FACTORS[name]} for name, window in windows.items()
    ]
    np.testing.assert_allclose(survey.hs.quantify_survey(lines).atomic_percent, [75, 25], atol=0.5)
    with pytest.raises(HyperspecError, match="no sensitivity factor for 'N 1s'"):
        survey.hs.quantify_survey([*lines, {"name": "N 1s", "window": (395, 405)}])


def test_a_rising_tail_warns_and_automatic_windows_avoid_it():
    regions = xps.regions(TRUTH)
    oxygen = regions["O 1s"]
    oxygen.signal.values += 40 * (oxygen.binding_energy.values - 537).clip(min=0) ** 2
    with pytest.warns(HyperspecWarning, match="No Shirley background fits 'O 1s'"):
        hyperspec.quantify_xps(regions, FACTORS)
    result = hyperspec.quantify_xps(regions, FACTORS, windows="auto")
    np.testing.assert_allclose(result.atomic_percent, list(TRUTH.values()), atol=0.5)


def test_bad_regions():
    regions = xps.regions(TRUTH)
    carbon = regions["C 1s"]
    for given, factors, message in [
        (regions, {"C 1s": 0.3}, "no sensitivity factor for 'O 1s', 'S 2p'"),
        (regions, {**FACTORS, "O 1s": -1}, "'O 1s' must be a number above zero"),
        ({**regions, "S 2s": carbon}, {**FACTORS, "S 2s": 1}, "count S twice"),
        ({"C 1s_1": carbon, "C 1s_2": carbon}, FACTORS, "count C twice"),
        ({**regions, "C 1s": carbon.drop_vars("dwell_time")}, FACTORS, "different units"),
        ({**regions, "C 1s": carbon.expand_dims(time=2)}, FACTORS, "same spots or times"),
        ({"C 1s": carbon.rename(binding_energy="raman_shift")}, FACTORS, "needs an energy"),
        (carbon, FACTORS, "quantify_survey"),
    ]:
        with pytest.raises(HyperspecError, match=message):
            hyperspec.quantify_xps(given, factors)
    regions["C 1s"].attrs["pass_energy"], regions["O 1s"].attrs["pass_energy"] = 20, 50
    with pytest.warns(HyperspecWarning, match="differ in pass_energy"):
        hyperspec.quantify_xps(regions, FACTORS)


@pytest.mark.parametrize("charging", [-2.34, 1.73])
def test_charge_referencing_moves_every_region(charging):
    tree = hyperspec.reference_regions(xps.regions(TRUTH, charging=charging))
    oxygen = tree["O 1s"].to_dataset()
    assert float(oxygen.charge_shift) == pytest.approx(-charging, abs=0.02)
    assert float(oxygen.signal.idxmax()) == pytest.approx(531.5, abs=0.15)
    again = hyperspec.reference_regions(tree, "O 1s", 532.0)
    assert float(again["S 2p"].charge_shift) == pytest.approx(0.5 - charging, abs=0.02)


def test_each_spectrum_of_a_series_gets_its_own_shift():
    spots = [xps.regions(TRUTH, charging=shift)["C 1s"] for shift in (0.0, 0.5, 1.3)]
    result = xr.concat([*spots, xps.region((278, 296), [], dwell=0.5)], "time").hs.reference_charge()
    np.testing.assert_allclose(result.charge_shift, [0, -0.5, -1.3, np.nan], atol=0.02)
    np.testing.assert_allclose(result.signal[:3].idxmax("binding_energy"), 284.8, atol=0.11)
    assert result.signal.isnull().mean("binding_energy").values.tolist() == [0, 0, 0, 1]


def test_bad_charge_references():
    regions = xps.regions(TRUTH)
    with pytest.raises(HyperspecError, match="known energy of 'O 1s'"):
        hyperspec.reference_regions(regions, "O 1s")
    with pytest.raises(HyperspecError, match="no region 'Au 4f'"):
        hyperspec.reference_regions(regions, "Au 4f", 84.0)
    with pytest.raises(HyperspecError, match="No line stands out"):
        xps.region((278, 296), []).hs.reference_charge()
    with pytest.raises(HyperspecError, match="shifted already"):
        regions["O 1s"].hs.reference_charge(reference=regions["C 1s"].hs.reference_charge())


def test_state_shares_and_their_errors():
    region = xps.regions(TRUTH, repeats=200)["S 2p"]
    result = region.hs.quantify_states([{**s, "eta": 0} for s in STATES], weights="poisson", **DOUBLET)
    np.testing.assert_allclose(result.state_fraction.mean("spectrum"), [0.7, 0.3], atol=0.002)
    scatter = result.state_fraction.std("spectrum")
    np.testing.assert_allclose(result.state_fraction_stderr.mean("spectrum"), scatter, rtol=0.25)


@pytest.mark.parametrize(("orbital", "ratio"), [("d", 2 / 3), ("f", 3 / 4)])
def test_doublets_on_a_kinetic_axis(orbital, ratio):
    region = xps.region((220, 244), [(229, 8e4), (232.1, 8e4 * ratio), (232.7, 2e4), (235.8, 2e4 * ratio)])
    states = [
        {"name": str(at), "center": (1486.1 - at, 1487.1 - at), "shape": "gaussian"} for at in (229, 232.7)
    ]
    result = kinetic(region).hs.quantify_states(states, orbital=orbital, splitting=3.1)
    np.testing.assert_allclose(result.state_fraction, [0.8, 0.2], atol=0.005)
    assert float(result.area[1] / result.area[0]) == pytest.approx(ratio)


def test_single_peaks_absent_states_and_blanks():
    states = [
        {"name": "C-C", "center": (284, 286), "eta": 0},
        {"name": "COO", "center": (288, 289), "eta": 0},
    ]
    result = xps.regions(TRUTH)["C 1s"].hs.quantify_states(states, orbital="s")
    np.testing.assert_allclose(result.state_fraction, [0.85, 0.15], atol=0.01)
    pure = xps.region((156, 176), [(161.7, 9000), (162.88, 4500)], repeats=30)
    assert (pure.hs.quantify_states(STATES, **DOUBLET).state_fraction.sel(state="sulfide") > 0.97).all()
    blank = xps.region((156, 176), [], repeats=30).hs.quantify_states(STATES, **DOUBLET)
    assert blank.state_fraction.isnull().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"orbital": "p"}, "no splitting for 'sulfide', 'sulfate'"),
        ({"orbital": "s", "splitting": 1}, "no doublet"),
        ({"orbital": "p", "splitting": 118}, "split too far"),
        ({**DOUBLET, "ratio": 0}, "ratio must be above zero"),
    ],
)
def test_bad_states(options, message):
    with pytest.raises(HyperspecError, match=message):
        xps.regions(TRUTH)["S 2p"].hs.quantify_states(STATES, **options)


def test_real_vamas_file_against_a_plain_shirley_iteration(data):
    tree = hyperspec.reference_regions(data / "xps/lg4x/Mutlipak_vms.npl")
    factors = {"C 1s": 0.296, "O 1s": 0.711, "S 2p": 0.666, "Mo 3d": 3.321}
    windows = {"C 1s": (280, 293), "O 1s": (526, 538), "S 2p": (156, 168), "Mo 3d": (222, 238)}
    result = hyperspec.quantify_xps(tree, factors, windows=windows, ignore=["N 1s"], end_points=15)
    amounts = []
    for name, window in windows.items():
        y = tree[name].signal.sel(binding_energy=slice(*window)).values
        low, high = y[:15].mean(), y[-15:].mean()
        background = low
        for _ in range(100):
            background = low + (high - low) * np.cumsum(y - background) / np.sum(y - background)
        amounts.append(np.sum(y - background) / factors[name])
    np.testing.assert_allclose(result.atomic_percent, 100 * np.array(amounts) / sum(amounts), atol=0.2)


def test_area_over_the_background_of_avantage(data):
    region = hyperspec.open_dataset(data / "xps/khervefitting/Hard_carbon_Thermo.xlsx", region="O1s Scan")
    net = (region.signal - region.vendor_background).dropna("binding_energy")
    net = net.where((net != 0) & (region.vendor_background > 0), drop=True)
    window = (float(net.binding_energy.min()), float(net.binding_energy.max()))
    result = hyperspec.quantify_xps({"O 1s": region}, FACTORS, windows={"O 1s": window})
    assert result.line_area.item() == pytest.approx(float(net.integrate("binding_energy")), rel=0.05)
