"""Checkouts of commits, kept in the cache.

git/<repository>.lock              held for every change to the folder
git/<repository>/<url>.git, .refs  the mirror and last listing of it, and of each of its submodules
git/<repository>/<commit>/         `tree/` and `submodules.json`; locked, shared, by each run that uses it
git/<repository>/unfinished/       everything is made here, and then renamed into place
"""

import contextlib
import json
import os
import re
import time
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from imaginator.deadline import Deadline
from imaginator.errors import UsageError
from imaginator.filesystem.directories import is_intact, make_plain_directory, remove_trees, seal
from imaginator.filesystem.locks import locked, opened, try_lock
from imaginator.image.record import Origin
from imaginator.manifest.git import work_trees
from imaginator.manifest.git.addresses import GitAddress, submodule_address
from imaginator.manifest.git.mirrors import WHOLE_ID, Mirror, create_repository
from imaginator.manifest.git.running import GitError, run_locally
from imaginator.manifest.project.secrets import Secrets
from imaginator.quoting import quoted

KEPT_CHECKOUTS = 8
"""Of each repository, besides those in use."""
KEPT_SECONDS = 30 * 86400
_MAX_SUBMODULE_DEPTH = 8

Source = GitAddress | Path
"""A remote repository, or the top of a work tree on this machine."""


class Submodule(NamedTuple):
    path: str
    commit: str
    url: str
    """As `.gitmodules` has it; empty if it has none."""


class Checkout(NamedTuple):
    tree: Path
    origin: Origin
    source: Source
    submodules: tuple[Submodule, ...]


class Checkouts:
    """For one run: it asks each remote once. What it hands out stays for as long as it lives itself."""

    def __init__(self, directory: Path, secrets: Secrets, *, offline: bool = False) -> None:
        self._directory = directory
        self._secrets = secrets
        self._offline = offline
        self._mirrors: dict[tuple[Path, GitAddress], Mirror] = {}
        self._checkouts: dict[tuple[Source, str], Checkout] = {}
        self._leases = contextlib.ExitStack()
        weakref.finalize(self, self._leases.close)

    def open(self, source: Source, ref: str) -> Checkout:
        if (source, ref) not in self._checkouts:
            with self._home_of(source) as home:
                self._checkouts[source, ref] = self._open(home, source, ref)
        return self._checkouts[source, ref]

    def fill_submodules(self, checkout: Checkout, needed: Callable[[], list[Path]]) -> None:
        """Those above or below a needed path. Filling one can reveal more, so `needed` is asked again."""
        while missing := list(_missing(checkout, needed() if checkout.submodules else [])):
            with self._home_of(checkout.source) as home:
                for submodule in missing:
                    place = checkout.tree / submodule.path
                    if not os.listdir(place):
                        with _unfinished(home) as work:
                            self._write_submodule(home, checkout.source, submodule, work / "tree", 1)
                            (work / "tree").replace(place)
                _seal(checkout.tree.parent)

    def _open(self, home: Path, source: Source, ref: str) -> Checkout:
        if isinstance(source, Path):
            url, (commit, branch) = work_trees.remote_url(source), work_trees.resolve(source, ref)
        else:
            url, (commit, branch) = source.url, self._mirror(home, source).resolve(ref)
        folder = home / commit
        is_new = not _is_whole(folder)
        if is_new:
            remove_trees(folder)
            with _unfinished(home) as work:
                written = self._write(home, source, commit, work / "tree")
                (work / "submodules.json").write_text(json.dumps(written))
                _seal(work)
                work.replace(folder)
        try_lock(self._leases.enter_context(opened(folder)), shared=True)
        os.utime(folder)
        if is_new:
            self._trim(home)
        submodules = (Submodule(*fields) for fields in json.loads((folder / "submodules.json").read_text()))
        origin = Origin(self._secrets.mask(url), branch, commit, dirty=False)
        return Checkout(folder / "tree", origin, source, tuple(submodules))

    def _write(self, home: Path, source: Source, commit: str, folder: Path) -> list[Submodule]:
        if isinstance(source, Path):
            return _write_commit(work_trees.objects_of(source), commit, folder)
        with self._mirror(home, source).holding(commit) as objects:
            return _write_commit(objects, commit, folder)

    def _write_submodule(
        self, home: Path, above: Source, submodule: Submodule, folder: Path, depth: int
    ) -> None:
        try:
            if depth > _MAX_SUBMODULE_DEPTH:
                raise UsageError(f"submodules are nested over {_MAX_SUBMODULE_DEPTH} deep", "flatten them")
            source = _source_of(submodule, above)
            for inner in self._write(home, source, submodule.commit, folder):
                place = folder.with_name(f"inner-{depth}")
                self._write_submodule(home, source, inner, place, depth + 1)
                place.replace(folder / inner.path)
            if not os.listdir(folder):
                raise UsageError("its commit has no files", "move it to another commit, or remove it")
        except UsageError as error:
            raise error.reworded(
                f"the submodule {quoted(submodule.path)}: {error.message}", error.hint
            ) from None

    def _mirror(self, home: Path, address: GitAddress) -> Mirror:
        mirror = Mirror(address, home / f"{self._name_for(address)}.git", offline=self._offline)
        return self._mirrors.setdefault((home, address), mirror)

    def _name_for(self, source: Source) -> str:
        text = f"work tree {source}" if isinstance(source, Path) else source.url
        if any(self._secrets.spans(text)):
            return self._secrets.fingerprint(text)[:32]
        return blake3(os.fsencode(text)).hexdigest()[:32]

    @contextlib.contextmanager
    def _home_of(self, source: Source) -> Iterator[Path]:
        try:
            self._directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            home = self._directory.resolve() / self._name_for(source)
            with locked(home.with_suffix(".lock"), Deadline()):
                with contextlib.suppress(FileExistsError):
                    make_plain_directory(home)
                os.utime(home)
                yield home
        except OSError as error:
            message = f"the cache cannot be used: {UsageError.from_os_error(error).message}"
            raise UsageError(message, "check --cache-dir") from None

    def _trim(self, home: Path) -> None:
        _remove_checkouts(home, KEPT_CHECKOUTS)
        for lock in self._directory.glob("*.lock"):
            other = lock.with_suffix("")
            with opened(lock) as descriptor:
                is_old = (
                    try_lock(descriptor)
                    and other.exists()
                    and time.time() - other.stat().st_mtime > KEPT_SECONDS
                )
                if is_old and _remove_checkouts(other, 0):
                    for mark in other.glob("*.git/sound"):
                        mark.unlink()
                    remove_trees(other)


