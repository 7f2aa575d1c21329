import io
import threading

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import hyperspec
from hyperspec import HyperspecError
from hyperspec.cli import main
from hyperspec.errors import warn
from hyperspec.pipeline.recipe import Recipe
from hyperspec.simulate import txm_stack
from hyperspec.viz.app import peaks, tables, workspace
from hyperspec.viz.app.notices import attempt
from hyperspec.viz.app.page import Page
from hyperspec.viz.app.preview import Previewer
from hyperspec.viz.app.session import Session
from hyperspec.viz.app.workspace import Upload, Workspace
from tests.viz.app.spectra import CENTRES, PEAKS, raman_series

BOTH = [
    {"use": "trim", "window": [1100, 1800]},
    {"use": "despike"},
    {"use": "baseline", "lam": 1e7, "p": 0.005},
    {"use": "normalize"},
    {"use": "fit_peaks", "peaks": PEAKS},
]


@pytest.fixture
def session():
    session = Session()
    yield session
    session.close()


@pytest.fixture(scope="module")
def stack():
    return txm_stack((24, 32, 40))[0]


def run(session, output=""):
    session.finish_job(session.new_job(output).run())
    return session.result.ds


@pytest.mark.parametrize("pipeline", ["baseline", "fit", "both", "txm"])
def test_the_saved_recipe_gives_the_same_numbers_on_the_command_line(pipeline, session, stack, tmp_path):
    source = tmp_path / "data.zarr"
    hyperspec.save(stack if pipeline == "txm" else raman_series(), source)
    session.settings.choose(pipeline)
    session.use(session.read(str(source)))
    for entry in session.settings.entries("fit_peaks"):
        entry["peaks"] = PEAKS
    for entry in session.settings.entries("baseline"):
        entry["lam"] = 10**6.3
    (tmp_path / "recipe.toml").write_text(session.recipe_text(session.finished_recipe()))
    arguments = ["run", tmp_path / "recipe.toml", source, "-o", tmp_path / "out.zarr"]
    assert CliRunner().invoke(main, list(map(str, arguments))).exit_code == 0
    result = run(session)
    xr.testing.assert_equal(result, xr.open_zarr(tmp_path / "out.zarr"))
    for table in tables.tables_of(result).values():
        assert len(pd.read_csv(io.BytesIO(table.content(result, session.workspace)))) > 1


def test_data_in_memory_runs_in_pieces_with_the_same_numbers(session):
    ds = raman_series(600)
    session.use(session.read(ds))
    xr.testing.assert_equal(run(session), ds.hs.baseline())


def test_the_preview_is_what_the_run_gives():
    ds = raman_series()
    preview = Previewer(ds).spectrum(BOTH, {"spectrum": 4})
    expected = Recipe(BOTH).apply(ds).isel(spectrum=4)
    xr.testing.assert_allclose(preview.result[list(expected)], expected)
    np.testing.assert_allclose(preview.result["center"], [CENTRES[0], CENTRES[1] + 4], atol=0.5)
    assert (preview.untrimmed.size, preview.measured.size, preview.baseline.size) == (451, 351, 351)


@pytest.mark.parametrize("i0", [None, "auto"])
def test_a_stacks_preview_is_what_the_run_gives_before_alignment(i0, session, stack):
    stack = stack.drop_vars("flat") if i0 else stack
    session.use(session.read(stack))
    session.settings.steps[0].update(stray_light=0.05, **({"i0": i0} if i0 else {}))
    steps, previewer = session.settings.recipe().steps, session.opened.previewer
    unaligned = [entry for entry in steps if entry["use"] != "align"]
    expected = Recipe(unaligned).apply(stack)
    spectrum = previewer.spectrum(steps, session.position).result["signal"]
    np.testing.assert_allclose(spectrum, expected["signal"].isel(session.position), atol=1e-5)
    images = previewer.images(steps, session.position, 7)
    assert expected["valid"].any()
    np.testing.assert_allclose(images["c_over_b"], expected["c_over_b"].where(expected["valid"]), atol=1e-5)
    np.testing.assert_allclose(images["signal"], Recipe(steps[:1]).apply(stack)["signal"][7], atol=1e-6)


def test_a_preview_reads_one_block_once():
    reads = []

    def block(block_id=None):
        reads.append(block_id)
        return raman_series(1000)["signal"].values

    cube = da.map_blocks(block, chunks=((1000,) * 1000, (451,)), meta=np.empty((0, 0)))
    previewer = Previewer(
        raman_series().drop_vars("signal").assign(signal=(("spectrum", "raman_shift"), cube))
    )
    for lam in (1e5, 1e6):
        previewer.spectrum([{"use": "baseline", "lam": lam}], {"spectrum": 777_123})
    assert reads == [(777, 0)]


