"""Make the pictures of the README and the manual, from simulated data.

    python docs/pictures/make.py [NAME ...]

It needs the `test` extra and Chromium, and fetches nothing from the network.
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import panel as pn
from PIL import Image, ImageChops

import hyperspec
from hyperspec import viz
from hyperspec.simulate import mixtures, prisma, txm_stack
from hyperspec.simulate.background import raman_library
from hyperspec.simulate.electrode import raman_map
from hyperspec.viz.app.server import AppServer

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1]))  # for the browser helpers of the tests

from tests.viz.browser.harness import Tabs, in_thread, launch_chromium, serving  # noqa: E402
from tests.viz.browser.plots import drag, screen_point, wait_until_drawn  # noqa: E402

MOST_BYTES = 150_000
PRE = (526.3, 527.2)
BANDS = [{"name": "D", "center": (1320, 1380)}, {"name": "G", "center": (1560, 1620)}]


def particles(seed=0):
    return (
        txm_stack((80, 160, 160), seed=seed)[0]
        .hs.absorbance(stray_light=0.0733)
        .hs.align(crop=True)
        .hs.mask_valid(at=529.1, limits=(0.15, 1.08))
        .hs.ratio_map(numerator=530.3, denominator=529.1, pre_edge=PRE)
    )


def explorer(show):
    ds = particles()
    page = show(ds.hs.explore, width=1200)
    page.locator(".hs-layer select").select_option(label="ratio")
    core = ds.ratio.where(ds.valid).rolling(x=7, y=7, center=True).mean().argmax(...)
    page.mouse.click(*screen_point(page, "hs-image", *(float(ds[dim][core[dim]]) for dim in "xy")))
    return page


def phase_map(show):
    ds = particles().hs.phase_map(x=529.1, y=530.3, pre_edge=PRE, bins=120)
    page = show(lambda: viz.phase_map(ds, pre=PRE, post=(550, 560), pre_degree=0), width=900)
    zones = {
        "shell": [(0.17, 0.06), (0.55, 0.22), (0.72, 0.3), (0.72, 0.4), (0.55, 0.32), (0.17, 0.12)],
        "core": [(0.45, 0.33), (0.9, 0.61), (0.9, 0.75), (0.76, 0.7), (0.45, 0.42)],
    }
    for name, corners in zones.items():
        page.get_by_label("Zone").fill(name)
        page.get_by_label("Zone").press("Enter")
        drag(page, "hs-histogram", *corners)
        page.locator(".hs-caption").get_by_text(name).wait_for()
        page.get_by_role("button", name="Next zone").click()
        page.get_by_role("button", name="Next zone", disabled=True).wait_for()
    return page


def series(show):
    peaks = [{"name": "H1-M-H2", "center": (18.4, 18.7)}, {"name": "H3", "center": (19.5, 19.7)}]
    ds = prisma.operando_linio2()[0].hs.join_log(prisma.linio2_cycler_log()).hs.baseline(lam=1e7)
    ds = ds.hs.trim((18, 20.4)).hs.fit_peaks(peaks, "linear", shape="pseudo_voigt", detection=5)
    page = show(ds.hs.explore, width=1200)
    page.get_by_role("button", name="Worst fit").click()
    return page


def plots(show):
    binaries = mixtures.solvent_mixtures(mixtures.binary_fractions())
    calibration = hyperspec.calibrate_mixture(binaries, mixtures.solvent_references(), "true_fraction")
    result = mixtures.solvent_mixtures(mixtures.random_fractions(12), seed=1).hs.quantify_mixture(calibration)
    learned = raman_library(120, 500).assign_coords(spectrum=range(120)).hs.learn_background(length_scale=80)
    rows = [
        viz.ratio_map({"sample A": particles(0), "sample B": particles(1)}, size=260),
        viz.parity(result, "true_fraction", size=240) + viz.composition(result).opts(height=300),
        viz.net_signals(learned.isel(spectrum=learned.has_signal), count=4).opts(height=220),
    ]
    panes = [pn.pane.HoloViews(row.opts(toolbar=None), linked_axes=False) for row in rows]
    return show(lambda: pn.Column(*panes, sizing_mode="stretch_width"), width=1100)


def app(show):
    page = show(server=lambda: AppServer(prisma.ethylene_carbonate()[0], 0), width=1366)
    page.locator(".pipeline select").select_option(label="Baseline correction and peak fitting")
    for number in (1, 2, 3):
        page.get_by_role("button", name="Add peak", exact=True).click()
        page.locator(".fit-table").get_by_text(f"p{number}").wait_for()
    return page


def report(show):
    ds = (
        raman_map()[0]
        .hs.baseline(lam=1e8)
        .hs.fit_peaks(BANDS, "linear")
        .hs.peak_ratio("D", "G", name="d_over_g")
    )
    with tempfile.TemporaryDirectory() as folder:
        viz.write_report(
            ds[["signal", "d_over_g", "center", "r2", "fit_status"]], path := Path(folder) / "report.html"
        )
        return show(url=path.as_uri(), width=1366)


PICTURES = {
    make.__name__.replace("_", "-"): make for make in (explorer, phase_map, series, plots, app, report)
}


def take(browser, name):
    tabs = Tabs(browser)
    with contextlib.ExitStack() as stack:

        def show(view=None, *, server=None, url=None, width):
            page = tabs.open()
            page.set_viewport_size({"width": width, "height": 768})
            if url is None:
                served = stack.enter_context(in_thread(server) if server else serving(lambda: view()))
                page.goto(tabs.allow(served))
                wait_until_drawn(page)
            else:
                page.goto(url)
            return page

        page = PICTURES[name](show)
        page.mouse.move(0, 0)
        page.evaluate("document.activeElement.blur()")
        page.wait_for_timeout(2500)  # for the server's answer to the last click
        write(page.screenshot(full_page=name in ("plots", "series")), HERE / f"{name}.png")
        tabs.close()
    if tabs.errors:
        sys.exit(f"{name}: {tabs.errors}")


def write(screenshot, path):
    """Without its white margin, and in 256 colours."""
    picture = Image.open(io.BytesIO(screenshot)).convert("RGB")
    *_, right, bottom = ImageChops.invert(picture).getbbox()
    picture = picture.crop((0, 0, min(right + 8, picture.width), min(bottom + 8, picture.height)))
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE).save(
        path, optimize=True
    )
    print(f"{path.name}: {path.stat().st_size // 1000} kB")
    if path.stat().st_size > MOST_BYTES:
        sys.exit(f"{path.name} is over {MOST_BYTES // 1000} kB.")


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PICTURES):
        sys.exit(f"There is no picture {', '.join(unknown)}. Choose from: {', '.join(PICTURES)}.")
    with launch_chromium() as chromium:
        for chosen in sys.argv[1:] or PICTURES:
            take(chromium, chosen)
