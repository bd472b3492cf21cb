"""What a checkout on this machine says of itself. Short builds ask too, so gitpython is not imported."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from imaginator.errors import UsageError
from imaginator.image.record import Origin
from imaginator.manifest.git.addresses import without_credentials
from imaginator.manifest.stream.git_modes import ask_git
from imaginator.quoting import quoted


def top_of(path: Path) -> Path | None:
    """The work tree that a real path is in."""
    return next((folder for folder in (path, *path.parents) if os.path.lexists(folder / ".git")), None)


class WorkTrees:
    """Asks each work tree once."""

    def __init__(self) -> None:
        self._heads: dict[Path, Origin | None] = {}
        self._defaults: dict[Path, str] = {}

    def head(self, path: Path) -> Origin | None:
        """None outside git, or before the first commit. It does not look at whether the tree is dirty."""
        top = top_of(path)
        if top and top not in self._heads:
            try:
                commit, branch = resolve(top, "HEAD")
                self._heads[top] = Origin(remote_url(top), branch, commit, dirty=False)
            except UsageError:
                self._heads[top] = None
        return self._heads[top] if top else None

    def default_branch(self, path: Path) -> str:
        """Empty unless a clone, or `git remote set-head`, has noted it."""
        top = top_of(path)
        if top and top not in self._defaults:
            name = _ask(top, "symbolic-ref", "--quiet", "refs/remotes/origin/HEAD")
            self._defaults[top] = name.removeprefix("refs/remotes/origin/")
        return self._defaults[top] if top else ""

    def origin(self, path: Path, sources: Iterable[Path]) -> Origin | None:
        """It is dirty if any of `sources` differs from the commit. An ignored file is built from too."""
        top, head = top_of(path), self.head(path)
        if top is None or head is None:
            return None
        inside = {source for source in sources if source.is_relative_to(top)}
        names = [str(source.relative_to(top)) for source in inside if inside.isdisjoint(source.parents)]
        try:
            changes = _ask(
                top, "status", "--porcelain", "--ignored", "--untracked-files=normal", "--", *names
            )
        except UsageError:
            return head._replace(dirty=True)
        return head._replace(dirty=bool(changes))


def resolve(top: Path, ref: str) -> tuple[str, str]:
    """The commit, and the branch or tag if `ref` names one. A branch of `origin` needs no local one."""
    for name in (ref, f"origin/{ref}"):
        verify = ("rev-parse", "--verify", "--quiet")
        if commit := _ask(top, *verify, "--end-of-options", name + "^{commit}"):
            full_name = _ask(top, *verify, "--symbolic-full-name", "--end-of-options", name)
            return commit, re.sub("^HEAD$|^refs/(heads|tags|remotes/origin)/", "", full_name)
    hint = "check the name; a shallow clone must fetch it first"
    raise UsageError(f"the repository {top} has no branch, tag or commit {quoted(ref)}", hint)


def remote_url(top: Path) -> str:
    """That of `origin`, or else of the first remote."""
    listed = _ask(top, "config", "--get-regexp", r"^remote\..*\.url$").splitlines()
    urls = {key: url for key, _, url in (line.partition(" ") for line in listed)}
    return without_credentials(urls.get("remote.origin.url") or next(iter(urls.values()), ""))


def objects_of(top: Path) -> Path:
    return top / _ask(top, "rev-parse", "--git-path", "objects")


def _ask(top: Path, *arguments: str) -> str:
    return os.fsdecode(ask_git(os.fsencode(top), *arguments)).strip()
