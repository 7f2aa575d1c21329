"""The parts of a report. Each yields pieces of HTML, and none if the result has nothing for it."""

import html
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import xarray as xr

from hyperspec.curves.normalized import STATUS
from hyperspec.viz.contents import Layer, is_numeric
from hyperspec.viz.coordinates import even_grid, place_text, spread, value_text
from hyperspec.viz.fits import fit_summary, has_model, peak_table, spectrum_parts, worst_first
from hyperspec.viz.reporting import figures
from hyperspec.viz.reporting.totals import Totals
from hyperspec.viz.source import Source
from hyperspec.viz.style import colour_limits, name_of, unit_of
from hyperspec.viz.tables import MOST_ROWS, cell_text, html_table, small_values

MOST_FIGURES = 48  # in a section
_WORST_FITS = 3
_MOST_CURVES = 8


def quality(source: Source, totals: Totals) -> Iterator[str]:
    ds, rows = source.ds, []
    for layer in source.contents.layers((), cubes=True):
        if layer.name in totals.flags:
            size = layer.of(ds).size
            counts = {text: int(count.isel(layer.index)) for text, count in totals.flags[layer.name].items()}
            counts["unknown value"] = size - sum(counts.values())
            rows += [(layer.title, text, *_share(count, size)) for text, count in counts.items() if count]
    for name, count in totals.missing.items():
        if count and name != "fit_parameters":
            rows.append((name, "no value (NaN)", *_share(int(count), ds[name].size)))
    yield html_table(("variable", "flag", "count", "share"), rows) if rows else note("No flags, and no NaN.")


def values(source: Source, totals: Totals) -> Iterator[str]:
    ds, contents = source.ds, source.contents
    moving = [dim for dim in (*contents.dims, contents.spectral) if ds.sizes.get(dim, 1) > 1]
    fixed = ds[[name for name in ds if not set(ds[name].dims) & set(moving) and name != "fit_parameters"]]
    yield from small_values(fixed.isel(dict.fromkeys(contents.dims, 0), missing_dims="ignore"))
    layers = [layer for layer in _results(source) if layer.name not in fixed]
    rows = [
        (layer.title, unit_of(ds[layer.name]), *(_number(part.isel(layer.index)) for part in parts))
        for layer in layers
        if (parts := totals.ranges.get(layer.name))
    ]
    if rows:
        yield note(f"Over all {_counted(source)}.")
        yield html_table(("result", "units", "lowest", "mean", "highest"), rows)
    dim = contents.series
    if layers and set(moving) - {contents.spectral} == {dim} and ds.sizes[dim] <= MOST_ROWS:
        small = ds[[name for name in ds if contents.spectral not in ds[name].dims]].compute()
        small = small.squeeze([other for other in contents.dims if other != dim and other in small.dims])
        cells = [
            [value_text(label), *(cell_text(small.isel({dim: i, **one.index}), one.name) for one in layers)]
            for i, label in enumerate(ds[dim])
        ]
        yield html_table([dim, *(layer.title for layer in layers)], cells)


def spectra(source: Source, totals: Totals) -> Iterator[str]:
    ds, contents = source.ds, source.contents
    if "signal" not in ds:
        return
    first = dict.fromkeys(contents.dims, 0)
    if contents.series is None and not contents.image:
        yield _spectrum_figure(source, first, "The spectrum")
        return
    mean, series = totals.means["signal"], contents.series
    rest = {dim: 0 for dim in mean.dims if dim not in (series, contents.spectral)}
    mean, caption = mean.isel(rest), _caption(f"Mean of all {_counted(source)}", ds, rest)
    if series not in mean.dims:
        yield figures.curves_figure({"": mean}, caption)
    if series is not None:
        if not contents.image:
            rest = {dim: 0 for dim in first if dim != series}
            mean, caption = ds["signal"].isel(rest), _caption("The series", ds, rest)
        yield figures.heat_map_figure(mean.transpose(series, ...), _condition(source), caption)


