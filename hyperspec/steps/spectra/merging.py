"""Make an axis strictly monotonic, as every area needs it."""

import functools

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_spectra
from hyperspec.model import axis_values, signal_of, spectral_dim
from hyperspec.steps.registry import step


@step(per_spectrum=True)
def merge_points(ds: xr.Dataset) -> xr.Dataset:
    """Sort the axis and average the points that share a position, as stitched scans have them.

    NaN points have no weight. The axis keeps its direction, and other variables on it are dropped.
    """
    dim, signal, axis = spectral_dim(ds), signal_of(ds), axis_values(ds)
    order = np.argsort(axis if axis[0] <= axis[-1] else -axis, kind="stable")
    starts = np.flatnonzero(np.diff(axis[order], prepend=np.nan) != 0)
    bare = signal.drop_vars([name for name, coord in signal.coords.items() if dim in coord.dims])
    merged = map_spectra(
        functools.partial(_group_means, order=order, starts=starts),
        bare,
        outputs={"signal": Output((dim,), attrs=signal.attrs)},
        sizes={dim: starts.size},
    )
    return ds.drop_dims(dim).assign(merged).assign_coords({dim: (dim, axis[order][starts], ds[dim].attrs)})


def _group_means(spectra: np.ndarray, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    known = ~np.isnan(values := spectra[:, order])
    return np.add.reduceat(np.where(known, values, 0), starts, 1) / np.add.reduceat(known, starts, 1, int)
