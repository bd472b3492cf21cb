"""Container registries on loopback: Debian's, and one in memory that can be made to misbehave."""

import base64
import contextlib
import hashlib
import json
import re
import subprocess
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qs, urlsplit

from tests.services.servers import serving

USER, PASSWORD = "builder", "open: sesame"
LOGIN = base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
_BCRYPT_OF_PASSWORD = "$2b$04$Mfz/BBmFtnBg9zVq19ucwOBFG9mWBjNprRowJpHZVQdOafxnobq52"


@contextlib.contextmanager
def running_registry(folder, *, password=False, auth=None, **http):
    """Yields its host and port. Its log is `folder / "log"`."""
    folder.mkdir()
    settings = {
        "version": 0.1,
        "storage": {"filesystem": {"rootdirectory": str(folder / "data")}},
        "http": {"addr": "127.0.0.1:0", "secret": "of the test", **http},
    }
    if password:
        (folder / "htpasswd").write_text(f"{USER}:{_BCRYPT_OF_PASSWORD}\n")
        auth = {"htpasswd": {"realm": "test", "path": str(folder / "htpasswd")}}
    (folder / "config.yml").write_text(json.dumps(settings | ({"auth": auth} if auth else {})))
    with open(folder / "log", "wb") as log:
        command = ["setpriv", "--pdeathsig", "KILL", "docker-registry", "serve", folder / "config.yml"]
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    try:
        give_up = time.monotonic() + 120
        while not (ready := re.search(r"listening on (127[.0-9]+:\d+)\D", (folder / "log").read_text())):
            assert process.poll() is None, (folder / "log").read_text()
            assert time.monotonic() < give_up
            time.sleep(0.02)
        yield ready[1]
    finally:
        process.kill()
        process.wait()


class Request(NamedTuple):
    method: str
    path: str
    query: dict
    headers: object
    body: bytes


@contextlib.contextmanager
def answering(answer):
    """Yields its host and port. `answer(request)` gives a status, headers and a body; a status 0 hangs up."""

    class Handler(BaseHTTPRequestHandler):
        def respond(self):
            url, body = urlsplit(self.path), self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, headers, body = answer(
                Request(self.command, url.path, parse_qs(url.query), self.headers, body)
            )
            if status:
                self.send_response(status)
                for name, value in {**headers, "Content-Length": len(body)}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(b"" if self.command == "HEAD" else body)

        do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = respond  # noqa: N815

        def handle(self):
            if self.rfile.peek(1).startswith(b"\x16"):  # The start of TLS, answered as Go's server would.
                self.rfile.read(int.from_bytes(self.rfile.read(5)[3:]))
                self.wfile.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
            else:
                super().handle()

        def log_message(self, *_):
            pass

    with serving(ThreadingHTTPServer(("127.0.0.1", 0), Handler)) as port:
        yield f"127.0.0.1:{port}"


def digest_of(data):
    return f"sha256:{hashlib.sha256(data).hexdigest()}"


class MemoryRegistry:
    """`intercept(request)` may answer in its place. With `referrers_per_page`, it has OCI 1.1's API."""

    def __init__(self):
        self.host = self.referrers_per_page = None
        self.blobs, self.manifests, self.requests = {}, {}, []
        self.intercept = lambda request: None

    def __call__(self, request):
        self.requests.append(request)
        return self.intercept(request) or self.answer(request)

    def writes(self):
        return [request for request in self.requests if request.method not in ("GET", "HEAD")]

    def tags(self, repository):
        """The image that each tag holds."""
        return {
            tag: json.loads(body)["annotations"]["imaginator.image"]
            for (place, tag), (_, body) in self.manifests.items()
            if place == repository and ":" not in tag
        }

    def answer(self, request):
        if request.path == "/v2/":
            return 200, {}, b"{}"
        repository, kind, name = re.fullmatch(
            "/v2/(.+)/(blobs|manifests|referrers)/(.*)", request.path
        ).groups()
        query = {key: value for key, [value] in request.query.items()}
        match request.method, kind:
            case "HEAD", "blobs":
                return 200 if (repository, name) in self.blobs else 404, {}, b""
            case "GET", "blobs" if (repository, name) in self.blobs:
                return 200, {}, self.blobs[repository, name]
            case "GET", "referrers":
                return self._referrers(repository, name, int(query.get("from", 0)))
            case "POST", "blobs" if (query.get("from"), query.get("mount")) in self.blobs:
                self.blobs[repository, query["mount"]] = self.blobs[query["from"], query["mount"]]
                return 201, {}, b""
            case "POST", "blobs":
                return 202, {"Location": "one?state=a%2Bb%3D"}, b""
            case "PUT", "blobs" if query == {"state": "a+b=", "digest": digest_of(request.body)}:
                self.blobs[repository, query["digest"]] = request.body
                return 201, {}, b""
            case "DELETE", "blobs":
                return 204, {}, b""
            case "GET", "manifests":
                found = self.manifests.get((repository, name))
                return (200, {"Content-Type": found[0]}, found[1]) if found else (404, {}, b"")
            case "PUT", "manifests" if self._is_whole(repository, json.loads(request.body)):
                self.manifests[repository, name] = request.headers["Content-Type"], request.body
                return 201, {}, b""
        return 400, {}, b""

    def _referrers(self, repository, digest, start):
        if not self.referrers_per_page:
            return 404, {}, b""
        found = [
            {"mediaType": kind, "digest": name, "size": len(body)}
            | {key: fields[key] for key in ("artifactType", "annotations")}
            for (place, name), (kind, body) in self.manifests.items()
            if place == repository and (fields := json.loads(body)).get("subject", {}).get("digest") == digest
        ]
        end, kind = start + self.referrers_per_page, "application/vnd.oci.image.index.v1+json"
        link = {"Link": f'<?from={end}>; rel="next"'} if found[end:] else {}
        index = {"schemaVersion": 2, "mediaType": kind, "manifests": found[start:end]}
        return 200, {"Content-Type": kind, **link}, json.dumps(index).encode()

    def _is_whole(self, repository, manifest):
        if "manifests" in manifest:
            return all((repository, each["digest"]) in self.manifests for each in manifest["manifests"])
        return all(
            (repository, each["digest"]) in self.blobs for each in (manifest["config"], *manifest["layers"])
        )
