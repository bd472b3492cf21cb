"""What differs between two images, as a person wants to read it.

`diff.changes` says what to write to turn one tree into another. This names every path that came or went,
and a directory only if its own attributes changed. Neither enters a directory that is the same in both.
"""

import io
import itertools
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from imaginator.image import paths
from imaginator.image.browsing import entry_to_json, lossless
from imaginator.image.entry import Entry
from imaginator.image.record import Record
from imaginator.image.tree import Tree

MAX_TEXT_BYTES = 128_000


class FileDifference(NamedTuple):
    path: bytes
    old: Entry | None
    new: Entry | None
    aspects: tuple[str, ...] = ()
    """What changed about a path that both trees have."""

    def to_json(self) -> dict[str, Any]:
        return {
            "path": lossless(self.path),
            "change": _change(self.old, self.new),
            "aspects": list(self.aspects),
            "old": self.old and entry_to_json(self.old),
            "new": self.new and entry_to_json(self.new),
        }


class Difference(NamedTuple):
    """One item of the record, with its values as JSON has them. None is an item that is not there."""

    name: str
    old: Any
    new: Any

    def to_json(self) -> dict[str, Any]:
        return {"name": self.name, "change": _change(self.old, self.new), "old": self.old, "new": self.new}


class Totals(NamedTuple):
    old_size: int
    new_size: int
    packages: Mapping[str, int]
    """How many were added, removed and changed."""
    files: Mapping[str, int]


def totals_of(
    old: Record, new: Record, packages: Iterable[Difference], files: Iterable[FileDifference]
) -> Totals:
    def counted(items: Iterable[Difference | FileDifference]) -> dict[str, int]:
        counts = Counter(_change(item.old, item.new) for item in items)
        return {change: counts[change] for change in ("added", "removed", "changed")}

    return Totals(old.root.size, new.root.size, counted(packages), counted(files))


def _change(old: object, new: object) -> str:
    return "added" if old is None else "removed" if new is None else "changed"


def file_differences(old: Tree, new: Tree, *, mtimes: bool = False) -> Iterator[FileDifference]:
    """In walk order."""
    pending: list[tuple[bytes, Entry | None, Entry | None]] = [(paths.ROOT, old.root, new.root)]
    while pending:
        path, was, now = pending.pop()
        aspects = changed_aspects(was, now, mtimes) if was and now else ()
        if aspects or not (was and now):
            yield FileDifference(path, was, now, aspects)
        if _below(was, mtimes) == _below(now, mtimes):
            continue
        paths.check_depth(path)
        before, after = old.children(was), new.children(now)
        pending += [
            (paths.join(path, name), before.get(name), after.get(name))
            for name in sorted(before.keys() | after.keys(), reverse=True)
            if before.get(name) != after.get(name)
        ]


def _below(entry: Entry | None, mtimes: bool) -> bytes | None:
    if entry is None or not entry.is_directory:
        return None
    return entry.digest if mtimes else entry.content


def changed_aspects(old: Entry, new: Entry, mtimes: bool) -> tuple[str, ...]:
    if old.kind is not new.kind:
        return ("type",)
    differs = {
        "content": old.is_file and old.digest != new.digest,
        "target": old.target != new.target,
        "device": old.device != new.device,
        "mode": old.mode != new.mode,
        "owner": (old.uid, old.gid) != (new.uid, new.gid),
        "xattrs": old.xattrs != new.xattrs,
        "link_group": old.link_group != new.link_group,
        "mtime": mtimes and old.mtime != new.mtime,
    }
    return tuple(aspect for aspect, changed in differs.items() if changed)


def text_difference(old: Tree, new: Tree, difference: FileDifference) -> bytes | None:
    """The hunks of a unified diff. None unless the content changed, and is small text on both sides."""
    import difflib

    files = [entry if entry and entry.is_file else None for entry in (difference.old, difference.new)]
    if len({file and file.digest for file in files}) == 1 or any(
        f and f.size > MAX_TEXT_BYTES for f in files
    ):
        return None
    texts = [
        b"".join(tree.stream(file)) if file else b"" for tree, file in zip((old, new), files, strict=True)
    ]
    if any(b"\0" in text for text in texts):
        return None
    before, after = (io.BytesIO(text).readlines() for text in texts)
    lines = itertools.islice(difflib.diff_bytes(difflib.unified_diff, before, after), 2, None)
    ending = b"\n\\ No newline at end of file\n"
    return b"".join(line if line.endswith(b"\n") else line + ending for line in lines) or None


def record_differences(old: Record, new: Record) -> dict[str, list[Difference]]:
    """By section. What only says when and how an image was made is left out."""
    before, after = _sections(old), _sections(new)
    return {section: list(_differences(before[section], after[section])) for section in before}


def _sections(record: Record) -> Mapping[str, Iterable[tuple[str, Any]]]:
    return {
        "packages": [(package.name, package.version) for package in record.packages],
        "filter": [(line, True) for line in record.filter or ()],
        "triggers": [(trigger.service, trigger.to_json()) for trigger in record.triggers],
        "computed_files": [(file.filename, file.source) for file in record.computed_files],
        "tags": record.tags.items(),
        "properties": [
            ("arch", record.arch),
            # Patching deletes under an empty filter, and never under none.
            ("has_filter", record.filter is not None),
            ("requested_packages", list(record.requested_packages)),
            ("owner_users", sorted(record.owners.users)),
            ("owner_groups", sorted(record.owners.groups)),
        ],
    }


def _differences(old: Iterable[tuple[str, Any]], new: Iterable[tuple[str, Any]]) -> Iterator[Difference]:
    """A name may come more than once: rpm keeps several kernels, and a service may have two triggers."""
    before, after = (Counter((name, json.dumps(value)) for name, value in items) for items in (old, new))
    sides: dict[str, tuple[list[Any], list[Any]]] = {}
    for side, only in enumerate((before - after, after - before)):
        for name, value in only.elements():
            sides.setdefault(name, ([], []))[side].append(json.loads(value))
    for name in sorted(sides):
        for was, now in itertools.zip_longest(*sides[name]):
            yield Difference(name, was, now)
