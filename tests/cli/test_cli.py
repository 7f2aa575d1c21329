import os
import runpy
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import hyperspec
from hyperspec.cli import COMMANDS, main
from hyperspec.engine.progress_bar import ProgressBar
from hyperspec.pipeline.workflows import shipped_file
from hyperspec.simulate import txm_stack
from tests.conftest import ROOT

RUN = ["run", "txm.toml", "raw.zarr"]


def cli(*args):
    return CliRunner().invoke(main, [str(arg) for arg in args], catch_exceptions=False)


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def contents_but_parts():
    """A run that stops on its way keeps its finished parts in a hidden folder."""
    return {path: content for path, content in contents().items() if not path.parts[0].endswith(".partial")}


def opened(path):
    return xr.open_zarr(path).load()


@pytest.fixture(scope="module")
def raw():
    return txm_stack((40, 96, 96))[0]


@pytest.fixture
def job(raw, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hyperspec.save(raw, "raw.zarr")
    shutil.copy(shipped_file("txm"), "txm.toml")


def test_run_equals_the_shipped_script_and_summarises(job, monkeypatch):
    result = cli(*RUN, "-o", "[red]out.zarr", "--workers", 1)
    monkeypatch.setattr(sys, "argv", ["txm.py", "raw.zarr", "script.zarr"])
    runpy.run_path(str(shipped_file("txm.py")))
    out = opened("[red]out.zarr")
    xr.testing.assert_equal(out, opened("script.zarr"))
    assert "Wrote [red]out.zarr in" in result.stdout
    assert f"{out.valid.values.mean():.1%} valid ({out.valid.values.sum()} of 9216)" in result.stdout
    assert f"NaN ({np.isnan(out.signal.values).sum()} of {out.signal.size})" in result.stdout
    assert "writing the cube: 100%" in result.stderr


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ([*RUN, "-o", "o.zarr", "--set", "step.2.use=alignn"], "Did you mean 'align'"),
        ([*RUN, "-o", "o.zarr", "--set", "step.2.use=os.system"], "no step 'os.system'"),
        ([*RUN, "-o", "o.zarr", "--set", "absorbance.stray_lite=0"], "stray_light"),
        ([*RUN, "-o", "o.zarr", "--set", "mask_valid.at=700"], "520 to 560 eV"),
        ([*RUN, "-o", "o.zarr", "--set", "normalize_edge.post=[600, 610]"], "520 to 560 eV"),
        ([*RUN, "-o", "o.zarr", "--set", 'output.keep=["signl"]'], "Did you mean 'signal'"),
        ([*RUN, "-o", "o.zarr", "--set", "nonsense"], "Write it like"),
        ([*RUN, "-o", "o.zarr", "--workers", 1, "--scheduler", "127.0.0.1:1"], "Drop it"),
        ([*RUN, "-o", "o.zarr", "--set", "input.source=a"], "takes no 'source'"),
        ([*RUN, "-o", "o.zarr", "--set", "input.flatt=a"], "Did you mean 'flat'"),
        ([*RUN, "-o", "o.zarr", "--set", "step.1.use=none"], "no step None"),
        ([*RUN, "-o", "o.unknown"], ".zarr"),
        ([*RUN, "-o", "raw.zarr", "--overwrite"], "is the input"),
        ([*RUN, "-o", ".", "--overwrite"], "holds the input"),
        ([*RUN, "-o", "raw.zarr/o.zarr"], "inside the input"),
        ([*RUN, "-o", "folder.zarr", "--overwrite"], "not a Zarr store"),
        ([*RUN, "-o", "txm.toml/o.zarr"], "Cannot write"),
        (["run", "txm.toml", "absent.zarr", "-o", "o.zarr"], "absent.zarr"),
        (["run", "absent.toml", "raw.zarr", "-o", "o.zarr"], "hyperspec init"),
        (["init", "txm"], "--overwrite"),
        (["init", "tmx"], "Did you mean 'txm'"),
        (["info", "absent.zarr"], "absent.zarr"),
    ],
)
def test_a_mistake_gets_one_message_before_any_work(job, args, message):
    Path("folder.zarr").mkdir()
    before = contents()
    result = cli(*args)
    assert result.exit_code == 1
    assert result.stderr.startswith("Error: ")
    assert message in result.stderr
    assert contents() == before


