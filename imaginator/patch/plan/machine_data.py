"""Tells what an image brought to a root from what the machine wrote, and which of that stays in place."""

import contextlib
import functools
import re
from collections.abc import Collection, Sequence

from imaginator.errors import TreeError
from imaginator.image.entry import Entry
from imaginator.image.filter import PathFilter
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.patch.content.image_source import Directories
from imaginator.patch.plan.kernels import GRUB_FILES
from imaginator.patch.workspace import Workspace, is_image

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
        has_filter: bool,
        kernels: re.Pattern[bytes] | None,
        protected: PathFilter | None,
    ) -> None:
        """`records` are the images whose files the root may have. What the last two match stays."""
        self._kernels, self._protected = kernels, protected
        self._workspace, self._records = workspace, records
        self._computed, self._strict, self._has_filter = computed, strict, has_filter
        self.makes_folders = not strict

    def shipped(self, path: bytes) -> list[Entry]:
        """What the root's images have at the path."""
        found = []
        for tree in self._trees:
            with contextlib.suppress(TreeError):  # A tree that is lost vouches for nothing.
                found.append(tree.get(path))
        return [entry for entry in found if entry]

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
            return not self._has_filter and bool(_OWN_SETTINGS.match(path))
        return new is None or not _SERVED.match(path)

    @functools.cached_property
    def _trees(self) -> list[Tree]:
        return [
            Tree(record.root, Directories(self._workspace.read_directories(record)))
            for record in self._records
            if record and is_image(record)
        ]
