"""Pair flat and dark images with the frames of a stack."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from hyperspec.errors import require, warn
from hyperspec.model import FRAME_DIMS, find_spectral_dim, require_frames, signal_of

REPEAT_TOLERANCE = 0.01
"""Frames whose energies differ by no more than this many eV are repeats."""

DOSE_LABELS = {"exposure": ("s", "Exposure time"), "current": ("mA", "Ring current")}

STORED_ENERGIES = "stored_energies"
"""The attribute with each frame's energy in file order, where sorting or averaging changed that order."""

PAIRED_ALREADY = "has_given_flats"
"""Marks, between a reader and `open_dataset`, stacks that have each taken their own from the given flats."""


def attach_references(
    ds: xr.Dataset,
    flat: xr.Dataset | None = None,
    dark: xr.Dataset | None = None,
    tolerance: float | None = None,
) -> xr.Dataset:
    """Add the `signal` of `flat` and of `dark` to a stack, in place of any that it holds.

    Each energy takes the mean of its flats, which must lie within `tolerance` eV. The default is half the
    distance to the next energy, and at most 0.1 eV or 1e-4 of the energy, whichever is larger. Images at one
    energy serve the whole stack. Flats without energies are paired in file order.
    """
    require(
        tolerance is None or (isinstance(tolerance, int | float) and tolerance >= 0),
        f"energy_tolerance must be a number of eV, zero or more, not {tolerance!r}.",
    )
    quantity = signal_of(ds).attrs.get("quantity")
    require(
        quantity not in ("transmission", "absorbance") or (flat is None and dark is None),
        f"The stack holds {quantity}, so it is corrected already. Leave out flat= and dark=.",
    )
    if flat is not None:
        images = _pair_with_frames(ds, flat, "flat", tolerance)
        ds = ds.drop_vars(["flat", "flat_exposure", "flat_current"], errors="ignore")
        ds = ds.assign(flat=_image_variable(images, "Flat field"))
        for name, (units, long_name) in DOSE_LABELS.items():
            if name in images:
                dose = images[name]
                attrs = {"units": dose.attrs.get("units", units), "long_name": f"{long_name} of the flat"}
                ds = ds.assign_coords({f"flat_{name}": (dose.dims, dose.values, attrs)})
    if dark is not None:
        images = _pair_with_frames(ds, dark, "dark", tolerance)
        ds = ds.assign(dark=_image_variable(images, "Dark field"))
        if "exposure" in images and "exposure" in ds.coords:
            ratio = (images["exposure"].variable / ds["exposure"].variable).values
            if not np.allclose(ratio, 1, rtol=0.05):
                warn("The dark images have another exposure than the sample. They are subtracted unscaled.")
    return ds


def mean_dose(exposure: np.ndarray | None, current: np.ndarray | None) -> dict[str, float]:
    """The exposure and current that belong to the plain mean of repeats.

    Counts go with exposure times current, so the current is weighted by exposure. The images are not
    rescaled, which would also rescale the dark level in them.
    """
    dose = {}
    if exposure is not None:
        dose["exposure"] = float(np.mean(exposure))
    if current is not None:
        dose["current"] = float(np.average(current, weights=exposure))
    return dose


def close_energies(energies: np.ndarray) -> np.ndarray:
    """How far in eV a monochromator may miss each of these energies."""
    return np.asarray(np.maximum(0.1, 1e-4 * np.abs(energies)))


def match_energies(
    wanted: np.ndarray, offered: np.ndarray, tolerance: float | None, role: str
) -> list[np.ndarray]:
    """For each wanted energy, the indices of the offered ones to average."""
    gaps = np.abs(wanted[:, None] - wanted)
    half_step = np.where(gaps > 0, gaps, np.inf).min(axis=1) / 2
    close = np.minimum(np.maximum(half_step, REPEAT_TOLERANCE), close_energies(wanted))
    limit = close if tolerance is None else np.full(wanted.shape, tolerance)
    distance = np.abs(wanted[:, None] - offered)
    nearest = distance.min(axis=1)
    lacking = ~(nearest <= limit + np.finfo(np.float32).eps * np.abs(wanted))
    require(
        not lacking.any(),
        f"There is no {role} for {lacking.sum()} of {wanted.size} energies: "
        f"{', '.join(f'{energy:g}' for energy in wanted[lacking][:8])} eV. The nearest is up to "
        f"{nearest.max():.3g} eV away. Add the missing {role}s, or accept the nearest with a larger "
        "energy_tolerance= in eV.",
    )
    # A wide tolerance reaches the nearest flat; it must not blend the flats of several energies.
    reach = np.maximum(nearest, np.minimum(close, limit))
    return [np.flatnonzero(row <= radius) for row, radius in zip(distance, reach, strict=True)]


