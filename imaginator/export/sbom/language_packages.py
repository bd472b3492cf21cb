"""The Python and npm packages in a tree, wherever they were installed."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from imaginator.export.sbom.installed import Installed
from imaginator.image import paths
from imaginator.image.entry import Entry
from imaginator.image.objects import Digest
from imaginator.image.tree import Tree

_MAX_SIZE = 16 << 20
_REMEMBERED_DIRECTORIES = 100_000
_SYSTEM_FOLDERS = r"/usr/(lib(64)?/python[0-9.]+/(dist|site)-packages|(share|lib|lib/[^/]+)/nodejs)/"
_SYSTEM_INSTALLERS = (b"", b"apk", b"debian", b"dpkg", b"rpm")

_Found = tuple[tuple[bytes, Installed | None], ...]
"""Paths below a directory. None is a package that does not say what it is."""


class LanguagePackages:
    """Related images share most directories, so one finder reads each of them once."""

    def __init__(self) -> None:
        self._known: dict[tuple[Digest, bool], _Found] = {}

    def find(self, tree: Tree) -> tuple[list[Installed], list[str]]:
        """Also returns the paths of those that cannot be read."""
        if len(self._known) > _REMEMBERED_DIRECTORIES:
            self._known.clear()
        found = [(paths.shown(path), it) for path, it in self._below_root(tree)]
        packages = [
            it._replace(path=path, of_system=it.of_system and bool(re.match(_SYSTEM_FOLDERS, path)))
            for path, it in found
            if it
        ]
        return packages, [path for path, it in found if it is None and not re.match(_SYSTEM_FOLDERS, path)]

    def _below_root(self, tree: Tree) -> _Found:
        # A tree may be deeper than Python's stack.
        pending = [(tree.root, False)]
        while pending:
            directory, holds_modules = pending[-1]
            if (directory.content, holds_modules) in self._known:
                pending.pop()
                continue
            children = tree.children(directory)
            inner = {
                name: (child, name == b"node_modules" or (holds_modules and name.startswith(b"@")))
                for name, child in children.items()
                if child.is_directory
            }
            if unread := [it for it in inner.values() if (it[0].content, it[1]) not in self._known]:
                pending += unread
                continue
            found = [it for name, child in children.items() for it in _at(tree, name, child, holds_modules)]
            for name, (child, holds) in inner.items():
                found += [(b"/" + name + path, it) for path, it in self._known[child.content, holds]]
            self._known[directory.content, holds_modules] = tuple(found)
        return self._known[tree.root.content, False]


def python_name(name: str) -> str:
    """The one spelling by which indexes and advisories know a project (PEP 503)."""
    return re.sub(r"[-_.]+", "-", name).lower()


def _at(tree: Tree, name: bytes, entry: Entry, is_module: bool) -> Iterator[tuple[bytes, Installed | None]]:
    if name.endswith((b".dist-info", b".egg-info")):
        yield b"/" + name, _python_package(tree, name, entry)
    elif is_module and not name.startswith(b".") and (file := tree.children(entry).get(b"package.json")):
        try:
            fields = json.loads(_content(tree, file))
        except (ValueError, RecursionError):
            fields = None
        # Whatever came from a registry has a version. Tests and bundlers leave stubs that have none.
        if not isinstance(fields, dict) or "version" in fields:
            yield b"/" + name, _npm_package(fields) if isinstance(fields, dict) else None


def _python_package(tree: Tree, name: bytes, entry: Entry) -> Installed | None:
    files = tree.children(entry)
    metadata = _content(tree, files.get(b"METADATA") or files.get(b"PKG-INFO") or entry)
    head = re.split(r"\r?\n\r?\n", metadata.decode("utf-8-sig", "replace"), maxsplit=1)[0]
    fields = {key.lower(): value for key, value in re.findall(r"(?im)^(name|version):[ \t]*(\S+)", head)}
    # Images are often slimmed of metadata, and the folder's name says as much.
    if len(fields) < 2 and (parts := re.match(rb"([\w.]+)-([0-9][\w.+!]*)(-.*)?\.\w+-info$", name)):
        fields = {"name": parts[1].decode(), "version": parts[2].decode()}
    if len(fields) < 2:
        return None
    installer = _content(tree, files.get(b"INSTALLER")).strip()
    return Installed("pypi", fields["name"], fields["version"], of_system=installer in _SYSTEM_INSTALLERS)


def _npm_package(fields: Mapping[str, Any]) -> Installed | None:
    name, version = fields.get("name", ""), fields["version"]
    if not all(isinstance(text, str) and text.strip("/ ") and text.isprintable() for text in (name, version)):
        return None
    return Installed("npm", name, version, of_system=True)


def _content(tree: Tree, file: Entry | None) -> bytes:
    return b"".join(tree.stream(file)) if file and file.is_file and file.size <= _MAX_SIZE else b""
