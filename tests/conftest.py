import gc
import os
import socket
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Whether a bar shows in a notebook depends on how busy the machine is.
os.environ["DASK_HYPERSPEC__PROGRESS"] = "False"

# The tests run in a process for each core, where the threads of BLAS would only wait for each other.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

# As the command line does: Dask and Numba make so many objects that collecting them often takes long.
gc.set_threshold(200_000)

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests" / "stored"


@pytest.fixture(scope="session")
def data():
    """The folder of public instrument files, which is not part of the project."""
    folder = Path(os.environ.get("HYPERSPEC_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("real instrument files are absent: set HYPERSPEC_TEST_DATA")
    return folder.resolve()


@pytest.fixture(scope="session", autouse=True)
def no_real_storage():
    """Whatever a test does with s3://, it reaches only a port of ours that accepts nothing."""
    with socket.socket() as closed, pytest.MonkeyPatch.context() as patch:
        closed.bind(("127.0.0.1", 0))
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        patch.setenv("AWS_ACCESS_KEY_ID", "dummy-key")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-secret")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_MAX_ATTEMPTS", "1")
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
            patch.delenv(name, raising=False)
        yield


def pytest_collection_modifyitems(items):
    """Start with the files that take longest, so that no core idles at the end."""
    items.sort(key=lambda item: not item.path.name.endswith(("_cluster.py", "_bounds.py")))


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("HYPERSPEC_NO_SKIPS") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nTests were skipped, and HYPERSPEC_NO_SKIPS forbids that.")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