def maps(source: Source, totals: Totals) -> Iterator[str]:
    ds, contents = source.ds, source.contents
    if not contents.image:
        yield from _scattered_maps(source)
        return
    wanted: list[tuple[Layer, dict[Hashable, int]]] = []
    if "signal" in ds:
        mean = totals.means["signal"]
        place = {dim: 0 for dim in mean.dims if dim != contents.spectral}
        strongest = int(mean.isel(place).fillna(-np.inf).values.argmax())
        wanted.append((Layer("signal", "signal", {}), place | {contents.spectral: strongest}))
    for layer in contents.layers(contents.image):
        place = {dim: 0 for dim in layer.of(ds).dims if dim not in contents.image}
        moments = spread(ds.sizes[contents.series], 3) if contents.series in place else ()
        wanted += [(layer, place | {contents.series: int(i)}) for i in moments] or [(layer, place)]
    if contents.has_mask:
        yield note("Grey pixels are outside the valid mask, or have no value.")
    if STATUS in ds:
        yield note("The normalised signal, and what is made from it, is grey where normalisation has failed.")
    for _, group in itertools.groupby(wanted[:MOST_FIGURES], lambda pair: pair[0].title):
        yield from _maps_on_one_scale(source, list(group))
    yield from _left_out([layer.title for layer, _ in wanted])


def _maps_on_one_scale(source: Source, wanted: list[tuple[Layer, dict[Hashable, int]]]) -> Iterator[str]:
    """One result at several moments. With a scale for each, the change between them would not show."""
    images = [
        source.masked(source.result(layer.name).isel({**place, **layer.index}), place)
        for layer, place in wanted
    ]
    limits = None
    if len(images) > 1:
        limits = colour_limits([even_grid(image, (200, 200)).values for image in images])
    for image, (layer, place) in zip(images, wanted, strict=True):
        caption = _caption(layer.title, source.ds, place)
        yield figures.map_figure(image.transpose(*source.contents.image), caption, limits)


def trends(source: Source, totals: Totals) -> Iterator[str]:
    ds, contents = source.ds, source.contents
    layers = [layer for layer in _results(source) if contents.series in ds[layer.name].dims]
    layers = [
        one for one in layers if one.name in totals.means or not set(contents.image) & set(one.of(ds).dims)
    ]
    if any(f"{layer.name}_stderr" in ds for layer in layers) and not contents.image:
        yield note("Bands are one standard error.")
    for layer in layers[:MOST_FIGURES]:
        averaged = layer.name in totals.means
        array = (totals.means[layer.name] if averaged else source.result(layer.name)).isel(layer.index)
        place = {dim: 0 for dim in array.dims if dim != contents.series}
        error = None if averaged else source.error(layer, place)
        title = layer.title + f", mean of all {_counted(source)}" * averaged
        yield figures.trend_figure(
            array.isel(place).compute(), error, _condition(source), _caption(title, ds, place)
        )
    yield from _left_out([layer.title for layer in layers])


def fits(source: Source, totals: Totals) -> Iterator[str]:
    if not (has_model(source.ds) and "r2" in source.ds and source.ds["r2"].size > 1):
        return
    scores = source.layer(Layer("r2", "r2", {}), {}, source.contents.has_mask)
    flat = scores.values.ravel()
    chosen = {f"Worst fit {rank}": index for rank, index in enumerate(worst_first(flat, _WORST_FITS), 1)}
    if chosen:
        chosen = {"A typical fit (median R²)": np.nanargmin(np.abs(flat - np.nanmedian(flat))), **chosen}
    for title, index in chosen.items():
        place = dict(zip(scores.dims, map(int, np.unravel_index(index, scores.shape)), strict=True))
        yield _spectrum_figure(source, place, title)


