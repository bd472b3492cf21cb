"""The global options, and the library objects that they lead to."""

from pathlib import Path
from typing import NamedTuple

from imaginator import api
from imaginator.cli.views.text import say
from imaginator.errors import Problem, StoreError
from imaginator.memo import Memo, memo_in


class Invocation(NamedTuple):
    project_location: str
    """A folder, or the URL of a repository."""
    config: Path | None
    store_directory: Path
    cache_directory: Path
    logs_json: bool
    variables_file: Path | None = None

    def warn(self, problem: Problem, stream: str | None = None) -> None:
        if self.logs_json:
            from imaginator.cli.views.json_events import JsonView
            from imaginator.engine.progress.events import ProblemFound

            JsonView()(ProblemFound(problem, stream))
        else:
            say(str(problem))

    def memo(self) -> Memo:
        return memo_in(self.cache_directory)

    def project(self, *, offline: bool = False) -> "api.Project":
        return api.load_project(
            self.project_location,
            config=self.config,
            variables_file=self.variables_file,
            cache_directory=self.cache_directory,
            offline=offline,
        )

    def checked_project(self, *, offline: bool = False) -> "api.Project":
        """Raises if its settings are wrong."""
        project = self.project(offline=offline)
        project.check_settings()
        return project

    def store(self, *, create: bool = False) -> "api.Store":
        return api.open_store(self.store_directory, create=create)


def check_store_exists(store: "api.Store") -> None:
    if not store.layout.is_store():
        raise StoreError(f"there is no image store at {store.path}", "check --store")