def _seal(folder: Path) -> None:
    (folder / "seal").write_bytes(seal(folder / "tree"))


def _is_whole(folder: Path) -> bool:
    has_notes = all((folder / name).exists() for name in ("seal", "submodules.json"))
    return has_notes and is_intact(folder / "tree", (folder / "seal").read_bytes())


def _source_of(submodule: Submodule, above: Source) -> Source:
    if isinstance(above, GitAddress):
        return submodule_address(above, submodule.url)
    if not os.path.lexists(above / submodule.path / ".git"):
        raise UsageError("it is not checked out", "run `git submodule update --init --recursive`")
    return above / submodule.path


def _missing(checkout: Checkout, needed: list[Path]) -> Iterator[Submodule]:
    for submodule in checkout.submodules:
        place = checkout.tree / submodule.path
        is_needed = any(path.is_relative_to(place) or place.is_relative_to(path) for path in needed)
        if is_needed and not os.listdir(place):
            yield submodule


def _remove_checkouts(home: Path, kept: int) -> bool:
    """All but the last ones used. False if one had to stay because a run is using it."""
    checkouts = [path for path in home.iterdir() if re.fullmatch(WHOLE_ID, path.name)]
    all_gone = True
    for checkout in sorted(checkouts, key=lambda path: -path.stat().st_mtime_ns)[kept:]:
        with opened(checkout) as descriptor:
            if try_lock(descriptor):
                with _unfinished(home) as work:  # So that half a checkout is never taken for a whole one.
                    checkout.replace(work)
            else:
                all_gone = False
    return all_gone


@contextlib.contextmanager
def _unfinished(home: Path) -> Iterator[Path]:
    """Each has a new name, in case the git of a killed run is still writing to the last."""
    parent = home / "unfinished"
    work = parent / f"{time.time_ns()}-{os.getpid()}"
    work.mkdir(parents=True)
    try:
        yield work
    finally:
        remove_trees(parent)


def _write_commit(objects: Path, commit: str, folder: Path) -> list[Submodule]:
    """Each submodule is left an empty folder. Modes are git's, and no filter or hook runs."""
    # A repository of our own borrows the objects, so that no configuration of theirs applies.
    repository = folder.with_name(folder.name + ".git")
    create_repository(repository, commit)
    (repository / "objects/info/alternates").write_bytes(os.fsencode(objects) + b"\n")
    make_plain_directory(folder, 0o755)
    run_locally(repository, f"--work-tree={folder}", "read-tree", "--reset", "-u", commit)
    listed = (
        entry.partition("\t") for entry in run_locally(repository, "ls-tree", "-rz", commit).split("\0")
    )
    commits = {path: fields.split()[2] for fields, _, path in listed if fields.startswith("160000")}
    urls = _submodule_urls(repository, commit) if commits else {}
    remove_trees(repository)
    return [Submodule(path, commit, urls.get(path, "")) for path, commit in commits.items()]


def _submodule_urls(repository: Path, commit: str) -> dict[str, str]:
    try:
        listed = run_locally(repository, "config", "--no-includes", f"--blob={commit}:.gitmodules", "-lz")
    except GitError:
        return {}
    values = {key: value for key, _, value in (item.partition("\n") for item in listed.split("\0"))}
    names = (key.removesuffix(".path") for key in values if key.endswith(".path"))
    return {values[f"{name}.path"]: values.get(f"{name}.url", "") for name in names}
