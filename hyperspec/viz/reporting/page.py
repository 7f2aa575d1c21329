"""Put the sections of a report into one file."""

import html
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import matplotlib.style
import xarray as xr

from hyperspec.errors import require
from hyperspec.pipeline.origin import describe_missing_paths, recipe_of, stored_table, with_known_paths
from hyperspec.provenance import input_paths, origin_of, without_credentials
from hyperspec.store.destination import staged_file
from hyperspec.viz.contents import Contents
from hyperspec.viz.reporting import sections
from hyperspec.viz.reporting.totals import Totals, add_up
from hyperspec.viz.source import Source
from hyperspec.viz.tables import html_table

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">
<style>
body { font: 14px/1.4 system-ui, sans-serif; color: #222; max-width: 1260px; margin: auto; padding: 1em; }
h1, figcaption, p { overflow-wrap: anywhere; }
h1 { margin-bottom: 0; }
h2 { border-bottom: 1px solid #ccc; }
nav a { margin-right: 1em; }
section { overflow-x: auto; }
figure { display: inline-block; vertical-align: top; max-width: 100%; margin: 0 16px 16px 0; }
figcaption { font-weight: 600; }
img { width: 100%; }
table { border-collapse: collapse; margin-bottom: 1em; font-variant-numeric: tabular-nums; }
th, td { padding: 2px 16px 2px 0; text-align: left; white-space: nowrap; }
th { border-bottom: 1px solid #999; }
figure table { display: block; overflow-x: auto; font-size: 11px; }
figure th, figure td { padding-right: 8px; }
figure th { white-space: normal; }
#warnings p { background: #fff4e0; border-left: 4px solid #e69f00; padding: 0.5em 1em; }
pre { background: #f5f5f5; padding: 1em; overflow-x: auto; }
</style>"""


def write_report(
    data: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    warnings: Sequence[str] = (),
) -> None:
    """Write a page of maps, trends, fits, quality flags and the recipe. It holds its pictures and no script.

    Counts and means cover all the data, which is read in blocks. Save a lazy result first: otherwise its
    steps run more than once. `warnings` are texts to show at the top.
    """
    require(
        Path(path).suffix.lower() in (".html", ".htm"),
        f"A report is a web page, so {path} must end in .html. `hyperspec export` writes other formats.",
    )
    contents = Contents.of(data)
    with staged_file(path, overwrite, input_paths(data)) as target:
        source = Source(contents)
        totals = add_up(source)
        with matplotlib.style.context(["default", {"font.size": 9}]):  # a user's settings may ask for LaTeX
            page = _page_html(_title(data), source, totals, warnings)
        target.write_text(page, "utf-8", errors="replace")


def _page_html(title: str, source: Source, totals: Totals, warnings: Sequence[str]) -> str:
    makers = {
        "Maps": sections.maps,
        "Spectra": sections.spectra,
        "Quality": sections.quality,
        "Trends": sections.trends,
        "Fits": sections.fits,
        "Values": sections.values,
        "Other results": sections.other_results,
        "Variables": sections.variables,
    }
    parts = {"Warnings": "\n".join(map(sections.note, dict.fromkeys(warnings)))}
    parts |= {heading: "\n".join(make(source, totals)) for heading, make in makers.items()}
    parts["Recipe"] = "\n".join(_recipe_section(source.ds))
    filled = {heading.split()[0].lower(): (heading, body) for heading, body in parts.items() if body}
    edge = f"{source.ds.attrs['edge']} edge. " if "edge" in source.ds.attrs else ""
    links = "".join(f'<a href="#{key}">{heading}</a>' for key, (heading, _) in filled.items())
    return "\n".join(
        [
            f"{_HEAD}<title>{html.escape(title)}</title></head><body><h1>{html.escape(title)}</h1>",
            f"{sections.note(edge + sections.sizes_text(source.ds))}<nav>{links}</nav>",
            *(f'<section id="{key}"><h2>{head}</h2>{body}</section>' for key, (head, body) in filled.items()),
            "</body></html>\n",
        ]
    )


def _title(data: xr.Dataset | xr.DataArray) -> str:
    source = origin_of(data).get("source")
    return Path(without_credentials(source)).name if isinstance(source, str) else "Report"


def _recipe_section(ds: xr.Dataset) -> Iterator[str]:
    recipe = with_known_paths(recipe_of(ds))
    if recipe.steps:
        recipe.keep = list(map(str, ds.data_vars))
        yield f"<pre>{html.escape(recipe.to_toml())}</pre>"
        if missing := describe_missing_paths(recipe):
            yield sections.note(missing)
    else:
        yield sections.note("No steps are recorded: this is the data as it was read.")
    rows, origin = [], stored_table(ds, "hyperspec_input")
    while isinstance(origin, dict) and origin.get("source"):
        rows += [("made from", origin["source"]), ("fingerprint", origin.get("fingerprint") or "none")]
        origin = origin.get("made_from", {})
    rows += stored_table(ds, "hyperspec_versions").items()
    if rows:
        yield html_table(("origin", ""), rows)
