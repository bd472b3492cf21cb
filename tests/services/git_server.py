"""Real git repositories, served on loopback by `git http-backend` behind basic authentication."""

import base64
import contextlib
import http.server
import os
import subprocess

from tests.services.servers import serving
from tests.sites import write_files

USER, PASSWORD = "ci-robot", "p@ss/w#rd:1 é"
SECRETS = {"GIT_USER": USER, "GIT_PASSWORD": PASSWORD}


class Repository:
    def __init__(self, path, *options):
        self.path = path
        path.mkdir(parents=True, exist_ok=True)
        self.git("init", "-b", "trunk", *options)

    def git(self, *arguments):
        identity = ["-c", "user.name=t", "-c", "user.email=t@example.org"]
        command = ["git", "-C", self.path, *identity, "-c", "protocol.file.allow=always", *arguments]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()

    def commit(self, files=None):
        write_files(self.path, files or {})
        self.git("add", ".")
        self.git("commit", "--allow-empty", "-m", "change")
        return self.git("rev-parse", "HEAD")

    def add_submodule(self, path, url, commit):
        """Records it without checking it out."""
        for key, value in (("path", path), ("url", url)):
            self.git("config", "-f", ".gitmodules", f"submodule.{path}.{key}", value)
        (self.path / path).mkdir(parents=True)
        self.git("update-index", "--add", "--cacheinfo", f"160000,{commit},{path}")
        return self.commit()


class GitServer(http.server.ThreadingHTTPServer):
    def __init__(self, root):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.root = root
        self.requests = []
        """The body of each one that was let in."""
        self.logins = []
        self.redirect = None
        self.on_request = lambda body: None

    def url(self, name, login="$GIT_USER:$GIT_PASSWORD@"):
        return f"http://{login}127.0.0.1:{self.server_address[1]}/{name}"

    def count(self, command):
        return sum(f"command={command}".encode() in body for body in self.requests)


@contextlib.contextmanager
def git_server(root):
    server = GitServer(root)
    with serving(server):
        yield server


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        login = base64.b64decode(self.headers.get("Authorization", "").removeprefix("Basic ")).decode()
        self.server.logins.append(login)
        if self.server.redirect:
            return self._answer(302, [("Location", self.server.redirect + self.path[1:])])
        if login != f"{USER}:{PASSWORD}":
            return self._answer(401, [("WWW-Authenticate", 'Basic realm="git"')])
        self.server.requests.append(body)
        self.server.on_request(body)
        path, _, query = self.path.partition("?")
        environment = {
            "PATH": os.environ["PATH"],
            "GIT_PROJECT_ROOT": str(self.server.root),
            "GIT_HTTP_EXPORT_ALL": "1",
            "GIT_PROTOCOL": self.headers.get("Git-Protocol", ""),
            "REQUEST_METHOD": self.command,
            "PATH_INFO": path,
            "QUERY_STRING": query,
            "CONTENT_TYPE": self.headers.get("Content-Type", ""),
            "HTTP_CONTENT_ENCODING": self.headers.get("Content-Encoding", ""),
        }
        done = subprocess.run(["git", "http-backend"], input=body, env=environment, capture_output=True)
        head, _, content = done.stdout.partition(b"\r\n\r\n")
        headers = dict(line.split(": ", 1) for line in head.decode().splitlines())
        return self._answer(int(headers.pop("Status", "200")[:3]), headers.items(), content)

    def do_GET(self):
        self.do_POST()

    def _answer(self, status, headers, content=b""):
        with contextlib.suppress(ConnectionError):
            self.send_response(status)
            for name, value in (*headers, ("Content-Length", str(len(content)))):
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *arguments):
        pass
