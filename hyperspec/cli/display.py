"""Progress on stderr, and the closing summary on stdout."""

import contextlib
import sys
from collections.abc import Iterator, Sequence

import click

from hyperspec.engine.progress import reporting_to
from hyperspec.engine.progress_bar import ProgressBar
from hyperspec.pipeline.running import Summary


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    bar = ProgressBar(sys.stderr.isatty())
    with contextlib.closing(bar), reporting_to(bar):
        yield


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  " + "  ".join(map(str.ljust, row, widths)).rstrip())


def describe_sizes(dims: Sequence[object], shape: Sequence[int]) -> str:
    return "(" + ", ".join(f"{dim}: {size}" for dim, size in zip(dims, shape, strict=True)) + ")"


def print_summary(summary: Summary) -> None:
    click.echo(f"Wrote {summary.output} in {summary.seconds:.1f} s")
    rows = []
    for name, variable in summary.variables.items():
        tally = summary.tallies.get(name)
        marked = {"f": "NaN", "b": "valid" if name == "valid" else "true"}.get(variable.dtype.kind)
        if str(variable.attrs.get("flag_meanings")).split()[1:2] == ["ok"] and variable.dtype.itemsize == 1:
            marked = "not ok"
        share = f"{tally.share:.1%} {marked} ({tally.marked} of {tally.size})" if tally and marked else ""
        rows.append([name, describe_sizes(variable.dims, variable.shape), share])
    print_table(rows)
