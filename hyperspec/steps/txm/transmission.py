"""From counts to absorbance."""

import functools
import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_arrays
from hyperspec.errors import require, warn
from hyperspec.kernels.frames import corrected_transmission, scale_logarithm
from hyperspec.model import FRAME_DIMS, float_dtype, require_frames, signal_of, spectral_dim
from hyperspec.steps.common.regions import Ranges, region_mask
from hyperspec.steps.common.saved_models import read_model
from hyperspec.steps.registry import step
from hyperspec.steps.txm import incident
from hyperspec.steps.txm.moving_beam import fitted_flat


def _beam_is_given(arguments: Mapping[str, Any]) -> bool:
    """Whether the incident beam is known without a look at an area of each frame."""
    return arguments.get("empty") is None and not _is_area(arguments.get("i0")) and not _fits_flats(arguments)


def _fits_flats(arguments: Mapping[str, Any]) -> bool:
    return arguments.get("flat_components") is not None


def _is_area(i0: Any) -> bool:
    if isinstance(i0, str):
        return i0 == "auto"  # any other text is the path of a spectrum
    if isinstance(i0, Mapping):  # ranges, or a history's note of a DataArray, with its sizes under "dataset"
        return len(i0.get("dataset", FRAME_DIMS)) > 1
    return np.ndim(i0) > 1


@step(per_spectrum=_beam_is_given, learns=_fits_flats)
def absorbance(
    ds: xr.Dataset,
    stray_light: float | xr.Dataset = 0.0,
    base: float | Literal["e"] = 10,
    i0: Literal["auto"] | Ranges | xr.DataArray | np.ndarray | None = None,
    *,
    empty: Literal["auto"] | Ranges | xr.DataArray | None = None,
    flat_components: int | Literal["auto"] | None = None,
) -> xr.Dataset:
    """Turn counts into `A = -log((1 + stray_light) * T - stray_light)`, and drop `flat` and `dark`.

    `T` is `(signal - dark) / (flat - dark)`, scaled by exposure and ring current where both the sample and
    its flat or I0 have them. Where the logarithm does not exist the result is NaN, never a clipped value.
    A signal whose attribute `quantity` is "transmission" is taken as `T`.

    Parameters
    ----------
    stray_light
        Stray light as a share of the incident beam. Raising it raises the absorbance of thick regions most.
        It may be the result of `calibrate_stray_light`, or the path of a saved one.
    base
        10, or "e" for the optical density of aXis2000 and MANTiS.
    i0
        The incident beam where there is no flat: a spectrum (a DataArray or a path), an empty region as
        `{"y": (low, high), "x": (low, high)}` in coordinate units or as a boolean mask, or "auto" for the
        brightest empty pixels.
    empty
        A region or "auto", as for `i0`. Each frame is rescaled so that it has zero absorbance there.
    flat_components
        Correct a beam that moves between flat and frame: so many of the main ways in which the flats differ
        are fitted to each frame (Van Nieuwenhove et al., Optics Express, 2015). "auto" takes those that
        stand out of the noise. They are learned when the step is called.
    """
    signal, quantity = signal_of(ds), signal_of(ds).attrs.get("quantity")
    if isinstance(stray_light, xr.Dataset):
        stray_light = _kappa_of(stray_light)
    require(
        0 <= stray_light < 1, f"stray_light is a share of the beam, from 0 to below 1, not {stray_light:g}."
    )
    number = math.e if base == "e" else float(base)
    require(1 < number < math.inf, f"base must be above 1, or 'e', not {base}.")
    require(quantity != "absorbance", "the signal is absorbance already. Leave this step out.")
    if quantity == "fluorescence":
        warn(
            "absorbance: the signal is fluorescence, which rises with absorption, so its edge comes out "
            "upside down. Leave this step out. If the beam was transmitted, open it with quantity='counts'."
        )
    operands = {"dark": incident.on_signal(ds, "dark")} if "dark" in ds and quantity != "transmission" else {}
    require(
        flat_components is None or (i0 is None and quantity != "transmission" and "flat" in ds),
        "flat_components needs counts and their flats, and no i0. Open the data with flat=<path>.",
    )
    if quantity == "transmission":
        require(i0 is None, "the signal is transmission already, so it takes no i0.")
        beam, gain = xr.DataArray(1.0), xr.DataArray(1.0)
    elif i0 is None:
        require(
            "flat" in ds,
            "there is no flat. Open the data with flat=<path>, or give i0: a spectrum, a region or 'auto'.",
        )
        beam, gain = incident.on_signal(ds, "flat"), incident.flat_gain(ds)
        if flat_components is not None:
            beam = fitted_flat(ds, flat_components)
    else:
        if operands:  # an I0 holds no dark counts, so they come off the frames alone
            signal = signal.astype(float_dtype(signal.dtype)) - operands.pop("dark").variable
        beam, gain = _beam_from(ds, signal, i0)
    if empty is not None:
        outputs = {"ratio": Output()}
        ratio = map_arrays(
            functools.partial(_convert, stray_light=0.0),
            signal,
            beam,
            gain,
            *operands.values(),
            outputs=outputs,
        )
        gain = gain / _mean_where_empty(ds, ratio["ratio"], empty, "empty").variable
    convert = functools.partial(_convert, stray_light=stray_light, base=number)
    attrs = {
        "quantity": "absorbance",
        "base": "e" if number == math.e else number,
        "stray_light": stray_light,
    }
    output = Output(dtype=float_dtype(ds["signal"].dtype), units="1", long_name="Absorbance", attrs=attrs)
    result = ds.assign(
        map_arrays(convert, signal, beam, gain, *operands.values(), outputs={"signal": output})
    )
    result = result.drop_vars(["flat", "dark", "flat_exposure", "flat_current"], errors="ignore")
    in_use = {dim for variable in result.data_vars.values() for dim in variable.dims}
    return result.drop_dims([dim for dim in result.dims if dim not in in_use])


