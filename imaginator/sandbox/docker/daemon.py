"""The daemon's API, as one run uses it. All that a run makes there bears the run's name."""

import contextlib
import datetime
import itertools
import json
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from docker import APIClient
from docker.errors import APIError, DockerException, NotFound
from requests import RequestException
from urllib3.exceptions import HTTPError

from imaginator.deadline import Deadline
from imaginator.errors import SandboxError
from imaginator.sandbox.docker.discovery import innermost_cause

RUN_LABEL = "imaginator.run"
REPOSITORY = "localhost/imaginator-temporary"


class Daemon:
    def __init__(self, api: APIClient, description: str) -> None:
        self.api: Any = api  # Its stubs leave half of it untyped.
        self.description = description
        with self.attempt("describe itself"):
            about = api.info()
        self.processor: str = about["Architecture"]
        self._clock_offset = datetime.datetime.fromisoformat(about["SystemTime"]).timestamp() - time.time()
        self.run = f"{int(self.now())}.{os.urandom(6).hex()}"
        """It begins with the time, so that whoever finds a leftover knows its age."""
        self._numbers = itertools.count()

    def now(self) -> float:
        """By the daemon's clock, the only one that all its users share."""
        return time.time() + self._clock_offset

    def new_name(self) -> str:
        return f"imaginator-{self.run}-{next(self._numbers)}"

    def new_image_name(self) -> str:
        return f"{REPOSITORY}:{self.run}-{next(self._numbers)}"

    @contextlib.contextmanager
    def attempt(self, action: str) -> Iterator[None]:
        try:
            yield
        except APIError as error:
            raise self._refusal(action, error.explanation or error) from error
        except (DockerException, RequestException, HTTPError) as error:
            raise self._refusal(action, innermost_cause(error)) from error

    def create_container(self, name: str, config: Mapping[str, Any]) -> None:
        with self.attempt("create a container"):
            # Unlike create_container, this adds no proxy variables from the user's Docker settings.
            self.api.create_container_from_config({**config, "Labels": {RUN_LABEL: self.run}}, name)

    def start_attached(self, container: str) -> Any:
        """Returns the connection to its stdin, stdout and stderr."""
        with self.attempt("start a container"):
            stream = self.api.attach_socket(container, {"stdin": 1, "stdout": 1, "stderr": 1, "stream": 1})
            self.api.start(container)
        return stream

    def create_volume(self, name: str, *, in_memory: bool = False) -> None:
        options = {"type": "tmpfs", "device": "tmpfs"} if in_memory else None
        with self.attempt("create a volume"):
            self.api.create_volume(name, "local", options, {RUN_LABEL: self.run})

    def import_image(self, name: str, archive: Iterable[bytes] | bytes) -> None:
        with self.attempt("import an image"):
            # Podman ignores a tag that is given apart from the name.
            answer = self.api.import_image(archive, name, changes=[f"LABEL {RUN_LABEL}={self.run}"])
        self._check("import an image", (json.loads(line) for line in answer.splitlines() if line.strip()))

    def commit(self, container: str, name: str) -> None:
        repository, _, tag = name.rpartition(":")
        with self.attempt("commit a container"):
            self.api.commit(container, repository, tag)

    def image_environment(self, image: str, deadline: Deadline) -> dict[str, str]:
        """Pulls the image if the daemon lacks it."""
        action = f"pull {image}"
        with self.attempt(action):
            try:
                about = self.api.inspect_image(image)
            except NotFound:
                self._check(action, deadline.checked(self.api.pull(image, stream=True, decode=True)))
                about = self.api.inspect_image(image)
        return dict(item.partition("=")[::2] for item in (about.get("Config") or {}).get("Env") or ())

    def remove(
        self, containers: Iterable[str] = (), volumes: Iterable[str] = (), images: Iterable[str] = ()
    ) -> None:
        """What cannot be removed now is left to a later run, and never hides the error that led here."""
        for container in containers:
            with contextlib.suppress(SandboxError), self.attempt("remove"):
                self.api.remove_container(container, v=True, force=True)
        for volume in volumes:
            with contextlib.suppress(SandboxError), self.attempt("remove"):
                self.api.remove_volume(volume)
        for image in images:
            with contextlib.suppress(SandboxError), self.attempt("remove"):
                self.api.remove_image(image)

    def _check(self, action: str, progress: Iterable[Mapping[str, Any]]) -> None:
        """Once a long request has begun to answer, its failure is only one more line."""
        for note in progress:
            if failure := note.get("error") or note.get("errorDetail"):
                raise self._refusal(action, failure)

    def _refusal(self, action: str, cause: object) -> SandboxError:
        return SandboxError(f"{self.description} could not {action}: {cause}")
