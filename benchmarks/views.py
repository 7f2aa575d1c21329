"""How fast `explore` answers on a saved 150 x 1024 x 1024 result, timed in Chromium until it has drawn.

Run it from the checkout with the test extras. The peer is hvplot's own slider on the same store.
"""

import argparse
import statistics
import sys
import tempfile
import time
import warnings
from multiprocessing import Process
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import hyperspec

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.viz.browser.harness import Tabs, launch_chromium, serving
from tests.viz.browser.plots import drawn, screen_point

REPEATS = 9


def write_result(folder, side):
    """The TXM job's own result, so that the store has the chunks that a user's has."""
    from hyperspec.simulate import txm_stack

    warnings.filterwarnings("ignore", "Consolidated metadata")
    tile, _ = txm_stack((150, 256, 256))
    repeated = np.arange(side) % 256
    raw = tile.chunk(energy=1).isel(y=repeated, x=repeated).chunk(y=-1, x=-1)
    raw = raw.assign_coords({dim: (dim, np.arange(side) * 0.01, tile[dim].attrs) for dim in ("y", "x")})
    raw.to_zarr(folder / "raw.zarr")
    result = (
        hyperspec.open_dataset(folder / "raw.zarr")
        .hs.absorbance()
        .hs.align()
        .hs.mask_valid(at=529.1, limits=(0.15, 1.08))
        .hs.ratio_map(numerator=530.3, denominator=529.1, pre_edge=(526.3, 527.2))
        .hs.normalize_edge(pre=(520, 527.2), post=(550, 560))
    )
    hyperspec.save(result, folder / "result.zarr")


def seconds(page, glyph, action):
    """From an action until the browser has painted new data in the first glyph of this kind."""
    page.evaluate(f"() => {{ window.before = {drawn(glyph)} }}")
    start = time.perf_counter()
    action()
    page.wait_for_function(f"() => ({drawn(glyph)}) !== window.before")
    page.evaluate("() => new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
    elapsed = time.perf_counter() - start
    page.wait_for_timeout(200)
    return elapsed


def measure(tabs, make_view, side, clicks):
    with serving(make_view) as url:
        page = tabs.open()
        start = time.perf_counter()
        page.goto(tabs.allow(url), wait_until="commit")
        page.wait_for_function("() => window.Bokeh?.documents[0]?.is_idle")
        times = {"first picture": [time.perf_counter() - start], "new frame": [], "pixel's spectrum": []}
        page.wait_for_timeout(500)
        track = page.locator(".noUi-base").first.bounding_box()
        for share in np.linspace(0.95, 0.05, REPEATS):  # far apart, so that each frame is read afresh
            place = track["x"] + share * track["width"], track["y"] + track["height"] / 2
            times["new frame"].append(seconds(page, "Image", lambda place=place: page.mouse.click(*place)))
            page.wait_for_timeout(200)  # the slider ignores clicks while it glides
        for share in np.linspace(0.05, 0.85, REPEATS * clicks):
            place = screen_point(page, "hs-image", share * side * 0.01, share * side * 0.01)
            times["pixel's spectrum"].append(seconds(page, "Line", lambda at=place: page.mouse.click(*at)))
        page.close()
    return times


def peer(store):
    import hvplot.xarray  # noqa: F401
    import panel as pn

    frames = xr.open_zarr(store).signal.hvplot.image("x", "y", groupby="energy")
    return pn.panel(frames)


def report(store, side):
    start = time.perf_counter()
    import hyperspec.viz.explorer

    print(f"importing the plotting libraries, once a session: {time.perf_counter() - start:.2f} s")
    before = psutil.Process().memory_info().rss
    with launch_chromium() as browser:
        tabs = Tabs(browser)
        ours = measure(tabs, lambda: hyperspec.open_dataset(store).hs.explore(), side, clicks=True)
        grown = psutil.Process().memory_info().rss - before
        theirs = measure(tabs, lambda: peer(store), side, clicks=False)
    print(f"{'seconds':17} {'median':>7} {'worst':>7} {'target':>7} {'hvplot':>7}")
    for (name, times), target in zip(ours.items(), (3, 0.3, 0.5), strict=True):
        other = f"{statistics.median(theirs[name]):.2f}" if theirs[name] else "-"
        print(f"{name:17} {statistics.median(times):7.2f} {max(times):7.2f} {target:7.2f} {other:>7}")
    print(f"memory grew by {grown / 1e6:.0f} MB; the cube holds {150 * side**2 * 4 / 1e6:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="256 x 256 pixels")
    parser.add_argument("--folder", type=Path, help="keep the result here, and reuse it")
    options = parser.parse_args()
    side = 256 if options.small else 1024
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        if not (folder / "result.zarr").exists():
            writer = Process(target=write_result, args=(folder, side))
            writer.start()
            writer.join()
        report(folder / "result.zarr", side)
