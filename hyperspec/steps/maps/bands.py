"""Band images and their colour composites."""

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from hyperspec.errors import require, suggest
from hyperspec.model import Window, float_dtype, signal_of, units_of, with_labels
from hyperspec.steps.arguments import also_accepts
from hyperspec.steps.common.images import named_map, value_range
from hyperspec.steps.common.masks import usable_only
from hyperspec.steps.common.names import require_free_name
from hyperspec.steps.common.windows import describe_window, warn_if_cut, window_image
from hyperspec.steps.registry import step

_COLORS = {
    "red": "#ff0000",
    "green": "#00ff00",
    "blue": "#0000ff",
    "yellow": "#ffff00",
    "cyan": "#00ffff",
    "magenta": "#ff00ff",
    "white": "#ffffff",
}


@step(per_spectrum=True, keeps_signal=True)
@also_accepts(at="window", pre="pre_edge")
def band_image(
    ds: xr.Dataset, window: Window, pre_edge: Window | None = None, name: str = "band"
) -> xr.Dataset:
    """Add the mean absorbance in `window`, less that in `pre_edge` if given, as `name`. It is not masked."""
    require_free_name(ds, name)
    image = band(ds, window, pre_edge, "window")
    warn_if_cut(ds, window, "band_image: window")
    return ds.assign({name: image})


def band(ds: xr.Dataset, window: Window, pre_edge: Window | None, parameter: str) -> xr.DataArray:
    """A labelled band image. `parameter` is the name that errors give to `window`."""
    signal, image = signal_of(ds), window_image(ds, window, parameter)
    long_name = f"{signal.attrs.get('long_name', 'Signal')} at {describe_window(window)}"
    if pre_edge is not None:
        image, long_name = image - window_image(ds, pre_edge, "pre_edge"), f"{long_name} above the pre-edge"
    return with_labels(image.astype(float_dtype(signal.dtype)), units_of(signal), long_name)


@step(keeps_signal=True)
def color_composite(
    ds: xr.Dataset,
    colors: Mapping[str, str],
    limits: Mapping[str, tuple[float, float]] | None = None,
    name: str = "composite",
    *,
    masked: bool = False,
) -> xr.Dataset:
    """Add maps together as coloured light, into an image with red, green and blue from 0 to 1 along `rgb`.

    A pixel that is NaN in any map is NaN. `<name>_limits` records the values shown as black and full colour.

    Parameters
    ----------
    colors
        A colour for each map, as `{"carbon": "red", "oxide": "yellow"}`: red, green, blue, yellow, cyan,
        magenta, white or "#rrggbb".
    limits
        For any of the maps, the values that become black and full colour. By default they leave out the
        lowest and highest 0.1 % of pixels, and are the same for all stacks of a series.
    masked
        Show valid pixels only, and take the default limits from them.
    """
    require_free_name(ds, name)
    require(colors, "colors is empty. Give a colour for each map, like {'oxide': 'yellow'}.")
    require(not masked or "valid" in ds, "masked=True needs 'valid'. Run mask_valid first.")
    limits = limits or {}
    for key in limits:
        require(key in colors, f"limits names {key!r}, which has no colour. {suggest(key, colors)}")
    layers, ranges = [], []
    for key, color in colors.items():
        image = named_map(ds, key, "colors")
        image = usable_only(ds, image) if masked else image
        ranges.append(value_range([image], limits.get(key), f"limits of {key}", margin=0))
        low, high = (ranges[-1].isel(end=end).astype(np.float32) for end in (0, 1))
        layers.append(((image.astype(np.float32) - low) / (high - low)).clip(0, 1) * _rgb(color))
    mixed = sum(layers[1:], layers[0]).clip(0, 1).transpose(..., "rgb")
    legend = ", ".join(f"{key} in {color}" for key, color in colors.items())
    used = xr.concat(ranges, f"{name}_map").assign_coords({f"{name}_map": np.array(list(colors), object)})
    return ds.drop_dims(f"{name}_map", errors="ignore").assign(
        {
            name: with_labels(mixed, "1", f"Composite of {legend}"),
            f"{name}_limits": with_labels(used, "1", "Values shown as black and as full colour"),
        }
    )


def _rgb(color: str) -> xr.DataArray:
    code = _COLORS.get(color, color)
    require(
        re.fullmatch("#[0-9a-fA-F]{6}", code),
        f"{color!r} is no colour. Write it as '#rrggbb', or by name. {suggest(color, _COLORS)}",
    )
    return xr.DataArray(np.frombuffer(bytes.fromhex(code[1:]), np.uint8) / np.float32(255), dims="rgb")
