import os
import threading
import time

import dask
import pytest

from hyperspec import HyperspecError
from hyperspec.engine.progress import compute
from hyperspec.store import output, publishing
from hyperspec.store.destination import staged_file


def write(path, text, overwrite=True):
    with staged_file(path, overwrite) as store:
        store.mkdir()
        (store / "zarr.json").write_text(text)


def assert_only(store, text):
    assert os.listdir(store.parent) == [store.name]
    assert (store / "zarr.json").read_text() == text


@pytest.fixture
def store(tmp_path):
    write(tmp_path / "out.zarr", "old")
    return tmp_path / "out.zarr"


@pytest.mark.parametrize("exchange", [publishing._exchange, lambda *paths: False])
def test_a_store_is_replaced(store, monkeypatch, exchange):
    monkeypatch.setattr(publishing, "_exchange", exchange)
    write(store, "new")
    assert_only(store, "new")


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("failing_move", [1, 2])
def test_a_failed_move_restores_the_old_store(store, monkeypatch, error, failing_move):
    moves, replace = [], os.replace

    def unreliable(*paths):
        moves.append(paths)
        if len(moves) == failing_move:
            raise error
        replace(*paths)

    monkeypatch.setattr(publishing, "_exchange", lambda *paths: False)
    monkeypatch.setattr(os, "replace", unreliable)
    with pytest.raises(error):
        write(store, "new")
    assert_only(store, "old")


def test_a_result_that_appears_meanwhile_is_kept(tmp_path):
    path = tmp_path / "out.zarr"
    with pytest.raises(HyperspecError, match="exists"), staged_file(path, False) as store:
        store.mkdir()
        path.mkdir()
        (path / "zarr.json").write_text("other")
    assert_only(path, "other")


def test_a_link_to_the_input_is_refused(store):
    store.with_name("link.zarr").symlink_to(store)
    with pytest.raises(HyperspecError, match="is the input"):
        output.check_output(store.with_name("link.zarr"), True, [store])


def test_a_failed_pass_waits_for_running_tasks():
    started, finished = threading.Event(), threading.Event()

    def slow():
        started.set()
        time.sleep(0.2)
        finished.set()

    def failing():
        started.wait(30)
        raise ZeroDivisionError

    with dask.config.set(num_workers=2), pytest.raises(ZeroDivisionError):
        compute([dask.delayed(slow)(), dask.delayed(failing)()], "writing")
    assert finished.is_set()