def test_the_preview_says_where_it_ends():
    steps = [{"use": "learn_background", "length_scale": 100}, {"use": "baseline"}]
    preview = Previewer(raman_series()).spectrum(steps, {"spectrum": 0})
    assert preview.baseline is None
    assert "ends before learn_background" in preview.notices[0].text


def test_added_and_suggested_peaks_hold_the_true_ones():
    spectrum = raman_series().isel(spectrum=0).hs.baseline(lam=1e7)
    suggested = peaks.suggested_peaks(spectrum, [])
    first = peaks.renamed([peaks.new_peak(spectrum, [])], [])
    second = peaks.new_peak(spectrum.hs.fit_peaks(first).hs.peak_model(), first)
    for rows in (suggested, [second, *first]):
        np.testing.assert_allclose(spectrum.hs.fit_peaks(rows)["center"], CENTRES, atol=0.5)
    with pytest.raises(HyperspecError, match="No further peak"):
        peaks.suggested_peaks(spectrum, suggested)


def test_cancelling_keeps_the_earlier_result_and_the_run_can_be_repeated(session, tmp_path):
    session.use(session.read(raman_series(2000)))
    earlier = run(session)
    job = session.new_job(str(tmp_path / "new.zarr"))
    report = job._report
    job._report = lambda label, share: (share > 0.3 and job.cancel(), report(label, share))
    with pytest.raises(HyperspecError, match="cancelled"):
        job.run()
    session.finish_job(None)
    assert 0 < job.progress[1] <= 0.3
    assert not (tmp_path / "new.zarr").exists()
    expected = earlier["signal"].values
    assert np.isfinite(expected).all()
    np.testing.assert_array_equal(run(session, str(tmp_path / "new.zarr"))["signal"], expected)
    assert list(session.workspace.path.iterdir()) == []


def test_a_run_replaces_nothing(session, tmp_path):
    session.use(session.read(raman_series()))
    run(session, str(tmp_path / "kept.zarr"))
    with pytest.raises(HyperspecError, match="exists"):
        session.new_job(str(tmp_path / "kept.zarr"))
    run(session)
    session.close()
    assert "baseline" in xr.open_zarr(tmp_path / "kept.zarr")
    assert not session.workspace.path.exists()


def test_a_result_is_marked_once_the_settings_move_on():
    page = Page(raman_series())
    page.running.run()
    assert page.results.stale.object == ""
    next(w for w in page.layout.select() if getattr(w, "label", "").startswith("log p")).value = -3
    assert "Run again" in page.results.stale.object


def test_a_table_too_large_for_the_browser_is_refused(session, monkeypatch):
    monkeypatch.setattr(tables, "DOWNLOAD_LIMIT", 2000)
    with pytest.raises(HyperspecError, match="2,706 numbers"):
        tables.Table("spectra", "wide", ("signal",)).content(raman_series(), session.workspace)


def test_a_saved_recipe_names_no_temporary_folder(session):
    upload = Upload(session.workspace, "flat", 1)
    upload.append("flats.tif", 0, b"x")
    session.settings.input["flat"] = upload.source()
    assert Recipe.from_toml(session.recipe_text(session.finished_recipe())).input == {"flat": "flats.tif"}


@pytest.mark.parametrize(
    "name", ["../up.txt", "{outside}", "a/b.txt", r"..\up.txt", "..", "", "a\0", "x" * 300]
)
def test_an_upload_stays_in_its_folder(name, tmp_path):
    space = Workspace()
    with pytest.raises(HyperspecError, match="no plain file name"):
        Upload(space, "files", 1).append(name.format(outside=tmp_path / "out.txt"), 0, b"x")
    assert [path for path in (*space.path.rglob("*"), *tmp_path.iterdir()) if path.is_file()] == []
    space.close()


def test_the_upload_limit_counts_what_arrives(session, monkeypatch):
    monkeypatch.setattr(workspace, "UPLOAD_LIMIT", 10)
    upload = Upload(session.workspace, "files", announced_bytes=1)
    upload.append("a", 0, b"123456")
    with pytest.raises(HyperspecError, match="limit"):
        upload.append("b", 0, b"123456")
    assert [path.name for path in upload.folder.iterdir()] == ["a"]


def test_warnings_reach_only_the_work_that_caused_them():
    both_inside, heard = threading.Barrier(2), {}

    def tab(name):
        heard[name] = attempt(lambda: (both_inside.wait(), warn(name), both_inside.wait())).notices

    threads = [threading.Thread(target=tab, args=(name,)) for name in "ab"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert {name: [notice.text for notice in notices] for name, notices in heard.items()} == {
        "a": ["a"],
        "b": ["b"],
    }
