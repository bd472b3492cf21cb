import contextlib
import os
import socket
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from imaginator.image.patching import ComputedFile
from scripts import example_generator
from tests.patch.machines import let_ctimes_age, trigger
from tests.services.servers import serving
from tests.sites import write_files
from tests.store.children import needs_root
from tests.trees import file

pytestmark = needs_root
NAME = "etc/a b&c=é"


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def templates(tmp_path):
    write_files(tmp_path / "templates", {NAME: "I am $hostname"})
    return tmp_path / "templates"


def image_with(machine, source, version=b"1", **fields):
    files = {f"/{NAME}": file(0o640, gid=4), "/version": version}
    return machine.image(files, computed_files=(ComputedFile(f"/{NAME}", source),), **fields)


@contextlib.contextmanager
def answering(answer):
    """Yields its address and the requests that it gets."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append((self.path, self.headers["Authorization"]))
            self.wfile.write(answer)

    with serving(HTTPServer(("127.0.0.1", 0), Handler)) as port:
        yield f"127.0.0.1:{port}", requests


def test_the_source_gives_the_content_and_the_image_the_rest(machine, templates):
    with serving(example_generator.make_server(templates, "127.0.0.1", 0)) as port:
        image = image_with(machine, f"127.0.0.1:{port}", triggers=(trigger("web", "/etc/a"),))
        machine.patch(image)
        status = (machine.root / NAME).stat()
        assert machine.text(NAME) == f"I am {os.uname().nodename}"
        assert (status.st_mode & 0o777, status.st_gid) == (0o640, 4)

        machine.calls()
        let_ctimes_age()
        assert machine.drift(image) == machine.drift(image) == {}
        write_files(templates, {NAME: "new"})
        assert machine.drift(image) == {f"/{NAME}": ("content",)}
        machine.patch(image)
        assert (machine.text(NAME), machine.calls()) == ("new", ["web stop at 1", "web start at 1"])


def test_a_source_may_be_a_command(machine, templates):
    command = (sys.executable, example_generator.__file__, str(templates))
    machine.configure(sources={"files": command}, hostname="web-1")
    machine.patch(image_with(machine, "files"))
    assert machine.text(NAME) == "I am web-1"
    (templates / NAME).unlink()
    assert "exited with 1: there is no /etc/" in machine.attempt("app").failures[0]
    assert machine.text(NAME) == "I am web-1"


def test_the_request_is_as_the_manual_says(machine):
    with answering(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n") as (at, got):
        machine.configure(sources={"files": f"http://me:secret@{at}/files?site=1"}, hostname="web-1")
        machine.patch(image_with(machine, "files"))
    assert got == [("/files?site=1&path=%2Fetc%2Fa%20b%26c%3D%C3%A9&hostname=web-1", "Basic bWU6c2VjcmV0")]
    assert machine.text(NAME) == "ok"


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (b"HTTP/1.0 500 Oops\r\nContent-Length: 0\r\n\r\n", "status 500"),
        (b"HTTP/1.0 302 Found\r\nLocation: /login\r\n\r\n", "status 302"),
        (b"HTTP/1.0 200 OK\r\nContent-Length: 9\r\n\r\ncut", "no whole HTTP answer"),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\ncut\r\n", "no whole HTTP answer"),
        (b"HTTP/1.0 200 OK\r\n\r\nperhaps cut", "no Content-Length"),
        (b"something else\r\n", "no whole HTTP answer"),
    ],
)
def test_a_source_that_fails_leaves_its_file_and_the_rest_is_patched(machine, answer, reason):
    write_files(machine.root, {NAME: "as it was"})
    with answering(answer) as (address, _):
        machine.configure(sources={"files": f"http://me:secret@{address}/?token=secret"})
        [failure] = machine.attempt(image_with(machine, "files")).failures
    assert failure.startswith(f"/{NAME} is left as it was")
    assert reason in failure
    assert "secret" not in failure
    assert (machine.text(NAME), machine.text("version")) == ("as it was", "1")


@pytest.mark.parametrize(("listens", "reason"), [(False, "refused"), (True, "timed out")])
def test_no_empty_file_stands_in_for_a_source_that_is_down(machine, listens, reason):
    machine.configure(source_timeout=0.2 if listens else 30)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listens:
            port.listen()
        [failure] = machine.attempt(image_with(machine, f"127.0.0.1:{port.getsockname()[1]}")).failures
    assert reason in failure
    assert not (machine.root / NAME).exists()


def test_a_source_is_http_and_never_a_local_file(machine, templates):
    [failure] = machine.attempt(image_with(machine, f"file://{templates}/{NAME}")).failures
    assert "not a valid HTTP address" in failure


def test_a_filtered_file_is_not_asked_for(machine):
    with answering(b"") as (address, requests):
        machine.patch(image_with(machine, address, filter=("/etc$",)))
    assert requests == []


def test_the_example_generator_gives_only_its_templates(templates):
    (templates.parent / "private").write_text("")
    assert example_generator.generate(templates, "/../private", "web-1") is None
    assert example_generator.generate(templates, NAME, "two\nlines") is None
