"""Finds the streams that a project's own folders define, all of them or one by its name."""

import os
from collections.abc import Iterator
from pathlib import Path

from imaginator.manifest.names import did_you_mean, name_fault
from imaginator.manifest.reading.reader import Reader
from imaginator.manifest.stream.layout import MANIFEST_FILES, OWN_FOLDERS, holds_manifest, misspelt
from imaginator.quoting import quoted

_BOOTSTRAP = "bootstrap"
_SUFFIX = ".yaml"


class Folders:
    """Hidden folders and a manifest's own are never searched. A link may be a stream, but not hold others."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self.manifests = root / "manifests" if os.path.isdir(root / "manifests") else root

    def manifest_folder(self, name: str) -> Path | None:
        """`name` must be valid."""
        parent, parts = str(self.manifests), name.split("/")
        for depth, part in enumerate(parts):
            if (depth and os.path.islink(parent)) or (part in OWN_FOLDERS and holds_manifest(parent)):
                return None
            parent = f"{parent}/{part}"
        return Path(parent) if holds_manifest(parent) else None

    def bootstrap_file(self, name: str) -> Path | None:
        """`name` must be valid."""
        path = self._root / f"{name}{_SUFFIX}"
        if not name.startswith(f"{_BOOTSTRAP}/") or not os.path.lexists(path) or os.path.isdir(path):
            return None
        folders = path.parents[: name.count("/")]
        if any(map(holds_manifest, folders)) or any(map(os.path.islink, folders[:-1])):
            return None
        return path

    def names(self, reader: Reader) -> set[str]:
        names = set()
        for name, path in (*self._manifests(reader), *self._bootstraps(reader)):
            if fault := name_fault(name):
                reader.error(
                    reader.location(path), f"{quoted(name)} cannot name a stream: {fault}", "rename it"
                )
            else:
                names.add(name)
        return names

    def _manifests(self, reader: Reader) -> Iterator[tuple[str, Path]]:
        pending = [("", self.manifests)] if reader.resolve(self.manifests) else []
        while pending:
            name, folder = pending.pop()
            files, folders, links = _list(reader, folder)
            is_manifest = any(file in MANIFEST_FILES for file in files)
            if is_manifest and name:
                yield name, folder
            elif is_manifest:
                hint = "move the manifest into manifests/NAME/"
                reader.warn(reader.location(folder), "a manifest here has no name, so it is no stream", hint)
            elif name:
                for file in files:
                    if meant := misspelt(file, MANIFEST_FILES):
                        message = "its folder has no manifest, so it is no stream"
                        reader.warn(reader.location(folder / file), message, did_you_mean(meant))
            for child in (*links, *reversed(folders)):
                child_name = f"{name}/{child}" if name else child
                if is_manifest and child in OWN_FOLDERS:
                    continue
                if child not in links:
                    pending.append((child_name, folder / child))
                elif holds_manifest(folder / child):
                    yield child_name, folder / child
                elif self.manifests != self._root and not is_manifest:
                    hint = "link each stream's folder by itself"
                    reader.warn(reader.location(folder / child), "no streams are sought behind a link", hint)

    def _bootstraps(self, reader: Reader) -> Iterator[tuple[str, Path]]:
        top = self._root / _BOOTSTRAP
        pending = [_BOOTSTRAP] if os.path.isdir(top) and reader.resolve(top) else []
        while pending:
            name = pending.pop()
            folder = self._root / name
            if holds_manifest(folder):
                continue
            files, folders, _ = _list(reader, folder)
            pending += [f"{name}/{child}" for child in reversed(folders)]
            for file in files:
                stem, suffix = os.path.splitext(file)
                if suffix == _SUFFIX:
                    yield f"{name}/{stem}", folder / file
                elif suffix.lower() in (".yml", _SUFFIX):
                    hint = did_you_mean(stem + _SUFFIX)
                    reader.warn(reader.location(folder / file), "this file defines no stream", hint)


def _list(reader: Reader, folder: Path) -> tuple[list[str], list[str], list[str]]:
    """The files, the folders and the links to folders, each sorted."""
    files, folders, links = [], [], []
    try:
        with os.scandir(folder) as entries:
            for entry in sorted(entries, key=lambda entry: entry.name):
                if entry.name.startswith("."):
                    continue
                if entry.is_dir(follow_symlinks=False):
                    folders.append(entry.name)
                elif entry.is_symlink() and os.path.isdir(entry):
                    links.append(entry.name)
                else:
                    files.append(entry.name)
    except OSError as error:
        reader.warn(
            reader.location(folder), f"no streams are sought here: {error.strerror}", "make it readable"
        )
    return files, folders, links
