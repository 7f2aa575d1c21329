"""Shifted-excitation Raman difference spectra."""

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_arrays
from hyperspec.errors import require, suggest
from hyperspec.model import describe_axis, signal_of, spectral_dim
from hyperspec.steps.common.second_spectrum import matching_order
from hyperspec.steps.registry import step

_FIRST, _SECOND = "first repeat", "second repeat"


@step
def serds(
    ds: xr.Dataset, shifted: xr.Dataset | None = None, *, dim: str = "excitation", repeats: str | None = None
) -> xr.Dataset:
    """The difference of spectra at two excitations, in which fluorescence and etalon fringes cancel.

    Each frame is z-scored, the means of the two sets are subtracted, and the difference is divided by the sum
    of its absolute values (Goldberg, Haseneder and Braeuer, 2026). Both sets must be on the detector's own
    axis, such as wavelength, and not each on its own Raman shift. Treat references and mixtures alike.

    Parameters
    ----------
    shifted
        The spectra at the second excitation, if `ds` holds only the first.
    dim
        Otherwise, the dimension or coordinate with the two excitations. The higher is subtracted from the
        lower.
    repeats
        The dimension of repeated frames, which are averaged. By default "repeat", if there is one.
    """
    axis = spectral_dim(ds)
    if shifted is None:
        first, second, along = _split_excitations(ds, dim)
    else:
        require(dim == "excitation", "Give shifted or dim, not both.")
        first, second, along = signal_of(ds), _on_same_axis(ds, shifted), None
    repeats = repeats or ("repeat" if "repeat" in first.dims else None)
    others = [str(name) for name in first.dims if name != axis]
    require(
        repeats is None or repeats in others, f"There is no dimension {repeats!r}. {suggest(repeats, others)}"
    )
    averaged = [name for name in dict.fromkeys((along, repeats)) if name is not None]
    first, second = _as_repeats(first, averaged, _FIRST), _as_repeats(second, averaged, _SECOND)
    sizes = [{k: n for k, n in side.sizes.items() if k not in (_FIRST, _SECOND)} for side in (first, second)]
    require(
        sizes[0] == sizes[1],
        f"The two sets have the sizes {sizes[0]} and {sizes[1]}. Name their frames in repeats.",
    )
    for name in set(first.indexes) & set(second.indexes) - {axis}:
        require(
            first.indexes[name].equals(second.indexes[name])
            or set(first.indexes[name]) != set(second.indexes[name]),
            f"The two sets list {name} in different orders. Sort them alike.",
        )
    outputs = {"signal": Output((axis,), None, "1", "SERDS difference")}
    difference = map_arrays(_difference, first, second, core=(_FIRST, axis), outputs=outputs)["signal"]
    ds, difference = ds.drop_vars(dim, errors="ignore"), difference.drop_vars(dim, errors="ignore")
    stale = [name for name, variable in ds.data_vars.items() if axis in variable.dims]
    return ds.drop_vars(stale).drop_dims(averaged, errors="ignore").assign(signal=difference)


def _split_excitations(ds: xr.Dataset, dim: str) -> tuple[xr.DataArray, xr.DataArray, str | None]:
    """The two sets, and the dimension along which each still has several frames."""
    signal = signal_of(ds)
    require(
        (dim in signal.dims or dim in signal.coords) and signal[dim].ndim == 1 and dim != spectral_dim(ds),
        f"signal has no dimension or coordinate {dim!r} that tells the excitations apart. Name it in dim, or "
        "give the second set as shifted.",
    )
    labels, along = signal[dim].values, str(signal[dim].dims[0])
    kinds = np.unique(labels)
    require(kinds.size == 2, f"{dim} must have two values, one for each excitation, and has {kinds.size}.")
    first, second = (signal.isel({along: np.flatnonzero(labels == kind)}) for kind in kinds)
    return first, second, along


def _on_same_axis(ds: xr.Dataset, shifted: xr.Dataset) -> xr.DataArray:
    signal = signal_of(shifted)
    order = matching_order(ds, signal, "shifted")
    require(
        order is not None,
        f"Both sets must be on the detector's axis. In the data, {describe_axis(ds)}; in shifted, "
        f"{describe_axis(shifted)}. Use convert_axis to bring each back to wavelength.",
    )
    dim, own = spectral_dim(ds), spectral_dim(signal)
    turned = signal.isel({own: order}).drop_vars(own, errors="ignore")
    return turned if own == dim else turned.rename({own: dim})


def _as_repeats(signal: xr.DataArray, dims: list[str], name: str) -> xr.DataArray:
    """The frames along `dims` on one dimension, which has no labels."""
    dims = [dim for dim in dims if dim in signal.dims]
    coords = {key: coord for key, coord in signal.coords.items() if not set(coord.dims) & set(dims)}
    variable = signal.variable.stack({name: dims}) if dims else signal.variable.set_dims((name, *signal.dims))
    return xr.DataArray(variable, coords)


def _difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """From `(..., repeat, point)` and `(..., point, repeat)`. All frames lose a point that one lacks."""
    sets = [frames.astype(np.float64, order="C") for frames in (first, second.swapaxes(-1, -2))]
    finite = [np.isfinite(frames) for frames in sets]
    kept = [2 * known.sum(axis=-1, keepdims=True) >= known.shape[-1] for known in finite]
    shared = np.logical_and(
        *((f | ~k).all(axis=-2, keepdims=True) for f, k in zip(finite, kept, strict=True))
    )
    count, means = shared.sum(axis=-1, keepdims=True), []
    for frames, keep in zip(sets, kept, strict=True):
        frames -= np.sum(frames, axis=-1, where=shared, keepdims=True) / count
        spread = np.sqrt(np.sum(frames**2, axis=-1, where=shared, keepdims=True) / count)
        keep = keep & (spread > 0)
        means.append(np.sum(frames / spread, axis=-2, where=keep) / keep.sum(axis=-2))
    difference = np.where(shared[..., 0, :], means[0] - means[1], np.nan)
    return difference / np.nansum(np.abs(difference), axis=-1, keepdims=True)
