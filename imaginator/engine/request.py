"""What a user asks of a run."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from imaginator.errors import UsageError
from imaginator.image.record import NOTHING
from imaginator.manifest.model import Stream

DEFAULT_MAX_SOURCE_AGE = 3600.0


class Request(NamedTuple):
    streams: Sequence[str]
    variables: Mapping[str, str] = NOTHING
    max_source_age: float = DEFAULT_MAX_SOURCE_AGE
    """Seconds for which whatever came from the network counts as fresh."""
    timeout: float | None = None
    """Seconds that each stream may take, in place of its `BuildTimeout`."""
    use_cache: bool = True
    """If false, every step of every stream in the chains runs."""
    jobs: int = 1
    source_date_epoch: int | None = None
    """No file of an image is newer than this."""
    runtime: str | None = None
    """`native` or `docker`. By default, the first that works."""
    arch: str | None = None
    """By default, the host's."""
    ref: str = ""
    """The branch, tag or commit of the requested streams. Their other parents stay where they are."""
    manifests: Mapping[str, Path] = NOTHING
    """Streams to build from these folders, whatever the project says of them."""
    expires_in: float | None = None
    """Seconds after which the images of this run may be collected. By default, never."""
    pull_from: str | None = None
    """A remote whose current images are taken rather than built."""
    shell_on_failure: bool = False
    """It takes over the terminal, so `jobs` should be 1."""
    skip_invalid: bool = False
    """A stream whose chain is invalid fails, and the others are built, rather than nothing."""
    trusted: bool = True
    """If false, the variables must reach nothing that runs on the host: no bootstrap stream, no git URL."""
    ignore_own_locks: bool = False
    """Those of the requested streams. A parent's lock still holds for the parent."""
    trial: bool | None = None
    """Whether new images are trials. By default, with variables, a manifest, a ref or a topic branch."""
    trials_expire_in: float | None = None
    """Applies to trials if `expires_in` is not given."""
    trust: Sequence[Path] = ()
    """Public keys, in place of `TrustedKeys`. With any, only what one has signed is taken from a remote."""
    check_cache: bool = False
    """Runs the commands whose results would be reused or replayed, and reports each path that differs."""

    def time_limit(self, stream: Stream) -> float:
        return self.timeout or stream.build_timeout

    def expiry(self, *, of_trial: bool = False) -> float | None:
        """Of an image that is built now."""
        lifetime = self.trials_expire_in if of_trial and self.expires_in is None else self.expires_in
        return None if lifetime is None else time.time() + lifetime

    def check(self) -> None:
        if isinstance(self.streams, str):
            raise UsageError("a request takes a list of streams", f"write Request([{self.streams!r}])")
        if self.jobs < 1:
            raise UsageError("jobs must be at least 1")
        if self.max_source_age < 0 or (self.expires_in or 0) < 0:
            raise UsageError("max_source_age and expires_in cannot be below 0")
        if not all(isinstance(value, str) for value in self.variables.values()):
            raise UsageError("the value of each variable must be text")
