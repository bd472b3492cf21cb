"""The refs of a remote repository, and a bare copy of it that is fetched only when it lacks a commit."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from imaginator.errors import UnreachableError, UsageError
from imaginator.filesystem.atomic_file import replacing
from imaginator.filesystem.directories import remove_trees
from imaginator.manifest.git.addresses import GitAddress
from imaginator.manifest.git.running import GitError, run_against, run_locally
from imaginator.manifest.names import closest, did_you_mean
from imaginator.quoting import quoted

WHOLE_ID = "[0-9a-f]{40}|[0-9a-f]{64}"
_FETCH = ("--progress", "--no-tags", "--no-write-fetch-head", "--no-recurse-submodules")
_EVERYTHING = ("--prune", "origin", "+refs/heads/*:refs/heads/*", "+refs/tags/*:refs/tags/*")


class Revision(NamedTuple):
    commit: str
    branch: str = ""
    """Or tag."""


class Mirror:
    """For one run. Its user holds the lock of the folder that `path` is in."""

    def __init__(self, address: GitAddress, path: Path, *, offline: bool) -> None:
        self.path = path
        self._address = address
        self._offline = offline
        self._listing: str | UsageError | None = None
        self._is_fetched = False

    def resolve(self, ref: str) -> Revision:
        """An empty `ref` is the remote's HEAD. As in git, a tag hides a branch of its name."""
        if re.fullmatch(WHOLE_ID, ref.lower()):
            return Revision(ref.lower())
        url, listing = self._address.url, self._list()
        refs = {name: commit for commit, name in re.findall(rf"(?m)^({WHOLE_ID})\t(.+)$", listing)}
        names = [
            re.sub("^refs/(heads|tags)/", "", name) for name in refs if re.match("refs/[ht].*[^}]$", name)
        ]
        if ref in ("", "HEAD"):
            if "HEAD" not in refs:
                fault = "has no default branch" if names else "has no commits"
                raise UsageError(
                    f"{url} {fault}", f"try --ref {names[0]}" if names else "push a branch to it"
                )
            default = re.search(r"(?m)^ref: refs/heads/(.+)\tHEAD$", listing)
            return Revision(refs["HEAD"], default[1] if default else "")
        for name in (ref, f"refs/{ref}", f"refs/tags/{ref}", f"refs/heads/{ref}"):
            if name in refs:
                return Revision(refs.get(name + "^{}", refs[name]), re.sub("^refs/(heads|tags)/", "", name))
        if refs and re.fullmatch("[0-9a-fA-F]{4,63}", ref):
            with self._in_use(next(iter(refs.values()))):
                self._fetch_everything()
                if commit := self._find(ref):
                    return Revision(commit)
        hint = did_you_mean(closest(ref, names)) or "`git ls-remote` lists its branches and tags"
        raise UsageError(f"{url} has no branch, tag or commit {quoted(ref)}", hint)

    @contextlib.contextmanager
    def holding(self, commit: str) -> Iterator[Path]:
        """Yields the folder of objects, with this commit among them."""
        with self._in_use(commit):
            if not self._find(commit):
                self._fetch_everything()
            if not self._find(commit):
                try:
                    self._fetch("origin", commit)  # It may be on no branch, as that of a pull request.
                except UnreachableError:
                    raise
                except UsageError:
                    pass
            if not self._find(commit):
                raise UsageError(f"{self._address.url} has no commit {commit}", "check the id, or push it")
            yield self.path / "objects"

    def _list(self) -> str:
        saved = self.path.with_suffix(".refs")
        if self._listing is None and self._offline and saved.exists():
            self._listing = saved.read_text(errors="surrogateescape")
        if self._listing is None:
            self._check_online()
            try:
                self._listing = run_against(self._address, self.path, "ls-remote", "--symref", "origin")
            except UsageError as error:
                self._listing = error  # The repository's other streams need not wait for the same answer.
            else:
                with replacing(saved) as file:
                    file.write(self._listing.encode(errors="surrogateescape"))
        if isinstance(self._listing, UsageError):
            raise self._listing
        return self._listing

    @contextlib.contextmanager
    def _in_use(self, any_id: str) -> Iterator[None]:
        """A mirror that was in use when its process died, or that git could not read, is made anew."""
        sound = self.path / "sound"
        if sound.exists():
            sound.unlink()
        else:
            remove_trees(self.path)
            create_repository(self.path, any_id)
            self._is_fetched = False
        try:
            yield
        except UsageError as error:
            if not isinstance(error, GitError):
                sound.touch()
            raise
        sound.touch()

    def _find(self, prefix: str) -> str | None:
        try:
            return run_locally(self.path, "rev-parse", "--verify", "--quiet", prefix + "^{commit}").strip()
        except GitError:
            return None

    def _fetch_everything(self) -> None:
        if not self._is_fetched:
            self._list()  # It finds out sooner than a fetch would that a server does not answer.
            self._fetch(*_EVERYTHING)
            self._is_fetched = True

    def _fetch(self, *arguments: str) -> None:
        self._check_online()
        run_against(self._address, self.path, "fetch", *_FETCH, *arguments)

    def _check_online(self) -> None:
        if self._offline:
            raise UsageError(f"{self._address.url} is not in the cache", "leave out --offline")


def create_repository(path: Path, any_id: str) -> None:
    """A bare one, for ids of that length."""
    algorithm = "sha256" if len(any_id) == 64 else "sha1"
    run_locally(path, "init", "--quiet", "--bare", "--template=", f"--object-format={algorithm}")
