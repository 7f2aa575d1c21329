"""What the tests of long runs share."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from click.testing import CliRunner

from hyperspec.cli import main
from hyperspec.engine.progress import reporting_to

SMALL_BLOCKS = {"hyperspec.memory": "5MB"}  # about ten blocks a pass, for a small stack
BIN = Path(sys.executable).parent


def cli(*args):
    return CliRunner().invoke(main, [str(arg) for arg in args], catch_exceptions=False)


def files_of(folder):
    folder = Path(folder)
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@contextlib.contextmanager
def stopped_in(label, share=0.5):
    """The run in this context is interrupted when this pass has got this far."""

    def stop(current, done):
        if current.startswith(label) and done >= share:
            raise InterruptedError

    with reporting_to(stop), pytest.raises(InterruptedError):
        yield


@contextlib.contextmanager
def passes_seen():
    labels = {}
    with reporting_to(lambda label, share: labels.update({label: None})):
        yield labels


@contextlib.contextmanager
def process(*command, env=None, **options):
    """A child that ends with the context, along with its own children."""
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **options}
    with subprocess.Popen([str(c) for c in command], env={**os.environ, **(env or {})}, **options) as child:
        try:
            yield child
        finally:
            if child.poll() is None:
                with contextlib.suppress(psutil.NoSuchProcess):
                    for descendant in psutil.Process(child.pid).children(recursive=True):
                        descendant.kill()
                child.kill()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
