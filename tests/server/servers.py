"""Real servers on loopback, each with a `Site` of its own."""

import contextlib
import json
import os
import re
import subprocess
import time

import requests

from imaginator.server.access.listening import open_listener
from imaginator.server.access.tokens import Tokens
from imaginator.server.app import running
from imaginator.server.options import ServerOptions, Site
from tests.sites import sh

SECRET = "a webhook secret"


def eventually(look, patience=120):
    """The first true value that `look` returns."""
    ends = time.monotonic() + patience
    while not (found := look()):
        assert time.monotonic() < ends, "it never happened"
        time.sleep(0.05)
    return found


class Api:
    def __init__(self, url, token=None):
        self.url, self.token = url, token

    def holding(self, token):
        return Api(self.url, token)

    def send(self, method, path, headers=None, **options):
        """A path without a leading slash is below /api/v1."""
        headers = ({"Authorization": f"Bearer {self.token}"} if self.token else {}) | (headers or {})
        with requests.Session() as session:
            session.trust_env = False
            url = self.url + (path if path.startswith("/") else f"/api/v1/{path}")
            return session.request(method, url, headers=headers, timeout=120, **options)

    def ask(self, method, path, status=None, headers=None, **options):
        answer = self.send(method, path, headers, **options)
        assert answer.status_code == status if status else answer.ok, (answer.status_code, answer.text)
        return answer

    def get(self, path, **query):
        return self.ask("GET", path, params=query).json()

    def request(self, *streams, status=202, **options):
        return self.ask("POST", "builds", status, json={"streams": streams, **options}).json()

    def events(self, build, follow=True):
        answer = self.ask("GET", f"builds/{build['id']}/events", params={"follow": follow})
        return [json.loads(line) for line in answer.content.splitlines() if line]

    def finished(self, build):
        self.events(build)
        return self.get(f"builds/{build['id']}")

    def build(self, *streams, **options):
        build = self.finished(self.request(*streams, **options))
        assert build["state"] == "succeeded", build
        return build

    def cycle(self):
        return self.finished(self.ask("POST", "cycles").json())

    def wait_for_line(self, build, line):
        eventually(lambda: any(event.get("line") == line for event in self.events(build, follow=False)))

    def states(self):
        return {stream["name"]: stream["state"] for stream in self.get("streams")}


def state_of(site):
    return site.path / "state"


def tokens_of(site):
    return Tokens(state_of(site))


@contextlib.contextmanager
def serving_site(site, project=None, **options):
    """In this process, with no schedule unless one is given. Yields an `Api`, which has the `service`."""
    places = Site(str(project or site.project), site.store.path, site.cache, state_of(site))
    listener = open_listener("127.0.0.1:0", tokens_of(site), None, None)
    with running(
        places, ServerOptions(**{"interval": 0, "webhook_secret": SECRET.encode()} | options), listener
    ) as server:
        api = Api(listener.url)
        api.service = server.service
        yield api


@contextlib.contextmanager
def serve_command(site, *arguments, listen="127.0.0.1:0", project=None, **environment):
    """The real command. Yields an `Api`, which has the `process` and the path of its `output`."""
    command = site.command(*(["-C", project] if project else []), "serve", "--listen", listen, *arguments)
    environment = os.environ | {"IMAGINATOR_STATE_DIR": str(state_of(site))} | environment
    output = site.path / f"serve-{time.monotonic_ns()}.log"
    with output.open("w") as file, subprocess.Popen(command, stderr=file, env=environment) as process:

        def url():
            assert process.poll() is None, output.read_text()
            return re.search(r"serving (\S+)", output.read_text())

        try:
            api = Api(eventually(url)[1])
            api.process, api.output = process, output
            yield api
        finally:
            process.terminate()
    assert "Traceback" not in output.read_text(), output.read_text()


class Gate:
    """Holds a stream's script until the test opens it. The settings must have `BindMounts=gate.mounts`."""

    def __init__(self, folder):
        folder.mkdir()
        self._file, self.mounts = folder / "open", [str(folder)]
        self.script = {
            "scripts/10-wait": sh(
                "echo waiting", f"until [ -e {self._file} ]; do sleep 0.05; done", "echo through"
            )
        }

    def open(self):
        self._file.touch()