def other_results(source: Source, totals: Totals) -> Iterator[str]:
    """What is not one number a spectrum: drift, learned components, a calibration's tables."""
    ds, contents = source.ds, source.contents
    shown = {
        "signal",
        "baseline",
        "fit_parameters",
        *(layer.name for layer in _results(source) if _moves(source, layer)),
    }
    names = [str(name) for name in ds if name not in shown and not str(name).endswith("_stderr")]
    for name in names[:MOST_FIGURES]:
        array = ds[name].squeeze()
        per_spectrum = contents.dims and {*contents.dims} <= set(ds[name].dims) and "signal" in ds
        if not is_numeric(array) or array.ndim not in (1, 2) or per_spectrum:
            continue
        along = max(array.dims, key=lambda dim: (dim == contents.spectral, array.sizes[dim]))
        caption, array = f"{name}: {name_of(array)}", array.transpose(..., along)
        if array.ndim == 1:
            if along == contents.spectral or array.size > MOST_ROWS:
                yield figures.trend_figure(array.compute(), None, None, caption)
        elif along != contents.spectral and max(array.shape) <= MOST_ROWS:
            labelled_rows = zip(array[array.dims[0]], array.compute(), strict=True)
            rows = [[value_text(label), *map(_number, row)] for label, row in labelled_rows]
            yield note(caption) + html_table([array.dims[0], *map(value_text, array[along])], rows)
        else:
            rows_shown = spread(len(array), _MOST_CURVES)
            curves = {place_text(array, {array.dims[0]: i}): array[i].compute() for i in rows_shown}
            yield figures.curves_figure(curves, f"{caption} ({len(rows_shown)} of {len(array)})")


def variables(source: Source, totals: Totals) -> Iterator[str]:
    rows = [
        (name, sizes_text(array), unit_of(array), name_of(array))
        for name, array in source.ds.data_vars.items()
    ]
    yield html_table(("name", "dimensions", "units", "meaning"), rows)


def sizes_text(data: xr.Dataset | xr.DataArray) -> str:
    return ", ".join(f"{dim}: {size}" for dim, size in data.sizes.items())


def note(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def _scattered_maps(source: Source) -> Iterator[str]:
    ds, dim = source.ds, source.contents.series
    if all(name in ds.coords and ds[name].dims == (dim,) and np.ptp(ds[name].values) for name in ("x", "y")):
        layers = [layer for layer in _results(source) if layer.of(ds).dims == (dim,)]
        for layer in itertools.islice(
            (one for one in layers if ds[one.name].dtype.kind == "f"), MOST_FIGURES
        ):
            yield figures.points_figure(source.layer(layer, {}, False), ds["x"], ds["y"], layer.title)


def _spectrum_figure(source: Source, place: dict[Hashable, int], title: str) -> str:
    spectrum = source.spectrum(place)
    caption = "; ".join(filter(None, [_caption(title, source.ds, place), fit_summary(spectrum)]))
    return figures.fit_figure(
        spectrum_parts(spectrum), caption, peak_table(spectrum) if has_model(spectrum) else ""
    )


def _results(source: Source) -> list[Layer]:
    return [layer for layer in source.contents.layers(()) if not layer.name.endswith("_stderr")]


def _moves(source: Source, layer: Layer) -> bool:
    return bool(set(source.contents.dims) & set(source.ds[layer.name].dims))


def _condition(source: Source) -> xr.DataArray | None:
    name = source.contents.condition()
    return None if name is None else source.ds[name]


def _counted(source: Source) -> str:
    return "valid " * source.contents.has_mask + ("pixels" if source.contents.image else "spectra")


def _caption(title: str, ds: xr.Dataset, place: dict[Hashable, int]) -> str:
    return f"{title} at {place_text(ds, place)}" if place else title


def _left_out(titles: Sequence[str]) -> Iterator[str]:
    if more := titles[MOST_FIGURES:]:
        yield note(f"Not drawn, to keep the page small: {'; '.join(dict.fromkeys(more))}.")


def _share(count: int, size: int) -> tuple[str, str]:
    """Rounding must not make a few failures look like none."""
    percent = 100 * count / size
    decimals = 1 if count == size else max(1, -math.floor(math.log10(min(percent, 100 - percent))))
    return f"{count} of {size}", f"{percent:.{decimals}f} %"


def _number(value: xr.DataArray) -> str:
    return f"{float(value):.6g}" if np.isfinite(value) else "none"
