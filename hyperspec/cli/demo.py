"""`hyperspec demo`."""

import tempfile
from pathlib import Path

import click

from hyperspec.cli import options
from hyperspec.cli.display import print_summary, showing_progress
from hyperspec.io import save
from hyperspec.pipeline.running import run
from hyperspec.pipeline.workflows import shipped_file
from hyperspec.store.destination import staged_file
from hyperspec.store.opening import open_store
from hyperspec.store.output import check_output

STORE, PICTURE = "hyperspec-demo.zarr", "hyperspec-demo.png"
STRAY_LIGHT = 0.0733


@click.command("demo")
@options.overwrite
def command(overwrite: bool) -> None:
    """Simulate a raw X-ray microscope stack and map it."""
    from hyperspec.pipeline.recipe import load_recipe
    from hyperspec.simulate import txm_stack
    from hyperspec.viz.maps import draw_maps

    for name in (STORE, PICTURE):
        check_output(name, overwrite)
    click.echo("Simulating an O K-edge stack of core-shell particles", err=True)
    raw, _ = txm_stack(stray_light=STRAY_LIGHT)
    recipe = load_recipe(shipped_file("txm")).with_settings([f"absorbance.stray_light={STRAY_LIGHT}"])
    with tempfile.TemporaryDirectory(prefix="hyperspec-demo-") as folder:
        source = Path(folder, "simulated.zarr")
        save(raw, source)
        with showing_progress():
            summary = run(recipe, source, STORE, overwrite=overwrite)
    print_summary(summary)
    with staged_file(PICTURE, overwrite) as path:
        draw_maps(open_store(STORE)).savefig(path, dpi=120)
    click.echo(f"Wrote {PICTURE}\nFor your own stack, start from: hyperspec init txm")
