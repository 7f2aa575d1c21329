"""Which absorption edge a spectrum shows."""

import dataclasses
import functools

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require, warn
from hyperspec.model import axis_units, axis_values, spectral_dim
from hyperspec.steps.common.means import valid_mean
from hyperspec.steps.registry import step
from hyperspec.store import learned
from hyperspec.units import conversion_factor

FEWEST_POINTS = 8

# How much less often each kind of edge is measured, as a squared distance in tolerances.
_SHELL_COSTS = {"K": 0.0, "L3": 0.5, "M5": 2.5, "L2": 4.0}
_RARE_COST = 1.5
_RARE = {2, 10, 18, 21, 36, 43, 54, *range(59, 72), *range(84, 92), *range(93, 99)}  # atomic numbers
_IN_COMPOUNDS = {"N K": 399.0, "O K": 530.0, "F K": 686.0}  # the tables give the gases' ionisation energies
_FARTHEST = 4.0  # tolerances
_CLOSE_CALL = 1.0
_FAR = 2.5  # tolerances, beyond which no chemical shift reaches
_RIPPLES = 8.0  # tolerances above an edge, within which its ripples are large
_COARSE = 25  # points, up to which a peak may have only one
_NORMAL_QUARTILE = 0.3186  # a quarter of normal values are smaller in size
_STEEPEST_BACKGROUND = 4.0  # absorption falls about as the third power of the energy
_CLEAR_RISE = 8.0  # standard deviations of the noise


@dataclasses.dataclass(frozen=True)
class Rise:
    """The edge of a spectrum in ascending order: the indices of its steepest point and of the top."""

    onset: int
    top: int


@step(keeps_signal=True, learns=True)
def find_edge(ds: xr.Dataset, *, edge: str | None = None) -> xr.Dataset:
    """Set `attrs["edge"]` to the absorption edge that the mean spectrum shows, such as "Ni K" or "Fe L3".

    It takes absorbance or fluorescence, and computes the mean of the valid spectra at once. The energy at
    which that rises is looked up in xraydb's tables. K and L3 edges of common elements are preferred, and a
    close call gives a warning.

    Parameters
    ----------
    edge
        The edge, if you know it. It is checked against the tables and the range of the axis.
    """
    energy = energies_in_ev(ds)
    if edge is not None:
        return ds.assign_attrs(edge=check_edge_name(edge, energy))
    require("flat" not in ds, "the data still has its flat, so it is counts. Run absorbance first.")
    mean = learned("find_edge", lambda: valid_mean(ds))["mean"].values
    energy, first = np.unique(energy[np.isfinite(mean)], return_index=True)
    return ds.assign_attrs(edge=name_edge(energy[find_rise(energy, mean[np.isfinite(mean)][first]).onset]))


def energies_in_ev(ds: xr.Dataset) -> np.ndarray:
    """The axis of photon energies, or an error that says how to give it."""
    dim, factor = spectral_dim(ds), conversion_factor(axis_units(ds), "eV")
    if dim != "energy" or factor is None:
        raise HyperspecError(
            f"An edge needs photon energies, and the data is on {dim}. "
            "Open it with energies= or axis='energy'."
        )
    return axis_values(ds) * factor


def find_rise(energy: np.ndarray, spectrum: np.ndarray) -> Rise:
    """The first steep part of the spectrum's largest rise. The energies ascend, and all values are finite."""
    require(
        energy.size >= FEWEST_POINTS,
        f"{energy.size} energies are too few to find an edge, which takes {FEWEST_POINTS}. Give edge=.",
    )
    steady = spectrum
    if energy.size > _COARSE:  # a median of three, so that one odd frame makes no edge
        steady = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(spectrum, 1, "edge"), 3), axis=1)
    gain = steady - np.minimum.accumulate(steady)
    top = int(gain.argmax())
    noise = spectrum_noise(spectrum)
    slopes = np.diff(steady[: top + 1]) / np.diff(energy[: top + 1])
    is_steep = slopes.size > 0 and slopes.max() > 2 * gain[top] / np.ptp(energy)  # more than a drift
    off_line = np.ptp(steady - np.polynomial.Polynomial.fit(energy, steady, 1)(energy))
    require(
        is_steep and min(gain[top], off_line) > _CLEAR_RISE * noise + 1e-6 * np.abs(steady).max(),
        f"the mean spectrum shows no edge between {energy[0]:g} and {energy[-1]:g} eV. Check the energies "
        "and the incident beam (flat= or i0=). If the edge is too faint to show, name it with edge=.",
    )
    before = steady[: top + 1] - _STEEPEST_BACKGROUND * abs(steady[0]) * np.log(
        energy[top] / energy[: top + 1]
    )
    require(
        before[: int(steady[: top + 1].argmin()) + 1].max() <= steady[top],
        f"the mean spectrum shows no edge between {energy[0]:g} and {energy[-1]:g} eV: it falls by more than "
        "it rises, as it does above an edge. Check the energies, or name the edge with edge=.",
    )
    # Noise between close points is steep too, so only steps on the edge itself count.
    on_edge = np.flatnonzero(gain[1 : top + 1] > 0.2 * gain[top])
    return Rise(int(on_edge[slopes[on_edge] >= 0.4 * slopes[on_edge].max()][0]), top)


