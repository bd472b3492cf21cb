"""A cloud on loopback: a real Glance, behind a front that stands in for Keystone and can be made to fail."""

import contextlib
import http.client
import json
import socket
import subprocess
import uuid
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

from imaginator.export.request import ExportedImage
from tests.export.disks.images import LOADER, bootable
from tests.services.servers import serving
from tests.trees import draft_of

PASSWORD = "open-sesame"


class Request(NamedTuple):
    method: str
    path: str
    headers: dict
    body: bytes


@contextlib.contextmanager
def running_glance(folder):
    """Yields the port."""
    script = Path(__file__).with_name("glance_server.py")
    with socket.create_server(("127.0.0.1", 0)) as listener, (folder / "log").open("w") as log:
        port, descriptor = listener.getsockname()[1], listener.fileno()
        process = subprocess.Popen(
            ["/usr/bin/python3", "-I", script, folder, str(descriptor)],
            pass_fds=[descriptor],
            stdout=log,
            stderr=log,
        )
    try:
        try:
            ask(port, Request("GET", "/", {}, b""))
        except OSError:
            raise AssertionError(f"python3-glance did not start:\n{(folder / 'log').read_text()}") from None
        yield port
    finally:
        process.kill()
        process.wait()


def ask(port, request):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=240)) as connection:
        headers = {name: value for name, value in request.headers.items() if name != "Content-Length"}
        connection.request(request.method, request.path, request.body, headers)
        answer = connection.getresponse()
        return answer.status, {"Content-Type": answer.getheader("Content-Type", "")}, answer.read()


class Front:
    """Each has a project of its own, so tests share one Glance and see none of each other's images."""

    def __init__(self, glance_port):
        self.glance_port, self.project, self.url = glance_port, uuid.uuid4().hex, ""
        self.requests, self._faults = [], []

    def fail(self, method, fault, times=1, path="/v2/images"):
        """`fault(request)` answers the next such requests with a status, headers and a body; 0 hangs up."""
        self._faults += [(method, path, fault)] * times

    def answer(self, request):
        self.requests.append(request)
        for index, (method, path, fault) in enumerate(self._faults):
            if method == request.method and request.path.startswith(path):
                del self._faults[index]
                return fault(request)
        if request.path == "/identity/v3/auth/tokens":
            return self._log_in(json.loads(request.body))
        if request.path.startswith("/identity"):
            return 404, {}, b""
        return self.forward(request)

    def forward(self, request):
        identity = {
            "X-Identity-Status": "Confirmed" if request.headers.get("X-Auth-Token") == "token" else "Invalid",
            "X-Roles": "member,reader",
            "X-Tenant-Id": self.project,
            "X-User-Id": "builder",
        }
        return ask(self.glance_port, request._replace(headers=request.headers | identity))

    def call(self, method, path, body=b"", kind="application/json"):
        """Asks Glance directly, as the project's user."""
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        headers = {"X-Auth-Token": "token", "Content-Type": kind}
        status, headers, answer = self.forward(Request(method, path, headers, data))
        assert status < 300, answer
        return json.loads(answer) if "json" in headers["Content-Type"] else answer

    def images(self):
        """Hidden ones too."""
        found = []
        for path in ("/v2/images", "/v2/images?os_hidden=true"):
            while path:
                page = self.call("GET", path)
                found, path = found + page["images"], page.get("next")
        return found

    def changes(self):
        return [each.method for each in self.requests if each.method != "GET" and "/v2/" in each.path]

    def settings(self, password=PASSWORD):
        """Its entry in clouds.yaml."""
        auth = {"username": "builder", "password": password, "project_id": self.project}
        return {
            "auth_type": "v3password",
            "auth": auth | {"auth_url": f"{self.url}/identity/v3", "user_domain_id": "default"},
        }

    def _log_in(self, body):
        headers = {"Content-Type": "application/json", "X-Subject-Token": "token"}
        if body["auth"]["identity"]["password"]["user"]["password"] != PASSWORD:
            return 401, headers, b'{"error": {"message": "Wrong password."}}'
        endpoint = {"interface": "public", "region_id": "north", "region": "north", "url": self.url}
        token = {
            "expires_at": "2999-01-01T00:00:00Z",
            "methods": ["password"],
            "project": {"id": self.project},
            "catalog": [{"type": "image", "endpoints": [endpoint]}],
        }
        return 201, headers, json.dumps({"token": token}).encode()


@contextlib.contextmanager
def fronting(glance_port):
    front = Front(glance_port)

    class Handler(BaseHTTPRequestHandler):
        def respond(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, headers, body = front.answer(Request(self.command, self.path, dict(self.headers), body))
            if status:
                self.send_response(status)
                for name, value in {**headers, "Content-Length": len(body)}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body)

        do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = respond  # noqa: N815

        def log_message(self, *_):
            pass

    with serving(ThreadingHTTPServer(("127.0.0.1", 0), Handler)) as port:
        front.url = f"http://127.0.0.1:{port}"
        yield front


def image(second=0, version="12", stream="app", arch="amd64", **release):
    time = datetime(2024, 4, 11, 14, 30, second, tzinfo=UTC)
    os_release = f"ID=debian\nVERSION_ID={version}\n# {time}\n".encode()
    tree = bootable({"/etc/os-release": os_release, LOADER.replace("x64", "aa64"): b"loader"})
    name, created = f"{stream}/{time:%Y-%m-%d:%H:%M:%S}", int(time.timestamp())
    record = draft_of(tree, stream, name=name, created=created, extra={"Release": release})
    return ExportedImage(record._replace(arch=arch), tree)
