"""A real Redis on loopback, and real workers, each with a store and a cache of its own."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import redis

from imaginator.deadline import Deadline
from imaginator.engine.progress import events
from imaginator.engine.request import Request
from imaginator.engine.run import build
from imaginator.server.workers.executor import CeleryExecutor, Limits
from tests.server.servers import eventually
from tests.sites import Run

PASSWORD = "the broker's p@ss/word"


class Redis:
    """Its port stays bound while it is stopped, so that nothing else can come to listen there."""

    def __init__(self, folder):
        self._folder, self._process, self._holder = folder, None, socket.socket()
        self._holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._holder.bind(("127.0.0.1", 0))
        self.port = self._holder.getsockname()[1]
        self.url = f"redis://:{quote(PASSWORD, safe='')}@127.0.0.1:{self.port}"
        self.client = redis.Redis("127.0.0.1", self.port, password=PASSWORD)

    def start(self, *options):
        log = self._folder / "redis.log"
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(self.port), "--save", ""]
        with log.open("w") as file:
            self._process = subprocess.Popen(
                [*command, "--requirepass", PASSWORD, *map(str, options)], stdout=file, cwd=self._folder
            )
        wait_for_text(self._process, log, "Ready to accept")

    def stop(self):
        if self._process:
            self._process.kill()
            self._process.wait()

    def close(self):
        self.client.close()
        self.stop()
        self._holder.close()

    @contextlib.contextmanager
    def monitored(self):
        """Yields a list, which in the end has every command that Redis ran."""
        commands = []
        with self.client.monitor() as monitor:
            yield commands
            self.client.echo("the end")
            while (command := monitor.next_command()["command"]) != "ECHO the end":
                commands.append(command)


def wait_for_text(process, path, text):
    def is_there():
        has_ended = process.poll() is not None
        assert text in path.read_text() or not has_ended, path.read_text()
        return text in path.read_text()

    eventually(is_there)


class Worker:
    def __init__(self, farm, name, arguments, project, broker):
        self.name, folder = name, farm.site.path.parent / name
        self.store, self.output = folder / "store", folder / "output"
        folder.mkdir()
        places = ["-C", project, "--store", self.store, "--cache-dir", folder / "cache"]
        command = [*places, "worker", "--remote", farm.remote, "--name", name, *arguments]
        with self.output.open("w") as file:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "imaginator", *map(str, command)],
                stderr=file,
                env=os.environ | {"IMAGINATOR_BROKER": broker},
                start_new_session=True,
            )

    def wait_for(self, text):
        wait_for_text(self.process, self.output, text)
        return self

    def ready(self):
        return self.wait_for("is ready")

    def started(self):
        lines = self.output.read_text().splitlines()
        return [line.removesuffix(": started") for line in lines if line.endswith(": started")]

    def kill(self):
        self.process.kill()
        self.process.wait()


class Building(Run):
    """A run that goes on beside the test."""

    def __init__(self, farm, request, limits, threads):
        super().__init__()
        self.deadline, site = Deadline(), farm.site

        def run():
            project = site.load()
            with CeleryExecutor(farm.url, str(farm.remote), project, site.store, limits) as executor:
                build(project, site.store, site.cache, request, self.events.append, self.deadline, executor)

        self._future = threads.submit(run)

    def wait_until(self, look):
        def is_so():
            has_ended = self._future.done() and not self._future.result()
            assert look() or not has_ended, self.events
            return look()

        eventually(is_so)
        return self

    def at_gate(self, times=1):
        return self.wait_until(lambda: self.output().count("waiting") >= times)

    def ended(self):
        self._future.result(120)
        return self

    def succeeded(self):
        assert self.ended().of(events.RunFinished)[0].succeeded, self.of(events.StreamFinished)
        return self

    def workers_of(self, stream):
        steps = [event.step for event in self.of(events.StepStarted) if event.stream == stream]
        return [step.removeprefix("prepare on ") for step in steps if step.startswith("prepare on ")]


class Farm:
    def __init__(self, site, broker):
        self.site, self.url, self.remote = site, broker.url, site.path.parent / "remote"
        self._workers, self._runs, self._threads = [], [], ThreadPoolExecutor()

    def worker(self, name, *arguments, project=None):
        self._workers.append(Worker(self, name, arguments, project or self.site.project, self.url))
        return self._workers[-1]

    def copy_of_project(self):
        return shutil.copytree(self.site.project, self.site.path.parent / "copy")

    def start(self, *streams, limits=None, **options):
        self._runs.append(Building(self, Request(streams, **options), limits or Limits(), self._threads))
        return self._runs[-1]

    def build(self, *streams, **options):
        return self.start(*streams, **options).succeeded()

    def fail(self, *streams, **options):
        return self.start(*streams, **options).ended().failure

    def close(self):
        for run in self._runs:
            run.deadline.cancel()
        self._threads.shutdown()
        for worker in self._workers:
            worker.kill()
        for worker in self._workers:
            assert "Traceback" not in worker.output.read_text(), worker.output.read_text()
