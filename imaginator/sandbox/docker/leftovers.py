"""Tells which runs are over, on whatever machine they ran, and removes what they have in the daemon.

Each run has a keeper: a container that runs until its connection to the builder closes. Only in the
moments before its keeper has started must a run be judged by its age.
"""

import re
from collections import defaultdict

from imaginator.sandbox.docker.daemon import REPOSITORY, RUN_LABEL, Daemon

_RUN = r"\d+\.[0-9a-f]+"
_STARTING_SECONDS = 600


class Belongings:
    def __init__(self) -> None:
        self.containers: list[str] = []
        self.volumes: list[str] = []
        self.images: list[str] = []

    def remove_from(self, daemon: Daemon) -> None:
        # Newest first: an image cannot go before those made from it, and the keeper marks the run as over.
        daemon.remove(self.containers[::-1], self.volumes, self.images[::-1])


def keeper_name(run: str) -> str:
    return f"imaginator-{run}-keeper"


def remove_run(daemon: Daemon) -> None:
    _survey(daemon)[0][daemon.run].remove_from(daemon)


def remove_ended_runs(daemon: Daemon) -> None:
    runs, states = _survey(daemon)
    for run, belongings in runs.items():
        keeper = states.get(keeper_name(run), "created")
        is_starting = daemon.now() - int(run.partition(".")[0]) < _STARTING_SECONDS
        if (
            run != daemon.run
            and keeper not in ("running", "paused")
            and not (keeper == "created" and is_starting)
        ):
            belongings.remove_from(daemon)


def _survey(daemon: Daemon) -> tuple[dict[str, Belongings], dict[str, str]]:
    """Also returns the state of each container."""
    with daemon.attempt("list what it holds"):
        # Containers last, so that the keeper of every run that was seen is seen too.
        images = daemon.api.images(name=REPOSITORY)
        volumes = daemon.api.volumes({"label": RUN_LABEL})["Volumes"] or ()
        containers = daemon.api.containers(all=True, filters={"label": RUN_LABEL})
    runs: dict[str, Belongings] = defaultdict(Belongings)
    states = {container["Names"][0].lstrip("/"): container["State"] for container in containers}
    for name in sorted(states, key=lambda name: not name.endswith("keeper")):
        if match := re.fullmatch(rf"imaginator-({_RUN})-\w+", name):
            runs[match[1]].containers.append(name)
    for volume in volumes:
        if match := re.fullmatch(rf"imaginator-({_RUN})-\d+", volume["Name"]):
            runs[match[1]].volumes.append(volume["Name"])
    tags = (tag for image in images for tag in image["RepoTags"] or ())
    matches = filter(None, (re.fullmatch(rf"{REPOSITORY}:({_RUN})-(\d+)", tag) for tag in tags))
    for match in sorted(matches, key=lambda match: int(match[2])):
        runs[match[1]].images.append(match[0])
    return runs, states