def test_flats_of_another_size_are_refused(job, raw):
    small = raw.flat.isel(y=slice(50), drop=True).drop_vars("y").rename(y="flat_y")
    hyperspec.save(raw.assign(flat=small), "raw.zarr", overwrite=True)
    result = cli(*RUN, "-o", "o.zarr")
    assert result.exit_code == 1
    assert "same size" in result.stderr


def test_a_cut_off_input_keeps_the_old_result(job):
    cli("convert", "raw.zarr", "o.zarr")
    assert "--overwrite" in cli(*RUN, "-o", "o.zarr").stderr
    chunk = next(path for path in Path("raw.zarr/signal/c").rglob("*") if path.is_file())
    chunk.write_bytes(chunk.read_bytes()[:1000])
    before = contents()
    result = cli(*RUN, "-o", "o.zarr", "--overwrite")
    assert result.exit_code == 1
    assert "raw.zarr" in result.stderr
    assert contents_but_parts() == before


def test_dead_pixels_and_a_blank_frame_do_not_stop_a_run(job, raw):
    damaged = raw.copy(deep=True)
    damaged["flat"][:, 40, 40] = 0
    damaged["signal"][30] = 0
    hyperspec.save(damaged, "raw.zarr", overwrite=True)
    assert cli(*RUN, "-o", "o.zarr").exit_code == 0
    out = opened("o.zarr")
    assert np.flatnonzero(out.align_status != 1).tolist() == [30]
    assert np.isnan(out.signal[0, 40, 40])
    assert out.valid.mean() > 0.2


def test_a_warning_is_one_line(job, monkeypatch):
    def warning_open(path):
        hyperspec.errors.warn("Look\nat [this].")
        return {"data": xr.Dataset()}

    monkeypatch.setattr("hyperspec.cli.info.open_all", warning_open)
    assert cli("info", "raw.zarr").stderr == "Warning: Look at [this].\n"


def test_convert_and_info(job, raw):
    assert cli("convert", "raw.zarr", "-o", "copy.zarr").exit_code == 0
    xr.testing.assert_equal(opened("copy.zarr"), raw)
    assert cli("convert", "raw.zarr").exit_code == 2
    shown = cli("info", "copy.zarr").stdout
    assert "(energy: 40, y: 96, x: 96)" in shown
    assert "520 to 560 eV" in shown


def test_init_lists_and_writes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "txm.py" in cli("init").stdout
    cli("init", "txm")
    assert os.listdir() == ["txm.toml"]
    assert Path("txm.toml").read_bytes() == (ROOT / "workflows/txm.toml").read_bytes()


def test_help_lists_every_command():
    shown = cli("--help").stdout
    assert all(f"\n  {name} " in shown for name in COMMANDS)


def test_demo_writes_a_store_and_a_picture(raw, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hyperspec.simulate.txm_stack", lambda **options: (raw, None))
    assert [cli("demo", *more).exit_code for more in ([], [], ["--overwrite"])] == [0, 1, 0]
    assert sorted(os.listdir()) == ["hyperspec-demo.png", "hyperspec-demo.zarr"]
    assert Path("hyperspec-demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_bar_redraws_one_line_on_a_terminal(capsys):
    bar = ProgressBar(terminal=True)
    for share in (0.5, 0.5, 1.0, 1.0):
        bar("writing", share)
    assert capsys.readouterr().err == f"\r[{'#' * 12}{'-' * 12}]  50% writing\r[{'#' * 24}] 100% writing\n"


STALLED_RUN = """
import sys, time
from hyperspec.cli import console
from hyperspec.store.zarr_arrays import ZarrArray

write = ZarrArray.write

def late_write(*args):
    print("writing", flush=True)
    time.sleep(0.6)
    write(*args)

ZarrArray.write = late_write
console(["convert", "raw.zarr", "old.zarr", "--overwrite"])
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_only_the_old_result(job, raw, number):
    hyperspec.save(raw.isel(energy=[0]), "old.zarr")
    before = contents()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", STALLED_RUN], **pipes) as process:
        process.stdout.readline()
        process.send_signal(number)
        stderr = process.communicate()[1]
    assert process.returncode == 128 + number
    assert "Traceback" not in stderr
    assert contents_but_parts() == before


def test_the_wheel_holds_workflows_and_type_marker(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
    assert {"hyperspec/py.typed", "hyperspec/workflows/txm.toml", "hyperspec/workflows/txm.py"} <= names
