"""Only sockets of the test's own are ever tried."""

import contextlib
import http.server
import json
import socket
import socketserver
import tempfile

import pytest
from docker.context import ContextAPI

from imaginator.errors import SandboxError
from imaginator.sandbox.docker.discovery import find_daemon
from tests.services.servers import serving

DOCKER = {"ApiVersion": "1.43", "Version": "24.0.1", "Os": "linux"}


@pytest.fixture(autouse=True)
def _no_settings(monkeypatch, tmp_path):
    for name in ("DOCKER_HOST", "DOCKER_CONTEXT", "DOCKER_TLS_VERIFY", "DOCKER_CERT_PATH"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path))
    (tmp_path / "config.json").write_text("{}")


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory() as path:  # Short enough for the path of a socket.
        yield path


@pytest.fixture
def listen(folder):
    def start(name, about=DOCKER):
        class Handler(http.server.BaseHTTPRequestHandler):
            def do_GET(self):
                self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + json.dumps(about).encode())

        stack.enter_context(serving(socketserver.UnixStreamServer(f"{folder}/{name}", Handler)))
        return f"{folder}/{name}"

    with contextlib.ExitStack() as stack:
        yield start


def test_the_variable_comes_before_the_context_and_that_before_the_sockets(listen, folder, monkeypatch):
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(f"{folder}/stale")
    podman = listen("podman", DOCKER | {"Components": [{"Name": "Podman Engine"}]})
    sockets = [f"{folder}/absent", f"{folder}/stale", podman]
    assert find_daemon(sockets)[1] == f"Podman 24.0.1 at unix://{podman}"
    for name in ("current", "chosen"):
        ContextAPI.create_context(name, host=f"unix://{listen(name)}")
    ContextAPI.set_current_context("current")
    assert find_daemon(sockets)[1].endswith("/current")
    monkeypatch.setenv("DOCKER_CONTEXT", "chosen")
    assert find_daemon(sockets)[1].endswith("/chosen")
    monkeypatch.setenv("DOCKER_HOST", f"unix://{listen('named')}")
    client, description = find_daemon(sockets)
    assert (client.api_version, description) == ("1.43", f"Docker 24.0.1 at unix://{folder}/named")


@pytest.mark.parametrize(
    ("variables", "complaint"),
    [
        ({"DOCKER_HOST": "unix://{}/absent"}, "absent: No such file"),
        ({"DOCKER_HOST": "nonsense://x"}, "cannot reach a daemon at nonsense"),
        ({"DOCKER_HOST": "ssh://127.0.0.1"}, "ssh -N -L"),
        ({"DOCKER_HOST": "tcp://127.0.0.1:0", "DOCKER_CERT_PATH": "{}"}, "must hold ca.pem"),
        ({"DOCKER_CONTEXT": "absent"}, "no Docker context absent"),
    ],
)
def test_a_named_daemon_is_never_replaced_by_another(listen, folder, monkeypatch, variables, complaint):
    for name, value in variables.items():
        monkeypatch.setenv(name, value.format(folder))
    with pytest.raises(SandboxError, match=complaint):
        find_daemon([listen("other")])


@pytest.mark.parametrize(
    ("about", "complaint"),
    [
        (DOCKER | {"ApiVersion": "1.40"}, "too old"),
        (DOCKER | {"Os": "windows"}, "Linux containers"),
        ([], "not a container daemon"),
    ],
)
def test_an_unfit_daemon_is_refused(listen, about, complaint):
    with pytest.raises(SandboxError, match=complaint):
        find_daemon([listen("daemon", about)])


def test_with_no_daemon_the_error_says_where_it_looked(folder):
    with pytest.raises(SandboxError, match=f"no daemon listens at {folder}/absent\n.*DOCKER_HOST"):
        find_daemon([f"{folder}/absent"])
