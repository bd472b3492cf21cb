"""Finds the folder of a stream's manifest: in the project, elsewhere on this machine, or in git."""

import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from imaginator.errors import Location, UsageError
from imaginator.image.record import Origin
from imaginator.manifest.git.addresses import address_of
from imaginator.manifest.git.work_trees import top_of
from imaginator.manifest.names import closest, did_you_mean
from imaginator.manifest.project.discovery import Folders
from imaginator.manifest.project.secrets import Secrets
from imaginator.manifest.reading.reader import Document, Reader
from imaginator.manifest.reading.urls import scheme_of, url_path
from imaginator.manifest.stream.layout import OWN_FOLDERS, SCRIPT_FOLDERS, holds_manifest
from imaginator.manifest.variables import expand, names_in
from imaginator.quoting import printable, quoted

if TYPE_CHECKING:
    from imaginator.manifest.git.checkouts import Checkout, Checkouts

_PLACE_KEYS = ("ManifestUrl", "ManifestDirectory")


class Source(NamedTuple):
    root: Path
    """The project, or the top of what `ManifestUrl` names. Nothing outside it is read."""
    directory: Path
    origin: Origin | None = None
    """Set if `root` is a checkout in the cache."""
    shown: str | None = None
    """What messages call such a root."""


class _Top(NamedTuple):
    path: Path
    checkout: "Checkout | None" = None

    @property
    def shown(self) -> str | None:
        if self.checkout is None:
            return None
        url, branch, commit, _ = self.checkout.origin
        name = "" if isinstance(self.checkout.source, Path) else url
        inside = self.path.relative_to(self.checkout.tree)
        return printable(f"{name}@{branch or commit[:12]}" + (f"/{inside}" if inside.parts else ""))


def names_a_place(entry: Document) -> bool:
    """If not, the entry only adds to the stream of that name in the project's folders."""
    return any(entry.value.get(key) for key in _PLACE_KEYS)


def place_variables(entry: Document) -> tuple[str, ...]:
    return names_in(" ".join(entry.value.get(key, "") for key in _PLACE_KEYS))


