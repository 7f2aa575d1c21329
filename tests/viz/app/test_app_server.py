import http.client
import signal
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import psutil
import pytest
from click.testing import CliRunner

from hyperspec.cli import main
from hyperspec.viz.app.server import AppServer
from tests.viz.browser.harness import in_thread


def status(port, path="/", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.request("GET", path, headers=headers)
        return connection.getresponse().status
    finally:
        connection.close()


def test_only_the_apps_own_host_and_origin_are_answered(monkeypatch):
    monkeypatch.setenv("BOKEH_ALLOW_WS_ORIGIN", "*")
    handshake = {"Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Version": "13"}
    handshake["Sec-WebSocket-Key"] = "AAAAAAAAAAAAAAAAAAAAAA=="
    with in_thread(lambda: AppServer(port=0)) as url:
        port = urlsplit(url).port
        assert status(port, Host=f"localhost:{port}") == 200
        assert status(port, Host=f"other.example:{port}") == 403
        assert status(port, "/ws", Origin=f"http://127.0.0.1:{port}", **handshake) == 101
        for origin in ("http://other.example", f"http://127.0.0.1:{port + 1}", "null"):
            assert status(port, "/ws", Origin=origin, **handshake) == 403
            assert status(port, "/autoload.js", Origin=origin) == 403


def test_the_command_listens_on_loopback_and_cleans_up(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    command = [sys.executable, "-m", "hyperspec", "app", "--port", "0", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            port = urlsplit(process.stdout.readline().split()[4]).port
            sockets = psutil.Process(process.pid).net_connections()
            assert [tuple(s.laddr) for s in sockets if s.status == "LISTEN"] == [("127.0.0.1", port)]
            assert status(port) == 200
            assert list(tmp_path.glob("hyperspec-app-*"))
            process.send_signal(signal.SIGINT)
            assert (process.communicate(timeout=60)[1], process.returncode) == ("", 0)
        finally:
            process.kill()
    assert not list(tmp_path.glob("hyperspec-app-*"))


@pytest.mark.parametrize(("file", "message"), [([], "is in use"), (["absent.csv"], "does not exist")])
def test_a_mistake_on_the_command_line_gets_a_message(file, message):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = CliRunner().invoke(
            main, ["app", *file, "--no-browser", "--port", str(taken.getsockname()[1])]
        )
    assert result.exit_code == 1
    assert message in result.output
