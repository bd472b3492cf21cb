"""Tells what an image brought to a root from what the machine wrote, and which of that stays in place."""

import contextlib
import functools
import os
import re
from collections.abc import Collection, Iterator, Sequence

from imaginator.errors import TreeError
from imaginator.image.entry import Entry
from imaginator.image.filter import PathFilter
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.patch.content.image_source import Directories
from imaginator.patch.plan.kernels import GRUB_FILES
from imaginator.patch.workspace import Workspace, is_image
from imaginator.store.names import precedes

_DATA = re.compile(rb"/(?:srv|var|home|root|mnt|media|data|efi|boot/(?:grub2?|loader|efi|EFI))(?:/|\Z)")
# These describe the installed files, so they have to follow the image.
_PACKAGE_STATE = re.compile(
    rb"/var/(?:cache/(?:debconf|ldconfig)"
    rb"|lib/(?:dpkg|rpm|ucf|pam|alternatives|apt/extended_states|systemd/deb-systemd-[^/]*))(?:/|\Z)"
)
# What an image puts here is content to serve. Elsewhere it is a starting state, such as an empty database.
_SERVED = re.compile(rb"/(?:srv|var/www)(?:/|\Z)")
# A filter names these. A stream that inherits none must not cost a machine its identity or its mounts.
_OWN_SETTINGS = re.compile(
    rb"/etc/(?:machine-id|hostname|hosts|resolv\.conf|fstab|crypttab|ssh/ssh_host_[^/]*)\Z"
)


def same_content(one: Entry, other: Entry | None) -> bool:
    if other is None or one.kind is not other.kind:
        return False
    return (one.target, one.device) == (other.target, other.device) and (
        not one.is_file or one.digest == other.digest
    )


class MachineData:
    def __init__(
        self,
        workspace: Workspace,
        records: Sequence[Record | None],
        computed: Collection[bytes],
        strict: bool,
        new: Record,
        kernels: re.Pattern[bytes] | None,
        protected: PathFilter | None,
        created: Collection[str],
    ) -> None:
        """The root may have files of `records`. What `kernels` or `protected` match stays."""
        self.created = set(map(os.fsencode, created))
        self._kernels, self._protected = kernels, protected
        self._workspace, self._records = workspace, records
        self._computed, self._strict, self._new = computed, strict, new
        self.makes_folders = not strict

    def shipped(self, path: bytes) -> list[Entry]:
        """What the root's images have at the path."""
        return [entry for _, entry in self._entries_at(path)]

    def taken_back(self, path: bytes) -> list[Entry]:
        """What newer images of the stream put at the path. Going back removes it, even without a filter."""
        if self._strict or _OWN_SETTINGS.match(path):
            return []
        return [
            entry
            for record, entry in self._entries_at(path)
            if precedes(self._new.name, record.name)
            and not PathFilter(record.filter or ()).covers(path)
            and (entry.is_directory or path in self.created)
        ]

    def is_dropped(self, path: bytes) -> bool:
        """Of a path that the image lacks: whether an older image of its stream brought it."""
        return any(precedes(record.name, self._new.name) for record, _ in self._entries_at(path))

    def is_brought(self, path: bytes, old: Entry) -> bool:
        return any(same_content(old, entry) for entry in self.shipped(path))

    def why_spared(self, path: bytes) -> str | None:
        """Of a path that the image lacks."""
        if self._kernels and self._kernels.match(path):
            return "a kernel to fall back on"
        if GRUB_FILES.fullmatch(path) and not self.shipped(path):
            return "the boot loader needs it"
        return (
            "the failed image's filter protects it"
            if self._protected and self._protected.covers(path)
            else None
        )

    def may_stay(self, path: bytes, new: Entry | None) -> bool:
        """Whether what the root has there stays, if no image brought it."""
        if self._strict or _PACKAGE_STATE.match(path) or path in self._computed:
            return False
        if not _DATA.match(path):
            return self._new.filter is None and bool(_OWN_SETTINGS.match(path))
        return new is None or not _SERVED.match(path)

    def _entries_at(self, path: bytes) -> Iterator[tuple[Record, Entry]]:
        for record, tree in self._trees:
            with contextlib.suppress(TreeError):  # A tree that is lost vouches for nothing.
                if entry := tree.get(path):
                    yield record, entry

    @functools.cached_property
    def _trees(self) -> list[tuple[Record, Tree]]:
        return [
            (record, Tree(record.root, Directories(self._workspace.read_directories(record))))
            for record in self._records
            if record and is_image(record)
        ]
