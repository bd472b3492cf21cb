"""A project with a store and a cache of its own, for tests that really build."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from imaginator.engine.progress import events
from imaginator.engine.request import Request
from imaginator.engine.run import build
from imaginator.manifest.project.project import Project
from imaginator.manifest.project.secrets import Secrets
from imaginator.memo import memo_in
from imaginator.store.store import Store

TINY = "bootstrap/tiny"
TOY = {f"{verb.title()}Command": ["toy", verb] for verb in ("update", "upgrade", "install", "clean")} | {
    "ListCommand": {"ArgList": ["toy", "list"], "SizeMultiplier": 1024}
}
TINY_COMMAND = [sys.executable, "-IS", str(Path(__file__).with_name("tiny_root.py")), "$dir"]


def wait_for_new_names():
    """Two stores that build a stream in the same second give their images the same name."""
    time.sleep(1.01 - time.time() % 1)


def sh(*lines):
    return "#!/bin/sh -e\n" + "\n".join(lines) + "\n"


class Link(str):
    """As the content of a file: a symbolic link to this target."""


def write_files(folder, files):
    """None removes a file, and text that starts with #! is executable."""
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        if isinstance(content, Link):
            path.symlink_to(content)
        elif content is not None:
            text = content if isinstance(content, str) else json.dumps(content, indent=1)
            path.write_text(text)
            path.chmod(0o755 if text.startswith("#!") else 0o644)


def files_holding(folder, *texts):
    files = (path for path in folder.rglob("*") if path.is_file() and not path.is_symlink())
    return [path for path in files if any(text.encode() in path.read_bytes() for text in texts)]


class Run:
    """The events of one build."""

    def __init__(self):
        self.events = []

    def of(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    @property
    def statuses(self):
        return {event.stream: event.status for event in self.of(events.StreamFinished)}

    @property
    def failure(self):
        [failure] = [event.failure for event in self.of(events.StreamFinished) if event.failure]
        return failure

    @property
    def warnings(self):
        return [str(event.problem) for event in self.of(events.ProblemFound)]

    def ran(self, stream):
        """The steps that were not reused."""
        return [e.step for e in self.of(events.StepFinished) if e.stream == stream and not e.reused]

    def reasons(self, stream):
        return {e.step: e.reason for e in self.of(events.StepStarted) if e.stream == stream}

    def output(self):
        return [event.line for event in self.of(events.StepOutput)]


class Image:
    def __init__(self, store, reference):
        self.record = store.find(reference)
        self.tree = store.tree(self.record)

    def entry(self, path):
        return self.tree.get(os.fsencode(path))

    def text(self, path):
        return b"".join(self.tree.stream(self.entry(path))).decode()

    def names(self, path):
        return [name.decode() for name in self.tree.children(self.entry(path))]


class Site:
    def __init__(self, path):
        self.path = path
        self.project = path / "project"
        self.cache = path / "cache"
        self.store = Store(path / "store")
        self.secrets = {}
        self.settings()
        self.bootstrap("tiny")

    def write(self, files, folder=""):
        write_files(self.project / folder, files)

    def settings(self, **settings):
        self.write({"imaginator.yaml": {"PackagerTypes": {"toy": TOY}} | settings})

    def bootstrap(self, name, **definition):
        self.write(
            {f"bootstrap/{name}.yaml": {"BootstrapCommand": TINY_COMMAND, "PackagerType": "toy"} | definition}
        )

    def stream(self, name, files=None, source=TINY, **manifest):
        self.write({"manifest": {"SourceImage": source, **manifest}} | (files or {}), f"manifests/{name}")

    def edit(self, name, files):
        self.write(files, f"manifests/{name}")

    def load(self):
        return Project(
            self.project, memo=memo_in(self.cache), cache_directory=self.cache, secrets=Secrets(self.secrets)
        )

    def attempt(self, *streams, **options):
        run = Run()
        build(self.load(), self.store, self.cache, Request(streams, **options), run.events.append)
        return run

    def build(self, *streams, **options):
        run = self.attempt(*streams, **options)
        failures = [event.failure for event in run.of(events.StreamFinished) if event.failure]
        assert not failures, "\n".join([failures[0].message, *failures[0].output])
        return run

    def fail(self, stream, **options):
        """Returns the failure of a build that must store no image of the stream."""
        before = self.store.newest(stream)
        failure = self.attempt(stream, **options).failure
        assert self.store.newest(stream) == before
        return failure

    def image(self, reference):
        return Image(self.store, reference)

    def built(self, files=None, **manifest):
        """The image of a stream `app` with these files."""
        self.stream("app", files, **manifest)
        self.build("app")
        return self.image("app")

    def command(self, *arguments):
        options = ["-C", self.project, "--store", self.store.path, "--cache-dir", self.cache]
        return [sys.executable, "-m", "imaginator", *map(str, options), *map(str, arguments)]

    def cli(self, *arguments, status=0, **options):
        done = subprocess.run(
            self.command(*arguments), capture_output=True, text=True, timeout=300, **options
        )
        assert "Traceback" not in done.stderr
        assert done.returncode == status, done.stderr
        return done

    def cli_json(self, *arguments):
        return json.loads(self.cli(*arguments, "--json").stdout)
