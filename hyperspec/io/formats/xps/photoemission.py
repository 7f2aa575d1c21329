"""What the readers of electron spectra share: the energy scale, the corrections and the vendor's fit."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.io.assembly import datasets
from hyperspec.io.assembly.datasets import Axis, Quantity, coordinate
from hyperspec.io.assembly.names import unique_labels

BINDING, KINETIC = Axis("binding_energy"), Axis("kinetic_energy")


@dataclasses.dataclass(kw_only=True)
class Region:
    name: str
    values: np.ndarray
    positions: np.ndarray
    axis: Axis
    quantity: Quantity
    technique: str = "xps"
    source_energy: float = np.nan
    pass_energy: float = np.nan
    dwell: float = np.nan
    """Seconds spent on a point, over all sweeps."""
    transmission: np.ndarray | None = None
    fit: Sequence[tuple[str, np.ndarray]] = ()
    """The labelled curves of the vendor's own fit."""
    coords: Mapping[str, xr.Variable] = dataclasses.field(default_factory=dict)
    start: datetime.datetime | None = None
    utc: bool = False
    sample: str = ""


def regions(
    found: Sequence[Region],
    energy: str | None,
    correct_dwell: bool = False,
    correct_transmission: bool = False,
) -> dict[str, xr.Dataset]:
    """Regions by name. Where a name recurs for several samples, the sample tells them apart."""
    datasets.require_choice("energy", energy, (None, "binding", "kinetic"))
    datasets.require_choice("correct_dwell", correct_dwell, (False, True))
    datasets.require_choice("correct_transmission", correct_transmission, (False, True))
    samples: dict[str, set[str]] = {}
    for region in found:
        samples.setdefault(region.name, set()).add(region.sample)
    by_sample = any(len(names) > 1 for names in samples.values())
    return datasets.name_regions(
        (
            f"{region.sample} {region.name}" if by_sample else region.name,
            _spectrum(region, energy, correct_dwell, correct_transmission),
        )
        for region in found
    )


def _spectrum(
    region: Region, energy: str | None, correct_dwell: bool, correct_transmission: bool
) -> xr.Dataset:
    source, dwell = datasets.positive_or_nan(region.source_energy), datasets.positive_or_nan(region.dwell)
    axis, positions = _energy_axis(region, energy, source)
    coords, quantity = dict(region.coords), region.quantity
    if (region.axis, axis) == (KINETIC, BINDING):
        coords["kinetic_energy"] = coordinate(region.positions, "eV", "Kinetic energy", axis.dim)
    if dwell > 0:
        coords["dwell_time"] = coordinate(dwell, "s", "Counting time of a point")
    divisor: np.ndarray | float = 1.0
    if correct_dwell and quantity != datasets.COUNT_RATE:
        require(dwell > 0, f"Region {region.name!r} has no dwell time. Leave out correct_dwell.")
        divisor, quantity = dwell, datasets.COUNT_RATE
    if region.transmission is None:
        require(
            not correct_transmission,
            f"Region {region.name!r} has no transmission function. Leave out correct_transmission.",
        )
    elif correct_transmission:
        divisor = divisor * region.transmission
        quantity = quantity._replace(long_name="Intensity over transmission")
    else:
        coords["transmission"] = coordinate(region.transmission, "1", "Analyser transmission", axis.dim)
    ds = datasets.spectra(
        region.values / divisor,
        positions,
        axis,
        quantity,
        technique=region.technique,
        source_energy=source,
        pass_energy=datasets.positive_or_nan(region.pass_energy),
        sample=region.sample,
    )
    ds = _with_fit(ds, axis.dim, [(label, curve / divisor) for label, curve in region.fit])
    return datasets.with_start(ds.assign_coords(coords), region.start, region.utc)


def _energy_axis(region: Region, energy: str | None, source: float) -> tuple[Axis, np.ndarray]:
    """Stored energies refer to the Fermi level already, so the work function is not subtracted."""
    convertible = region.axis in (BINDING, KINETIC) and source > 0
    if energy is None:
        wanted = BINDING if convertible and region.technique in ("xps", "ups") else region.axis
    else:
        wanted = BINDING if energy == "binding" else KINETIC
    if wanted == region.axis:
        return wanted, region.positions
    require(
        convertible,
        f"Region {region.name!r} is stored on {region.axis.dim}, and the file does not give what turns that "
        f"into {wanted.dim}. Leave out energy=, and use convert_axis with your source's energy.",
    )
    return wanted, np.round(source - region.positions, 9)


def _with_fit(ds: xr.Dataset, dim: str, curves: Sequence[tuple[str, np.ndarray]]) -> xr.Dataset:
    units, components = ds["signal"].attrs["units"], []
    for label, curve in curves:
        if label.lower().startswith("backg"):
            ds["vendor_background"] = coordinate(curve, units, "Background in the file", dim)
        elif label.lower().startswith("envelope"):
            ds["vendor_envelope"] = coordinate(curve, units, "Fitted envelope in the file", dim)
        elif not label.lower().startswith("residual"):
            components.append((label, curve))
    if not components:
        return ds
    labels = np.array(unique_labels([label for label, _ in components]), object)
    attrs = {"units": units, "long_name": "Fitted component in the file"}
    ds["vendor_component"] = (("vendor_peak", dim), np.array([curve for _, curve in components]), attrs)
    return ds.assign_coords(vendor_peak=coordinate(labels, "1", "Component in the file", "vendor_peak"))
