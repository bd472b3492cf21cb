"""Applies `FileAttributes`: the modes and owners that git cannot keep."""

import fnmatch
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from imaginator.deadline import Deadline
from imaginator.engine.steps.step import EditStep
from imaginator.errors import BuildError
from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry
from imaginator.image.tree import Tree
from imaginator.manifest.model import FileAttributes
from imaginator.manifest.names import closest, did_you_mean
from imaginator.manifest.reading.formats import MAX_ID

if TYPE_CHECKING:
    pass

_WILDCARD = r"[*?]|\[.+\]"
_ACCESS_ACL = b"system.posix_acl_access"


class SetAttributes(EditStep):
    def __init__(self, attributes: Sequence[FileAttributes]) -> None:
        super().__init__("set file attributes")
        self._attributes = attributes

    def inputs(self) -> object:
        given = [(a.path, a.is_directory, a.mode, a.owner, a.group) for a in self._attributes]
        # Earlier releases made a directory of that very name.
        has_new_meaning = any(a.is_directory and re.search(_WILDCARD, a.path) for a in self._attributes)
        return [*given, "wildcards"] if has_new_meaning else given

    def edit(self, editor: TreeEditor, deadline: Deadline) -> None:
        patterns = [wanted for wanted in self._attributes if _is_pattern(editor, wanted)]
        exact = [wanted for wanted in self._attributes if wanted not in patterns]
        named = [(wanted, _named(editor, wanted)) for wanted in exact]
        tree = editor.finish()
        matched = [(wanted, path) for wanted in patterns for path in _matches(tree, wanted)]
        for wanted, path in deadline.checked([*matched, *named]):  # An exact path has the last word.
            entry = editor.get(path)
            assert entry
            uid = _number(editor, wanted, "user", wanted.owner, entry.uid)
            gid = _number(editor, wanted, "group", wanted.group, entry.gid)
            entry = entry if wanted.mode is None else _with_mode(entry, wanted.mode)
            editor.amend(path, entry._replace(uid=uid, gid=gid))


def _is_pattern(editor: TreeEditor, wanted: FileAttributes) -> bool:
    return (
        bool(re.search(_WILDCARD, wanted.path)) and editor.get(editor.resolve(wanted.path.encode())) is None
    )


def _named(editor: TreeEditor, wanted: FileAttributes) -> bytes:
    path = wanted.path.encode()
    path = editor.make_directories(path) if wanted.is_directory else editor.resolve(path)
    if editor.get(path) is None:
        raise BuildError(
            f"{wanted.location}: FileAttributes names {wanted.path}, which is not in the image",
            hint="end the path with / to make a directory",
        )
    return path


def _matches(tree: Tree, wanted: FileAttributes) -> list[bytes]:
    """Links that the last name matches are passed over: they may lead to /dev/null, or to a program."""
    found = [paths.ROOT]
    for pattern in paths.names_in(wanted.path.encode()):
        found = [
            paths.join(folder, name)
            for folder in map(tree.resolve, found)
            for name in tree.children(tree.get(folder))
            if fnmatch.fnmatchcase(name, pattern) and (pattern.startswith(b".") or not name.startswith(b"."))
        ]
    entries = {path: entry for path in found if (entry := tree.get(path)) and not entry.is_symlink}
    found = [path for path, entry in entries.items() if entry.is_directory or not wanted.is_directory]
    if not found:
        raise BuildError(
            f"{wanted.location}: FileAttributes has {wanted.path}, which matches nothing in the image",
            hint="as in a shell, * matches neither a slash nor a leading dot",
        )
    return found


def _number(
    editor: TreeEditor, wanted: FileAttributes, role: str, given: int | str | None, default: int
) -> int:
    if not isinstance(given, str):
        return default if given is None else given
    database = "/etc/passwd" if role == "user" else "/etc/group"
    entry = editor.get(editor.resolve(database.encode()))
    text = b"".join(editor.stream(entry)).decode(errors="replace") if entry and entry.is_file else ""
    rows = [line.split(":") for line in reversed(text.splitlines())]
    numbers = {row[0]: int(row[2]) for row in rows if len(row) > 2 and _is_id(row[2])}
    if given not in numbers:
        raise BuildError(
            f'{wanted.location}: the {role} "{given}" of {wanted.path} is not in the image\'s {database}',
            hint=did_you_mean(closest(given, numbers)) or f"add the {role} in a script, or give a number",
        )
    return numbers[given]


def _is_id(text: str) -> bool:
    return text.isdecimal() and len(text) < 20 and int(text) <= MAX_ID


def _with_mode(entry: Entry, mode: int) -> Entry:
    """As chmod does, this also changes the three entries of an access ACL that mirror the mode."""
    xattrs = dict(entry.xattrs)
    if _ACCESS_ACL in xattrs:
        # After a 4-byte version, each entry is a tag (u16), permissions (u16) and an id (u32).
        acl = bytearray(xattrs[_ACCESS_ACL])
        owner, group, mask, other = 0x01, 0x04, 0x10, 0x20
        shifts = {owner: 6, mask if mask in acl[4::8] else group: 3, other: 0}
        for at in range(4, len(acl), 8):
            if acl[at] in shifts:
                acl[at + 2] = mode >> shifts[acl[at]] & 7
        xattrs[_ACCESS_ACL] = bytes(acl)
    return entry._replace(mode=mode, xattrs=tuple(xattrs.items()))
