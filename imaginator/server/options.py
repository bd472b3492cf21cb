"""How a server is set up."""

import os
import re
from pathlib import Path
from typing import NamedTuple


class Site(NamedTuple):
    """Where its things are."""

    project: str
    """A folder, or the URL of a repository."""
    store: Path
    cache: Path
    state: Path
    config: Path | None = None
    variables_file: Path | None = None

    def without_paths(self, text: str) -> str:
        """For a message to a client, who has no business with the folders of the server's machine."""
        places = {"store": self.store, "cache": self.cache, "state": self.state, "project": self.project}
        files = {"settings": self.config, "variables file": self.variables_file}
        given = [(name, str(it)) for name, it in (places | files).items() if it]
        names = {spell(it): name for name, it in given for spell in (os.path.abspath, os.path.realpath)}
        spellings = "|".join(map(re.escape, sorted(names.keys() - {"/"}, key=len, reverse=True)))

        def replacement(match: re.Match[str]) -> str:
            name = names[match[1]]
            return f"the server's {name}" if not match[2] else "" if name == "project" else f"<{name}>/"

        return re.sub(rf"(?:the store )?(?<![\w./-])({spellings})(?:(/)|(?![\w-]|\.\w))", replacement, text)


class ServerOptions(NamedTuple):
    interval: float = 3600.0
    """Seconds from one cycle to the next. With 0, only `cron` or a person starts one."""
    cron: str | None = None
    builds: int = 2
    """How many run at once."""
    jobs: int = 1
    """Streams at once within each build."""
    runtime: str | None = None
    queue_limit: int = 100
    log_quota: int = 1000**3
    push: tuple[str, ...] = ()
    publish: bool = True
    broker: str | None = None
    """If set, workers build, and share the first of `push` with the server."""
    follow: str | None = None
    follow_interval: float = 10.0
    alert_url: str | None = None
    webhook_secret: bytes = b""
    hosts: tuple[str, ...] = ()
    """The names by which it is reached, besides those of loopback."""
    builder_tool_listen: str | None = None
    """Where the Dominator's `builder-tool` is answered."""
    builder_tool_ca: Path | None = None
    builder_tool_identity_ca: Path | None = None
