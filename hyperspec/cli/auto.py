"""`hyperspec auto`."""

from typing import Any

import click

from hyperspec.cli import options
from hyperspec.errors import require


@click.command("auto")
@click.argument("folder")
@click.option("-o", "--output", required=True, metavar="OUT", help="The folder for the results.")
@click.option(
    "--technique",
    "techniques",
    multiple=True,
    metavar="[FILES=]NAME",
    help="xrd, xps, raman or ir: for the files that leave it open, or as '*.txt=raman' for some. Repeatable.",
)
@click.option("--lines", metavar="CSV", help="Expected lines: name, position, tolerance, source.")
@click.option(
    "--ir-signal",
    type=click.Choice(["transmittance", "absorbance"]),
    help="What infrared files hold that do not say. Default: judged by their shape.",
)
@click.option(
    "--max-peaks",
    type=click.IntRange(min=1),
    default=40,
    show_default=True,
    help="The most peaks in one fit.",
)
@click.option("--strict", is_flag=True, help="Also exit with 1 if a file's technique could not be told.")
@options.input_settings
@options.overwrite
def command(
    folder: str,
    output: str,
    techniques: tuple[str, ...],
    lines: str | None,
    ir_signal: str | None,
    max_peaks: int,
    strict: bool,
    settings: tuple[str, ...],
    overwrite: bool,
) -> None:
    """Find and fit the peaks of every XRD, XPS, Raman and IR file in a folder, or map a stack.

    Writes results, a plot and an editable recipe for each, and a summary. The exit status is 1 if a file
    failed, or if none was analysed.

    Given an X-ray microscope stack, it writes the recipe that suits it, the result and a report.
    """
    from hyperspec.auto import analyze_folder
    from hyperspec.cli.stacks import analyze_stack, is_stack

    is_for_spectra = techniques or lines or ir_signal
    if not is_for_spectra and is_stack(folder, options.input_options(settings)):
        analyze_stack(folder, options.input_options(settings), output, overwrite)
        return

    pairs = [text.rpartition("=") for text in techniques]
    require(
        sum(not files for files, _, _ in pairs) < 2, "Say which files each --technique is for: '*.txt=raman'."
    )
    summary = analyze_folder(
        folder,
        output,
        technique={files or None: name.lower() for files, _, name in pairs},
        lines=lines,
        ir_signal=ir_signal,
        max_peaks=max_peaks,
        input_options=options.input_options(settings),
        overwrite=overwrite,
        on_result=_show,
    )
    for warning in summary["warnings"]:
        click.echo(f"Warning: {warning}")
    counts = summary["counts"]
    told = ", ".join(f"{count} {status}" for status, count in counts.items() if count or status == "ok")
    click.echo(f"{told}, in {summary['seconds']:.1f} s. See summary.csv in {output}.")
    total = sum(counts.values())
    require(
        counts["ok"] and not counts["failed"] and not (strict and counts["undecided"]),
        f"{total - counts['ok']} of {total} spectra were not analysed. The summary says why.",
    )


def _show(row: dict[str, Any]) -> None:
    name = click.format_filename(row["file"]) + (f" [{row['region']}]" if row["region"] else "")
    if row["status"] != "ok":
        click.echo(f"{name}: {row['status']}. {click.format_filename(row['message'])}")
        return
    fit = f", R² {row['r2']:.3f}" if row["n_peaks"] else ""
    phases = f" Likely: {', '.join(row['likely_phases'])}." if row["likely_phases"] else ""
    peaks = f"{row['n_peaks']} peak{'s' * (row['n_peaks'] != 1)}"
    click.echo(f"{name}: {row['technique']} by {row['recognized_by']}, {peaks}{fit}.{phases}")
    for kind, key in (("Note", "notes"), ("Warning", "warnings")):
        for text in row[key]:
            click.echo(f"  {kind}: {text}")
