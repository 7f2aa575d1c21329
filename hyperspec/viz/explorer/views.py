"""Choose the panels from the data, and lay them out."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from hyperspec.viz.backend import OfflineRoot, pn, prepare_notebook
from hyperspec.viz.contents import Contents, Layer
from hyperspec.viz.explorer.controls import Cursor, text_pane
from hyperspec.viz.explorer.picture import PicturePanel
from hyperspec.viz.explorer.series import OverviewPanel, TrendPanel
from hyperspec.viz.explorer.spectrum import SpectrumPanel
from hyperspec.viz.source import Source
from hyperspec.viz.tables import small_values


def explore(data: xr.Dataset | xr.DataArray) -> pn.Column:
    """An interactive view of a dataset, for a notebook or a Panel app. In a script, call `.show()` on it.

    A stack or map gives an image with a spectral slider, a choice of result maps, and the spectrum of a
    clicked pixel or a drawn region. A series gives a heat map, a waterfall and trends. A fit is drawn with
    baseline, components and residual, and buttons lead to the worst ones. Only what is shown is read.
    """
    contents = Contents.of(data)
    prepare_notebook()
    source = Source(contents)
    cursor = Cursor(source, _starting_place(source))
    has_spectra = "signal" in source.ds
    left: list[pn.Column] = []
    right: list[pn.viewable.Viewable] = []
    trends = _trend_layers(contents)
    if contents.image:
        left.append(PicturePanel(cursor).view)
    elif contents.series is not None and has_spectra:
        left.append(OverviewPanel(cursor).view)
    else:
        right += cursor.sliders()
    if has_spectra:
        right.append(SpectrumPanel(cursor, 330 if trends and contents.image else 420).view)
    if trends:
        beneath_overview = has_spectra and not contents.image
        (left[0] if beneath_overview else right).append(TrendPanel(cursor, trends).view)
    if not (left or trends or has_spectra):
        right.append(text_pane("hs-values", "".join(small_values(source.ds))))
    columns = [*left, pn.Column(*right, sizing_mode="stretch_width", min_width=380)]
    return OfflineRoot(
        cursor.message, pn.Row(*columns, sizing_mode="stretch_width"), sizing_mode="stretch_width"
    )


def _trend_layers(contents: Contents) -> list[Layer]:
    if contents.series is None:
        return []
    results = [layer for layer in contents.layers((contents.series,)) if not layer.name.endswith("_stderr")]
    alone = contents.image or "signal" not in contents.ds  # else they stand beside the heat map
    conditions = [name for name in contents.conditions() if alone and name in contents.ds.coords]
    return [Layer(name, name, {}) for name in conditions] + results


def _starting_place(source: Source) -> dict[Hashable, int]:
    """The first spectrum of a series. In an image, a valid pixel near the middle, at its strongest band."""
    contents, ds = source.contents, source.ds
    place = dict.fromkeys(contents.dims, 0) | {dim: ds.sizes[dim] // 2 for dim in contents.image}
    if not contents.image:
        return place
    if contents.has_mask and set(contents.image) <= set(ds["valid"].dims):
        others = {dim: index for dim, index in place.items() if dim not in contents.image}
        valid = np.argwhere(source.valid(others).transpose(*contents.image).values)
        if valid.size:
            closest = valid[np.abs(valid - [place[dim] for dim in contents.image]).sum(axis=1).argmin()]
            place.update(zip(contents.image, map(int, closest), strict=True))
    if "signal" in ds:
        values = np.nan_to_num(ds["signal"].isel(place).values.astype(float), nan=-np.inf)
        beside = np.pad(values, 1, constant_values=-np.inf)
        without_spikes = np.median([beside[:-2], values, beside[2:]], axis=0)
        place[contents.spectral] = int(without_spikes.argmax())
    elif contents.spectral is not None:
        place[contents.spectral] = 0
    return place