def _kappa_of(calibration: xr.Dataset) -> float:
    model = read_model(calibration, "stray_light", needed=(), optional=("kappa",))
    require(
        "kappa" in model and model["kappa"].size == 1,
        "stray_light must be a number, or a result of calibrate_stray_light, which holds one 'kappa'.",
    )
    return float(model["kappa"].values.item())


def _beam_from(
    ds: xr.Dataset, signal: xr.DataArray, i0: Literal["auto"] | Ranges | xr.DataArray | np.ndarray
) -> tuple[xr.DataArray, xr.DataArray]:
    if isinstance(i0, np.ndarray):
        i0 = xr.DataArray(i0, dims=FRAME_DIMS if i0.ndim == 2 else None)
    if isinstance(i0, xr.DataArray) and i0.dtype != bool:
        return incident.measured_beam(ds, i0)
    return _mean_where_empty(ds, signal, i0, "i0"), xr.DataArray(1.0)


def _mean_where_empty(
    ds: xr.Dataset, frames: xr.DataArray, region: Literal["auto"] | Ranges | xr.DataArray, name: str
) -> xr.DataArray:
    if isinstance(region, str):
        require_frames(ds, f"{name}='auto'")
        return incident.region_mean(frames, incident.brightest_pixels(frames, spectral_dim(ds)))
    return incident.region_mean(frames, region_mask(ds, region, name))


def _convert(
    counts: np.ndarray,
    beam: np.ndarray,
    gain: np.ndarray,
    dark: np.ndarray | None = None,
    *,
    stray_light: float,
    base: float | None = None,
) -> np.ndarray:
    """Absorbance, or with no `base` the transmission. It goes frame by frame, which stays in the cache."""
    dtype = float_dtype(counts.dtype)
    out = np.empty(counts.shape, dtype)
    split = max(counts.ndim - 2, 0)
    if math.prod(gain.shape[split:]) > 1:
        split = 0
    for index in np.ndindex(counts.shape[:split]):
        sample, flat, scale = (_frame_at(array, index) for array in (counts, beam, gain))
        if dark is not None:
            sample, flat = (np.subtract(a, _frame_at(dark, index), dtype=dtype) for a in (sample, flat))
        if scale.size > 1:
            flat, scale = flat / scale, np.ones(1)
        flat = flat if flat.dtype == sample.dtype else flat.astype(dtype)
        row = out[(*index, ...)].reshape(-1)
        flat = flat.ravel() if flat.shape == sample.shape else np.broadcast_to(flat, sample.shape).flatten()
        factor = dtype.type((1 + stray_light) * scale.item())
        corrected_transmission(sample.ravel(), flat, factor, dtype.type(stray_light), row)
        if base is not None and dtype == np.float32:
            scale_logarithm(row, np.float32(-1 / math.log(base)))
        elif base is not None:
            np.log(row, out=row)
            row *= dtype.type(-1 / math.log(base))
    return out


def _frame_at(array: np.ndarray, index: tuple[int, ...]) -> np.ndarray:
    part = array[(*(min(i, n - 1) for i, n in zip(index, array.shape, strict=False)), ...)]
    return part if part.dtype.isnative and part.dtype != np.float16 else part.astype(float_dtype(part.dtype))
