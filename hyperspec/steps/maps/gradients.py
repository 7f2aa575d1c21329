"""Core-shell gradients: a map against the distance from the surface, and a table of particles."""

import math

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import units_of, with_labels
from hyperspec.steps.common.images import named_map, no_pixels, require_pixels
from hyperspec.steps.common.masks import usable_only
from hyperspec.steps.common.means import count_labels, label_means
from hyperspec.steps.maps.segmentation import pixel_size
from hyperspec.steps.registry import step

_MOST_SHELLS = 10_000


@step(keeps_signal=True, learns=True)
def depth_profile(
    ds: xr.Dataset, of: str = "ratio", spacing: float | None = None, *, per_particle: bool = False
) -> xr.Dataset:
    """Add the mean of a map against `depth`, the distance from the particles' surface, over valid pixels.

    They are `<of>_profile`, `<of>_profile_stderr` and `<of>_profile_pixels`. A pixel sees the whole column of
    material, so the profile is a projection: it understates how much core and shell differ. Run
    `find_particles` first. Its distances are read at once.

    Parameters
    ----------
    of
        The name of the map.
    spacing
        The width of each shell, in the units of `y` and `x`. The default is one pixel. Raising it gives a
        smoother and coarser profile.
    per_particle
        Give each particle its own profile, on the dimension `particle`.
    """
    image, particles, distance = _inputs(ds, of)
    spacing = max(pixel_size(ds)[0]) if spacing is None else spacing
    require(0 < spacing < math.inf, f"spacing must be above 0, not {spacing:g}.")
    require(distance.notnull().any(), "no surface is in view. Raise the threshold of find_particles.")
    shells = int(float(distance.max()) / spacing + 1e-4) + 1
    require(
        shells <= _MOST_SHELLS, f"spacing={spacing:g} gives {shells} shells. It is in {units_of(distance)}."
    )
    depth = (np.arange(shells) + 0.5) * spacing
    require(
        "depth" not in ds.dims or np.array_equal(ds["depth"], depth),
        "the data has a dimension 'depth' with other steps. Use the same spacing, or drop it with drop_dims.",
    )
    sizes = {"particle": ds.sizes["particle"], "depth": shells} if per_particle else {"depth": shells}
    shell = (distance.astype(float) / spacing + 1e-4) // 1 + 1
    labels = (shell + (particles - 1) * shells if per_particle else shell).fillna(0).astype(np.int32)
    mean, stderr, pixels = _statistics(ds, of, image, labels, math.prod(sizes.values()))

    def unfolded(array: xr.DataArray) -> xr.DataArray:
        variable = array.variable.transpose(..., "label")
        values = variable.data.reshape(*variable.shape[:-1], *sizes.values())
        return xr.DataArray(values, dims=(*variable.dims[:-1], *sizes))

    return ds.assign_coords(
        depth=with_labels(
            xr.DataArray(depth, dims="depth"), units_of(distance), "Distance from the surface"
        ).variable
    ).assign(
        {
            f"{of}_profile": with_labels(unfolded(mean), units_of(image), _subject(ds, of)),
            f"{of}_profile_stderr": with_labels(
                unfolded(stderr), units_of(image), f"Standard error of {of}_profile"
            ),
            f"{of}_profile_pixels": with_labels(unfolded(pixels), "1", "Number of pixels"),
        }
    )


@step(keeps_signal=True, learns=True)
def particle_table(ds: xr.Dataset, of: str | list[str] = "ratio", shell: float | None = None) -> xr.Dataset:
    """Add, on the dimension `particle`, the mean of maps over each particle's valid pixels.

    They are `particle_<of>`, with `_stderr`, `_std` and `_pixels`. Run `find_particles` first.

    Parameters
    ----------
    of
        The name of a map, or a list of names.
    shell
        A depth, in the units of `y` and `x`. The same columns then also come as `particle_<of>_shell` for
        the pixels that lie nearer to the surface, and as `particle_<of>_core` for the others.
    """
    require(of, "of is empty. Name a map.")
    require(shell is None or 0 < shell < math.inf, f"shell must be a depth above 0, not {shell}.")
    columns = {}
    for name in [of] if isinstance(of, str) else of:
        image, particles, distance = _inputs(ds, name)
        require(
            name not in ("area", "diameter", "pixels", "label"), f"particle_{name} is taken. Rename the map."
        )
        parts = {"": particles}
        if shell is not None:
            parts |= {
                "_shell": particles.where(distance < shell, 0),
                "_core": particles.where(distance >= shell, 0),
            }
        for part, labels in parts.items():
            found = _statistics(ds, name, image, labels, ds.sizes["particle"], may_be_empty=bool(part))
            mean, stderr, pixels = (array.rename(label="particle") for array in found)
            key, units = f"particle_{name}{part}", units_of(image)
            columns[key] = with_labels(mean, units, _subject(ds, name) + part.replace("_", ", "))
            columns[f"{key}_stderr"] = with_labels(stderr, units, f"Standard error of {key}")
            columns[f"{key}_std"] = with_labels(
                stderr * pixels**0.5, units, f"Standard deviation about {key}"
            )
            columns[f"{key}_pixels"] = with_labels(pixels, "1", "Number of valid pixels")
    return ds.assign(columns)


def _inputs(ds: xr.Dataset, of: str) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    require(
        "particle_label" in ds and "surface_distance" in ds and "particle" in ds.dims,
        "there are no particles yet. Run find_particles first.",
    )
    require(
        np.array_equal(ds["particle"], np.arange(1, ds.sizes["particle"] + 1)),
        "some particles have been dropped from the table. Select among them after this step.",
    )
    particles = ds["particle_label"].compute()
    listed = particles <= ds.sizes["particle"]
    image = usable_only(ds, named_map(ds, of, "of")).assign_attrs(ds[of].attrs)
    return image, particles.where(listed, 0), ds["surface_distance"].compute().where(listed)


def _statistics(
    ds: xr.Dataset, of: str, image: xr.DataArray, labels: xr.DataArray, count: int, may_be_empty: bool = False
) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    mean, stderr = label_means(image, labels, "label", count)
    pixels = count_labels(xr.ufuncs.isfinite(image) * labels, "label", count)
    return (
        mean,
        stderr,
        pixels if may_be_empty else require_pixels(pixels, [no_pixels(ds, f"{of} in a particle")]),
    )


def _subject(ds: xr.Dataset, of: str) -> str:
    return str(ds[of].attrs.get("long_name", of))
