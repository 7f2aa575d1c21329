"""How fast the app's preview follows a slider, from the key press in Chromium to the painted curve.

python benchmarks/app.py [--small]
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from playwright.sync_api import sync_playwright

import hyperspec

TARGET = 0.2  # seconds
CENTRES = (1150, 1350, 1500, 1585, 1620)

# Presses a key on a slider, and waits until a curve has new data and the frame after that has begun.
MOVE = """(handle, [curve, key]) => new Promise((resolve, reject) => {
    setTimeout(() => reject(new Error(`${curve} did not follow`)), 30000)
    const source = Bokeh.documents[0].get_model_by_name(curve), signal = source.properties.data.change
    const start = performance.now()
    const changed = () => {
        signal.disconnect(changed)
        requestAnimationFrame(() => requestAnimationFrame(() => resolve(performance.now() - start)))
    }
    signal.connect(changed)
    handle.dispatchEvent(new KeyboardEvent("keydown", {key, bubbles: true}))
})"""


def write_map(path, side, points):
    """Five bands on a fluorescent ground. One row of noisy spectra is repeated, which is quick to make."""
    x = np.linspace(1000, 1800, points)
    bands = sum(40 * (1 + i) / (1 + ((x - centre) / 14) ** 2) for i, centre in enumerate(CENTRES))
    row = (
        bands + 300 + 2e-4 * (x - 1000) ** 2 + np.random.default_rng(0).normal(0, 3, (side, points))
    ).astype("f4")
    cube = da.broadcast_to(row, (side, side, points), chunks=(8, side, points))
    hyperspec.save(xr.Dataset({"signal": (("y", "x", "raman_shift"), cube)}, {"raman_shift": x}), path)


def seconds_to_follow(page, slider, curve, moves):
    handle = page.locator(f"{slider} .noUi-handle").first
    times = []
    for move in range(moves + 1):
        times.append(handle.evaluate(MOVE, [curve, "ArrowRight" if move % 8 < 4 else "ArrowLeft"]) / 1000)
        page.wait_for_timeout(150)
    return times[1:]


def measure(page, moves):
    page.wait_for_function("window.Bokeh?.documents[0]?.get_model_by_name('baseline')?.data.y.length")
    page.wait_for_timeout(2000)
    yield "baseline, log lambda", seconds_to_follow(page, ".step-baseline", "baseline", moves)
    page.locator(".pipeline select").select_option(label="Baseline correction and peak fitting")
    for number in range(1, len(CENTRES) + 1):
        page.get_by_role("button", name="Add peak").click()
        page.locator(".fit-table").get_by_text(f"p{number}").wait_for()
    yield "baseline and 5 peaks, log lambda", seconds_to_follow(page, ".step-baseline", "fit", moves)
    yield "baseline and 5 peaks, next spectrum", seconds_to_follow(page, ".stepper-1", "fit", moves)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    side, points, moves = (32, 1024, 8) if parser.parse_args().small else (384, 1024, 24)
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        write_map(store := Path(folder, "map.zarr"), side, points)
        command = [sys.executable, "-m", "hyperspec", "app", store, "--port", "0", "--no-browser"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                url = next(word for word in server.stdout.readline().split() if word.startswith("http"))
                browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
                page = browser.new_page(viewport={"width": 1366, "height": 768})
                page.set_default_timeout(120_000)
                page.goto(url)
                print(f"{side} x {side} spectra of {points} points; {moves} moves; target {TARGET} s")
                print(f"{'preview, slider':38}{'median':>8}{'slowest':>9}")
                for name, times in measure(page, moves):
                    print(f"{name:38}{np.median(times):8.3f}{max(times):9.3f}", flush=True)
                browser.close()
            finally:
                server.terminate()


if __name__ == "__main__":
    main()
