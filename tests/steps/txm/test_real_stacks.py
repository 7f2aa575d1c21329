"""The main job on files from real instruments."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import hyperspec

STXM_RECIPE = """
[[step]]
use = "absorbance"

[[step]]
use = "mask_valid"
at = [709.2, 709.8]
limits = [0.15, 1.08]

[[step]]
use = "ratio_map"
numerator = [709.2, 709.8]
denominator = [707.5, 708.1]
pre_edge = [700, 705]
"""


def test_als_stxm_through_the_command_line(data, tmp_path):
    folder = data / "txm/als_stxm_fe/71214078_FigS4/Aligned"
    (tmp_path / "fe.toml").write_text(STXM_RECIPE)
    command = [
        "run",
        "fe.toml",
        folder / "71214078.hdr",
        "-o",
        "fe.zarr",
        "--set",
        f"absorbance.i0={folder}/i0.xsp",
    ]
    subprocess.run([sys.executable, "-m", "hyperspec", *command], cwd=tmp_path, check=True)
    out = xr.open_zarr(tmp_path / "fe.zarr").load()
    assert out.valid.sum() == 3928
    assert float(out.ratio.where(out.valid).median()) == pytest.approx(1.0638, abs=5e-5)


def test_ssrl_drift(data):
    raw = hyperspec.open_dataset(data / "txm/xanespy/txm-data-ssrl", skip_bad=True)
    out = raw.hs.absorbance().hs.align()
    np.testing.assert_allclose([out.shift_y[1], out.shift_x[1]], [21, 10], atol=1.5)


def test_athenas_edge_jump(data):
    e0, ds = 7122.9272, hyperspec.open_dataset(data / "txm/larch/feo_rt1.xdi")
    out = ds.hs.normalize_edge((e0 - 150, e0 - 30), (e0 + 150, e0 + 861.17), "step", e0, post_degree=2)
    assert float(out.edge_jump) == pytest.approx(1.378, abs=5e-4)
