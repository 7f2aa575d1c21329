"""What we rely on in Dask beyond its documented interface. See the table in docs/architecture.md."""

import contextlib
import contextvars
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from distributed import Client, Event, LocalCluster

from hyperspec.engine.client import ClusterError, active_client, wait_for_worker
from hyperspec.engine.graph import lazy_array
from hyperspec.engine.progress import compute, reporting_to

VALUES = np.arange(24.0).reshape(4, 6)
SETTING = contextvars.ContextVar("setting", default="unset")


@contextlib.contextmanager
def client_of(workers):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp", "processes": False}
    with LocalCluster(n_workers=workers, threads_per_worker=2, **local) as cluster, Client(cluster) as client:
        yield client


def test_reading_fuses_with_the_work_after_it_and_counts_as_producing_data():
    array = lazy_array(VALUES.__getitem__, VALUES.shape, VALUES.dtype, (2, 3), (1, 1), "values") + 1
    tasks = dict(dask.optimize(array)[0].dask)
    assert [task.data_producer for task in tasks.values()] == [True] * 4
    np.testing.assert_array_equal(array.compute(), VALUES + 1)


def test_two_threads_each_hear_of_their_own_tasks():
    both_running = threading.Barrier(2, timeout=60)

    def shares_of(count):
        shares = []

        def listen(label, share):
            shares.append(share)
            if len(shares) == 2:
                both_running.wait()

        with reporting_to(listen):
            compute([dask.delayed(abs)(n) for n in range(count)], "counting", here=True)
        return shares

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(shares_of, (2, 4))) == [[0, 0.5, 1, 1], [0, 0.25, 0.5, 0.75, 1, 1]]


def test_a_users_callback_and_context_reach_the_tasks():
    seen, context = [], contextvars.copy_context()
    context.run(SETTING.set, "set")
    with Callback(posttask=lambda key, result, *_: seen.append(result)):
        context.run(compute, [dask.delayed(lambda: SETTING.get())()], "reading", here=True)
    assert seen == ["set"]


def test_the_client_is_found_except_inside_a_task():
    with client_of(1) as client:
        assert active_client() is client
        assert client.submit(lambda: active_client() is None).result()


def test_a_failure_on_a_cluster_waits_for_the_running_task(tmp_path):
    def work(block_id=None):
        if block_id == (0,):
            Event("started").wait(60)
            raise ZeroDivisionError
        Event("started").set()
        threading.Event().wait(0.6)
        (tmp_path / "finished").touch()
        return np.zeros(1)

    with client_of(1):
        with pytest.raises(ZeroDivisionError):
            compute([da.map_blocks(work, chunks=((1, 1),), meta=np.empty(0))], "failing")
        assert (tmp_path / "finished").exists()


def test_without_the_workers_state_a_failure_is_still_reported(monkeypatch):
    monkeypatch.setattr("hyperspec.engine.client._runs_cancelled_task", lambda dask_worker: dask_worker.gone)
    with client_of(1), pytest.raises(ZeroDivisionError):
        compute([dask.delayed(divmod)(1, 0)], "failing")


def test_an_adaptive_cluster_is_waited_for_and_an_empty_one_is_not():
    with client_of(0) as client, dask.config.set({"hyperspec.connect_timeout": 0.01}):
        with pytest.raises(ClusterError, match="has no workers"):
            wait_for_worker(client)
        client.cluster.adapt(maximum=1, interval="0.5s", wait_count=100)
        wait_for_worker(client)
        assert client.nthreads()


def test_without_the_private_name_a_cluster_that_has_asked_for_workers_is_waited_for(monkeypatch):
    with client_of(0) as client, dask.config.set({"hyperspec.connect_timeout": 0.01}):
        late = threading.Timer(0.5, client.cluster.scale, [1])
        with monkeypatch.context() as patch:
            patch.setattr(client, "cluster", types.SimpleNamespace(requested={"queued job"}))
            late.start()
            wait_for_worker(client)
        assert client.nthreads()
