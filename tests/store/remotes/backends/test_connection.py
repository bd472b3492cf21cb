"""The client of a server, against one that answers as the test says."""

import http.server
import json
import socket

import pytest

from imaginator.errors import UsageError
from imaginator.store.remotes.backends.backend import RemoteError, TransientRemoteError
from imaginator.store.remotes.backends.connection import ServerConnection
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.pull.pulling import pull
from tests.services.servers import serving

FORMAT = (200, {"format": 1})


class _Scripted(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.tokens.append(self.headers["Authorization"])
        status, body = self.server.answers.pop(0)
        content = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr("imaginator.store.remotes.backends.files.PAUSES", (0, 0))
    monkeypatch.setenv("IMAGINATOR_TOKEN", "secret\n")
    server = http.server.HTTPServer(("127.0.0.1", 0), _Scripted)
    with serving(server) as port:
        server.url, server.tokens = f"http://127.0.0.1:{port}", []
        yield server


@pytest.fixture
def dead_url():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{bound.getsockname()[1]}"


@pytest.mark.parametrize(
    ("answers", "fault"),
    [
        ([(302, b"")], "redirects are not followed"),
        ([(200, b"<html>")], "does not answer as an imaginator server"),
        ([(404, b"<html>")], "answered 404"),
        ([(200, {"format": 2})], "upgrade imaginator"),
        ([(502, b"")] * 3, "answered 502"),
        ([(403, {"message": "no", "hint": "ask", "exit_status": 1})], "no ask"),
        ([FORMAT, (200, {})], "does not answer as an imaginator server"),
        ([FORMAT, (200, [{"key": 1}])], "does not answer as an imaginator server"),
    ],
)
def test_an_odd_answer_is_an_error_of_the_remote(server, store, answers, fault):
    server.answers = list(answers)
    with pytest.raises(RemoteError) as failure:
        pull(store, open_remote(server.url), [])
    assert fault in f"{failure.value.message} {failure.value.hint}"
    assert server.answers == []


def test_a_busy_server_is_asked_again_and_never_through_a_proxy(server, store, dead_url, monkeypatch):
    monkeypatch.setenv("http_proxy", dead_url)
    monkeypatch.setenv("no_proxy", "")
    server.answers = [(503, b""), FORMAT, (200, [])]
    assert pull(store, open_remote(server.url), []).copied == ()
    assert server.tokens == ["Bearer secret"] * 3


def test_a_server_that_is_down_or_has_no_tls_is_named(server, dead_url):
    with pytest.raises(TransientRemoteError, match=f"cannot reach {dead_url}: Connection refused"):
        open_remote(dead_url).exists()
    with pytest.raises(RemoteError, match=r"cannot speak TLS|cannot reach"):
        open_remote(server.url.replace("http", "https")).exists()


@pytest.mark.parametrize(
    ("url", "token", "fault"),
    [
        ("http://images.invalid", "secret", "would travel .* unencrypted"),
        ("http://localhost.invalid", "secret", "would travel .* unencrypted"),
        ("https://ann:secret@images.invalid", "", "cannot hold a user or a password"),
        ("https://images.invalid/?token=secret", "", "not the URL of a server"),
        ("https://images.invalid:secret", "", "invalid host or port"),
        ("https://", "", "not the URL of a server"),
        ("https://images.invalid", "secret\nHost: other", "characters that no token has"),
    ],
)
def test_a_bad_url_or_token_is_refused_before_any_request_and_not_repeated(url, token, fault):
    with pytest.raises(UsageError, match=fault) as refusal:
        ServerConnection(url, token)
    assert "secret" not in str(refusal.value)