def spectrum_noise(spectrum: np.ndarray) -> float:
    """From the lower quartile of its bends, since most points of a coarse scan lie on peaks."""
    noise = np.quantile(np.abs(np.diff(spectrum, 2)), 0.25) / (_NORMAL_QUARTILE * np.sqrt(6))
    # In a very coarse one, only the first few are off them.
    return float(noise if spectrum.size > _COARSE else min(noise, 2 * np.ptp(spectrum[:3])))


def rise_of_edge(energy: np.ndarray, spectrum: np.ndarray, name: str) -> Rise:
    """As `find_rise`, about an edge's tabulated energy, which serves if the spectrum shows no rise."""
    tabulated = _edge_table()[name][0]
    reach = _FARTHEST * _tolerance(tabulated)
    start, stop = map(int, np.searchsorted(energy, [tabulated - reach, tabulated + 2 * reach]))
    try:
        near = find_rise(energy[start:stop], spectrum[start:stop])
    except HyperspecError:
        onset = min(int(np.searchsorted(energy, tabulated)), energy.size - 2)
        return Rise(onset, onset + 1 + int(spectrum[onset + 1 : max(stop, onset + 2)].argmax()))
    return Rise(start + near.onset, start + near.top)


def name_edge(onset: float) -> str:
    """The likeliest edge for a spectrum that rises at this energy in eV."""
    # Compounds absorb a little above the element's edge, and beamlines differ by about as much.
    expected, tolerance = onset - 0.0007 * onset, _tolerance(onset)
    costs = {
        name: ((energy - expected) / tolerance) ** 2 + cost
        for name, (energy, cost) in _edge_table().items()
        if abs(energy - expected) < _FARTHEST * tolerance
    }
    require(costs, f"no element has an edge near {onset:g} eV. Check the energies, or name it with edge=.")
    best, *others = sorted(costs, key=costs.__getitem__)
    if others and costs[others[0]] - costs[best] < _CLOSE_CALL:
        warn(f"The rise at {onset:g} eV is taken for {best}, but may be {others[0]}. Settle it with edge=.")
    elif doubt := _other_origin(best, expected, tolerance):
        warn(f"The rise at {onset:g} eV is taken for {best}, {doubt}. Check the energies, or give edge=.")
    return best


def _other_origin(name: str, expected: float, tolerance: float) -> str:
    """Why a rise may be no edge at all, but a ripple in a scan that begins above one."""
    tabulated, cost = _edge_table()[name]
    if abs(tabulated - expected) > _FAR * tolerance:
        return f"which lies far away at {tabulated:g} eV"
    for other, (energy, other_cost) in _edge_table().items():
        if other_cost + _RARE_COST < cost and 0 < expected - energy < _RIPPLES * tolerance:
            return f"but may be a ripple above the {other} edge"
    return ""


def check_edge_name(edge: str, energy: np.ndarray) -> str:
    """The edge as the tables spell it."""
    element, _, shell = edge.strip().replace("-", " ").partition(" ")
    name = f"{element.capitalize()} {shell.strip().upper()}"
    require(name in _edge_table(), f"edge={edge!r} is unknown. Write it like 'Ni K', 'Fe L3' or 'La M5'.")
    tabulated = _edge_table()[name][0]
    require(
        0.98 * energy.min() < tabulated < 1.02 * energy.max(),
        f"the {name} edge lies at {tabulated:g} eV, and the data runs from "
        f"{energy.min():g} to {energy.max():g} eV.",
    )
    return name


def _tolerance(energy: float) -> float:
    return 4 + 0.001 * energy


@functools.cache
def _edge_table() -> dict[str, tuple[float, float]]:
    """The energy of each edge in eV, and how unusual it is."""
    import xraydb

    table = {}
    for number in range(3, 99):
        symbol = xraydb.atomic_symbol(number)
        for shell, edge in xraydb.xray_edges(symbol).items():
            if shell in _SHELL_COSTS:
                name = f"{symbol} {shell}"
                cost = _SHELL_COSTS[shell] + _RARE_COST * (number in _RARE)
                table[name] = (_IN_COMPOUNDS.get(name, edge.energy), cost)
    return table