class Sources:
    def __init__(self, project: Path, cache_directory: Path | None, secrets: Secrets, offline: bool) -> None:
        self._project = project
        self._cache_directory = cache_directory
        self._secrets = secrets
        self._offline = offline
        self._home: Checkout | None = None

    def move_to(self, url: str, commit: str) -> "Checkout":
        """Makes a repository the project."""
        self._home = self._checkouts.open(address_of(url, {}, self._secrets, self._project), commit)
        self._project = self._home.tree
        return self._home

    def locate(
        self, reader: Reader, stream: str, entry: Document | None, variables: Mapping[str, str], ref: str
    ) -> Source | None:
        """Without a `ref`, a folder on this machine is taken as it is, and a remote at its HEAD."""
        fields = entry.value if entry else {}
        url = fields.get("ManifestUrl", "").strip()
        written = expand(fields.get("ManifestDirectory", ""), {**self._secrets.values, **variables})
        try:
            top = self._open_url(url, variables, ref) if url else self._open_project(ref)
            if url:  # As in the Go imaginator, a leading slash stands for the top.
                candidates = [top.path / written.lstrip("/")]
            else:
                manifests = Folders(top.path).manifests
                candidates = [top.path / written, manifests / written] if written else [manifests / stream]
            self._fill(top, lambda: [path for folder in candidates for path in _read_from(folder, top.path)])
        except UsageError as error:
            subject = f"ManifestUrl of {quoted(stream)}" if url else quoted(stream)
            reader.problems.append(error.as_problem(entry and entry.at("ManifestUrl"), subject))
            return None
        location = entry and entry.at("ManifestDirectory")
        if not Path(os.path.normpath(candidates[0])).is_relative_to(top.path):
            message = (
                f"ManifestDirectory {quoted(written)} leads outside {'ManifestUrl' if url else 'the project'}"
            )
            reader.error(location, message, "name another folder with ManifestUrl: dir:///path")
            return None
        if directory := next(filter(holds_manifest, candidates), None):
            return Source(top.path, directory, top.checkout and top.checkout.origin, top.shown)
        _report_no_manifest(reader.within(top.path, top.shown), location, stream, candidates[-1])
        return None

    def outside(self, directory: Path) -> Source:
        """For `--manifest`. Its links may lead anywhere in the project or the work tree that it is in."""
        real = Path(os.path.realpath(directory))
        if not holds_manifest(real):
            fault = "has no manifest" if real.is_dir() else "is not a folder"
            raise UsageError(f"{quoted(str(directory))} {fault}", "--manifest takes the folder of a manifest")
        return Source(self._project if real.is_relative_to(self._project) else top_of(real) or real, real)

    @functools.cached_property
    def _checkouts(self) -> "Checkouts":
        from imaginator.manifest.git.checkouts import Checkouts

        if self._cache_directory is None:
            raise UsageError("git needs a cache directory", "give the project one")
        return Checkouts(self._cache_directory / "git", self._secrets, offline=self._offline)

    def _open_url(self, url: str, variables: Mapping[str, str], ref: str) -> _Top:
        expanded = expand(url, {**self._secrets.values, **variables})
        if scheme_of(expanded) == "dir":
            root = Path(os.path.realpath(url_path(expanded)))
            if not os.path.isdir(root):
                raise UsageError(f"{quoted(str(root))} is not a folder", "check the path")
            return self._open_folder(root, ref)
        checkout = self._checkouts.open(address_of(url, variables, self._secrets, self._project), ref)
        return _Top(checkout.tree, checkout)

    def _open_project(self, ref: str) -> _Top:
        if self._home is None:
            return self._open_folder(self._project, ref)
        checkout = self._checkouts.open(self._home.source, ref) if ref else self._home
        return _Top(checkout.tree, checkout)

    def _open_folder(self, root: Path, ref: str) -> _Top:
        if not ref:
            return _Top(root)
        work_tree = top_of(root)
        if work_tree is None:
            message = f"{root} is not in a git repository, so it has no {quoted(ref)}"
            raise UsageError(message, "--ref and SourceImageGitCommitId need a stream that is in git")
        checkout = self._checkouts.open(work_tree, ref)
        return _Top(checkout.tree / root.relative_to(work_tree), checkout)

    def _fill(self, top: _Top, needed: Callable[[], list[Path]]) -> None:
        if top.checkout:
            self._checkouts.fill_submodules(top.checkout, needed)


def _read_from(folder: Path, root: Path) -> list[Path]:
    """Where a build would read a manifest, once links are followed. Other streams may lie in its folder."""
    real = Path(os.path.realpath(folder))
    if not (real.is_relative_to(root) and os.path.isdir(real)):
        return [real / "manifest"]
    paths = [real / name for name in ("manifest", *OWN_FOLDERS)]
    for parent in (real, *(Path(os.path.realpath(real / name)) for name in SCRIPT_FOLDERS)):
        if parent.is_relative_to(root) and os.path.isdir(parent):
            paths += filter(os.path.islink, parent.iterdir())
    return [path for path in map(Path, map(os.path.realpath, paths)) if path.is_relative_to(root)]


def _report_no_manifest(reader: Reader, location: Location | None, stream: str, folder: Path) -> None:
    hint = "add one, or set ManifestDirectory to the folder that has it"
    message = f"{quoted(stream)} has no manifest in {quoted(reader.location(folder).path)}"
    if reader.shown and not os.path.lexists(folder):
        wanted = os.path.relpath(folder, reader.boundary)
        message = f"{quoted(stream)}: there is no directory {quoted(wanted)} in {reader.shown}"
        walk = os.walk(reader.boundary)
        known = [os.path.relpath(path, reader.boundary) for path, _, _ in walk if holds_manifest(path)]
        hint = did_you_mean(closest(wanted, known)) or "check ManifestDirectory, and the branch"
    reader.error(location, message, hint)
