"""What is signal: labelled peaks, and the results of background learning."""

import itertools

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import as_dataset, signal_of, spectral_dim
from hyperspec.viz import style
from hyperspec.viz.backend import hv
from hyperspec.viz.coordinates import positions, spread, value_text
from hyperspec.viz.plots.curves import one_spectrum
from hyperspec.viz.plots.elements import (
    LEGEND_ABOVE,
    axis,
    curve,
    dimension,
    grid_layout,
    hover,
    load_results,
    overlay,
    with_dims,
)
from hyperspec.viz.plots.trends import line_in_band

_FAINTEST = 0.12  # opacity at probability 0: the noise stays visible, as a scale for the rest
_LABELS_ACROSS = 60  # upright labels that fit side by side


def peaks(data: xr.Dataset) -> hv.Overlay:
    """One spectrum with a label on each peak: those of `fit_peaks`, or else those of `find_peaks`.

    Where labels would overlap, the higher peak keeps its own, and the other's position shows on hover.
    """
    ds = one_spectrum(as_dataset(data), "A plot of peaks")
    source = "center" if "center" in ds and "peak" in ds.dims else "peak_centroid"
    ds = load_results(ds, ["signal", source], "A plot of peaks", "find_peaks or fit_peaks")
    signal, centres = ds["signal"], ds[source][np.isfinite(ds[source].values)]
    x = positions(signal, signal.dims[0])
    known = np.flatnonzero(np.isfinite(signal.values))
    known = known[np.argsort(x.values[known])]
    tops = np.full(centres.size, np.nan)
    if known.size:
        tops[:] = np.interp(centres, x[known], signal[known])
    decimals = max(0, -int(np.floor(np.log10(1.1 * np.ptp(x.values) / x.size or 1))) + 1)
    texts = [f"{centre:.{decimals}f}" for centre in centres.values]
    if source == "center":
        names = (style.shortened(name, 16) for name in centres["peak"].values)
        texts = [style.plot_text(f"{name}  {text}") for name, text in zip(names, texts, strict=True)]
    kept: list[int] = []
    for index in np.argsort(-tops):
        if (np.abs(centres.values[kept] - centres.values[index]) > np.ptp(x.values) / _LABELS_ACROSS).all():
            kept.append(index)
    low, high = style.padded_limits(signal)
    axes = [dimension(x), dimension(signal, "value")]
    points = hv.Scatter((centres.values, tops), axes[:1], axes[1:]).opts(
        color=style.MODEL, size=6, tools=[hover((style.axis_label(x), "$snap_x"))]
    )
    rows = [(centres.values[index], tops[index] + (high - low) / 30, texts[index]) for index in kept]
    labels = hv.Labels(rows, axes, "text").opts(
        angle=90, text_align="left", text_baseline="middle", text_font_size="12px", text_color=style.MODEL
    )
    room = 0.04 * max(map(len, texts), default=0)
    return overlay(
        [curve(x, signal, color=style.DATA, line_width=1), points, labels],
        ylim=(low, high + room * (high - low)),
        **style.spectrum_options(x.name),
    )


def net_signals(data: xr.Dataset, *, count: int = 12, offset: float | None = None) -> hv.Segments:
    """Net signals of `learn_background`, drawn the darker the more probable it is that a point is signal.

    Up to `count` evenly chosen spectra are shown, each `offset` above the one before.
    """
    require(count >= 1, f"count must be at least 1, not {count}.")
    ds = as_dataset(data)
    dim, signal = spectral_dim(ds), with_dims(signal_of(ds), (1, 2), "A plot of net signals")
    along = next((other for other in signal.dims if other != dim), None)
    chosen = spread(1 if along is None else ds.sizes[along], count)
    labels = [] if along is None else [value_text(label) for label in ds[along][chosen]]
    ds = ds if along is None else ds.isel({along: chosen})
    ds = load_results(ds, ["signal", "probability"], "A plot of net signals", "learn_background")
    rows, chance = (a.transpose(..., dim).values.reshape(len(chosen), -1) for a in ds.data_vars.values())
    if offset is None:
        offset = float(f"{0.6 * np.ptp(style.padded_limits(rows)):.2g}")
    lifts = offset * np.arange(len(rows))
    x, y = np.broadcast_arrays(positions(signal, dim).values, rows + lifts[:, None])
    chance = np.fmax(chance[:, :-1], chance[:, 1:])
    drawn = np.isfinite(y[:, :-1] + y[:, 1:] + chance)
    columns = tuple(part[drawn] for part in (x[:, :-1], y[:, :-1], x[:, 1:], y[:, 1:], chance))
    options = style.spectrum_options(dim) | {"height": max(320, 30 * len(rows)), "padding": (0, 0.03)}
    up = dimension(signal, "value")
    if len(rows) > 1 and offset:
        step = f"{offset:g} {style.unit_of(signal)}".strip()
        name = style.name_of(ds[along]) if along in ds.coords else f"{along} index"
        up = axis("value", f"{name} ({step} apart)")
        ticks = [style.plot_text(style.shortened(label, 24)) for label in labels]
        options["yticks"] = list(zip(map(float, lifts), ticks, strict=True))
    across = dimension(positions(signal, dim))
    return hv.Segments(columns, [across, up, "next_x", "next_value"], ["probability"]).opts(
        color=style.LINES[0],
        alpha=_FAINTEST + (1 - _FAINTEST) * hv.dim("probability"),
        line_width=1.5,
        tools=[hover((style.axis_label(signal[dim]), "$x"), ("Probability", "@probability"))],
        **options,
    )


def rank_scan(data: xr.Dataset) -> hv.Layout:
    """The result of `scan_background_rank`: how each rank agrees with the highest."""
    panels = {
        "Agreement of has_signal": {"precision": "precision", "recall": "recall"},
        "Difference of net signals": {"l1_distance": "mean absolute", "rms_distance": "RMS"},
    }
    names = [name for lines in panels.values() for name in lines]
    ds = load_results(data, names, "A plot of a rank scan", "scan_background_rank")
    rank, plots = positions(ds, "rank").assign_attrs(long_name="Rank"), []
    for title, lines in panels.items():
        parts = []
        for (name, label), colour in zip(lines.items(), itertools.cycle(style.LINES)):
            parts += line_in_band(rank, ds[name].assign_attrs(long_name=title), None, label, colour)[1:]
        top = 1.05 if "recall" in lines else style.padded_limits(0, *ds[list(lines)].values())[1]
        options = {"xticks": [int(k) for k in rank], "ylim": (-top / 30, top), "padding": 0.05}
        plots.append(overlay(parts, **style.wide_options(300), **options, **LEGEND_ABOVE))
    return grid_layout(plots, 2)