def _pair_with_frames(ds: xr.Dataset, source: xr.Dataset, role: str, tolerance: float | None) -> xr.Dataset:
    """`signal` and doses of the source, as one image or as one for each frame of the stack."""
    require_frames(ds, f"A {role}")
    signal, array = signal_of(ds), signal_of(source)
    require(
        set(FRAME_DIMS) <= set(array.dims), f"The {role} must hold images on 'y' and 'x', not {array.dims}."
    )
    require(
        all(array.sizes[dim] == signal.sizes[dim] for dim in FRAME_DIMS),
        f"The {role} images are {array.sizes['y']} x {array.sizes['x']} pixels, but the sample's are "
        f"{signal.sizes['y']} x {signal.sizes['x']}. Give {role}s taken with the same binning and area.",
    )
    doses = {name: source[name].variable for name in DOSE_LABELS if name in source.variables}
    images = xr.Dataset({"signal": array.variable, **doses})
    images = images.squeeze([dim for dim, n in images.sizes.items() if n == 1 and dim not in FRAME_DIMS])
    others = [str(dim) for dim in images["signal"].dims if dim not in FRAME_DIMS]
    if not others:
        return images
    require(len(others) == 1, f"The {role} has the dimensions {array.dims}. Select one series of images.")
    along, dim = others[0], find_spectral_dim(signal)
    count = images.sizes[along]
    has_energies = along == dim == "energy" and along in source.coords
    if dim is None or (not has_energies and (role == "dark" or signal.sizes[dim] == 1)):
        return _mean(images, along, np.arange(count))
    wanted = ds[dim].values.astype(np.float64)
    if has_energies:
        groups = match_energies(wanted, source[along].values.astype(np.float64), tolerance, role)
    else:
        require(
            (along, dim) != ("energy", "channel"),
            "The flats have energies and the sample has none. Give the sample's with energies=.",
        )
        groups = _in_file_order(ds, wanted, count)
    return _gather_images(images, along, groups, dim)


def _in_file_order(ds: xr.Dataset, wanted: np.ndarray, count: int) -> list[np.ndarray]:
    stored = np.asarray(ds.attrs.get(STORED_ENERGIES, wanted), dtype=np.float64)
    require(
        count == stored.size,
        f"The {count} flats have no energies, so they cannot be paired with the {stored.size} frames of the "
        "sample. Give one flat for each frame, flats with energies in their names, or one averaged image.",
    )
    return match_energies(wanted, stored, None, "flat")


def _gather_images(images: xr.Dataset, along: str, groups: Sequence[np.ndarray], dim: str) -> xr.Dataset:
    if any(group.size > 1 for group in groups):
        means = [_mean(images, along, group) for group in groups]
        return xr.concat(means, dim, data_vars="all")
    chosen = np.concatenate(groups)
    # Untouched, a lazy array can still be read in whichever blocks the planner wants.
    if not np.array_equal(chosen, np.arange(images.sizes[along])):
        images = images.isel({along: chosen})
    return images if along == dim else images.rename_dims({along: dim})


def _mean(images: xr.Dataset, along: str, indices: np.ndarray) -> xr.Dataset:
    chosen = images.isel({along: indices})
    signal = chosen["signal"].variable
    mean = signal.mean(along, dtype=np.float64, skipna=False).astype(np.float32)
    result = xr.Dataset({"signal": (mean.dims, mean.data, signal.attrs)})
    exposure, current = (
        np.broadcast_to(chosen[name].values, indices.shape) if name in chosen else None
        for name in DOSE_LABELS
    )
    return result.assign(
        {name: ((), v, chosen[name].attrs) for name, v in mean_dose(exposure, current).items()}
    )


def _image_variable(images: xr.Dataset, long_name: str) -> xr.Variable:
    signal = images["signal"].variable.transpose(..., *FRAME_DIMS)
    attrs = {"units": signal.attrs.get("units", "counts"), "long_name": long_name}
    return xr.Variable(signal.dims, signal.data, attrs)
