"""Opens the project so that a broken change cannot stop the server: what was last good stands in for it."""

from collections.abc import Collection
from typing import NamedTuple

from pydantic import ConfigDict, Field

from imaginator.errors import Problem, UsageError
from imaginator.manifest.project.project import Earlier, Project
from imaginator.manifest.project.secrets import Secrets
from imaginator.memo import memo_in
from imaginator.server.builds import Value
from imaginator.server.options import Site


class LastGood(Value):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    commit: str = ""
    """Of a project that is a repository's URL."""
    settings: dict[str, bytes] | None = None
    commits: dict[str, str] = Field(default_factory=dict)
    """For each stream that is in git."""
    definitions: dict[str, dict[str, bytes]] = Field(default_factory=dict)
    """For each bootstrap stream."""


class Opened(NamedTuple):
    project: Project
    errors: tuple[Problem, ...] = ()
    """Why earlier settings, or an earlier commit, stand in."""


def errors_among(problems: Collection[Problem]) -> tuple[Problem, ...]:
    return tuple(problem for problem in problems if not problem.warning)


def open_project(site: Site, secrets: Secrets, last_good: LastGood, held: Collection[str] = ()) -> Opened:
    """The streams in `held` are read as they last were good."""

    def read(earlier: Earlier) -> Project:
        memo = memo_in(site.cache)
        return Project(
            site.project, site.config, memo, cache_directory=site.cache, secrets=secrets, earlier=earlier
        )

    earlier = Earlier(
        files={name: data for stream in held for name, data in last_good.definitions.get(stream, {}).items()},
        commits={stream: last_good.commits[stream] for stream in held if stream in last_good.commits},
    )
    errors: tuple[Problem, ...] = ()
    try:
        project = read(earlier)
    except UsageError as error:
        if not last_good.commit:
            raise
        errors, earlier = (
            (Problem(None, error.message, error.hint),),
            earlier._replace(commit=last_good.commit),
        )
        project = read(earlier)
    if (broken := errors_among(project.problems)) and last_good.settings is not None:
        # A file that has only just appeared, broken, is as good as empty.
        settings = dict.fromkeys(project.settings_contents, b"{}") | last_good.settings
        return Opened(read(earlier._replace(files={**earlier.files, **settings})), (*errors, *broken))
    return Opened(project, errors)
