"""The reasons not to begin an update.

A filter matches paths as they are spelt. It misses data that was moved behind a link or a bind mount.
"""

import contextlib
import fcntl
import os
import struct
from collections.abc import Iterator, Sequence

from imaginator.errors import TreeError
from imaginator.image import paths
from imaginator.image.comparison import FileDifference
from imaginator.image.entry import Entry, Kind
from imaginator.image.filter import PathFilter
from imaginator.image.patching import Trigger
from imaginator.image.record import Record
from imaginator.patch.content.rollback_files import remembered_files
from imaginator.patch.errors import Refusal, first_of
from imaginator.patch.job import PatchJob
from imaginator.patch.plan.scan import Findings
from imaginator.patch.root import PatchRoot, Scope, through
from imaginator.patch.workspace import is_same
from imaginator.units import format_size

_FS_IOC_GETFLAGS = 0x80006601 | struct.calcsize("l") << 16
_IMMUTABLE_OR_APPEND_ONLY = 0x10 | 0x20
_FORCE = "or give --force to delete it"


def mass_deletion(findings: Findings) -> Iterator[Refusal]:
    deleted = len(findings.deleted_files)
    if 2 * deleted > len(findings.files):
        yield Refusal(
            f"the update would delete {deleted:,} of the root's {len(findings.files):,} files",
            "check the image and --root; if both are right, give --force",
        )


def full_quarantine(needed: int, limit: int) -> Iterator[Refusal]:
    if needed > limit:
        yield Refusal(
            f"the update would displace {format_size(needed)} that no image brought, "
            f"and the quarantine holds {format_size(limit)}",
            "add those files to the image's filter, raise QuarantineSize, or give --force",
        )


def unbootable(is_hidden: bool, can_update: bool) -> Iterator[Refusal]:
    """For an update that changes the kernel of a root which had one."""
    if is_hidden:
        yield Refusal(
            "the update would change the kernel's modules, but /boot is filtered or cannot be patched",
            "filter /usr/lib/modules too, or give --force",
        )
    elif not can_update:
        yield Refusal(
            "the update would change the kernel, and the boot loader is none that a patch can update",
            "name a BootCommand in the settings, such as update-grub, or give --force",
        )


def other_architecture(record: Record, arch: str | None) -> Iterator[Refusal]:
    if arch not in (None, record.arch):
        yield Refusal(
            f"{record.name} is for {record.arch}, and the root is {arch}", "give --force if that is meant"
        )


def disruption(fired: Sequence[Trigger], reboots: bool) -> Iterator[Refusal]:
    hint = "give --allow-disruption when the machine can take it"
    if high_impact := sorted({trigger.service or "(no service)" for trigger in fired if trigger.high_impact}):
        yield Refusal(f"the update has a high impact, through {', '.join(high_impact)}", hint)
    if reboots:
        yield Refusal("the update would reboot the machine", hint)


def odd_services(fired: Sequence[Trigger]) -> Iterator[Refusal]:
    for name in {trigger.service for trigger in fired if trigger.service.startswith("-")}:
        yield Refusal(f'the service "{name}" would be taken for an option', "correct the image's triggers")


def immutable_files(root: PatchRoot, scope: Scope, changes: Sequence[FileDifference]) -> Iterator[Refusal]:
    touched = {
        change.path for change in changes if change.old and (change.old.is_file or change.old.is_directory)
    }
    touched |= {
        paths.split(path)[0]
        for path, old, new, _ in changes
        if not (old and new and old.is_directory and new.is_directory)
    }
    for path in sorted(touched):
        if _flags(root, path) & _IMMUTABLE_OR_APPEND_ONLY:
            yield Refusal(
                f"{paths.shown(path)} is immutable or append-only",
                scope.hint('clear that with "chattr -ia"'),
            )


def _flags(root: PatchRoot, path: bytes) -> int:
    """None are set on a path that is yet to be made, or on a file system that has no flags."""
    with contextlib.suppress(OSError), root.place(path) as place:
        descriptor = os.open(place, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        try:
            return int(struct.unpack_from("I", fcntl.ioctl(descriptor, _FS_IOC_GETFLAGS, bytes(8)))[0])
        finally:
            os.close(descriptor)
    return 0


def precious_files(job: PatchJob, findings: Findings) -> Iterator[Refusal]:
    """Those that a machine has written, that would be deleted, and that someone evidently meant to keep."""
    deleted = findings.deleted_files
    if deleted:
        yield from _protected_until_rollback(job, deleted)
        shipped = remembered_files(job.workspace, job.state.image)
        if unshipped := [path for path in deleted if path not in shipped]:
            yield from _protected_under_another_name(job, findings, unshipped)


def _protected_until_rollback(job: PatchJob, deleted: Sequence[bytes]) -> Iterator[Refusal]:
    """A newer image drops a line of the filter on purpose. An older one only never had it."""
    if job.request.image is not None and not is_same(job.state.previous, job.record):
        return
    for record in filter(None, (job.state.image, job.state.target)):
        if lost := list(filter(PathFilter(record.filter or ()).covers, deleted)):
            yield Refusal(
                f"going back would delete {first_of(lost)}, which the filter of {record.name} protects",
                f"move that out of the root, {_FORCE}",
            )


def _protected_under_another_name(
    job: PatchJob, findings: Findings, deleted: Sequence[bytes]
) -> Iterator[Refusal]:
    path_filter, mounts = job.scope.filter, job.root.bound_directories()
    # An inverted filter matches nearly every name, so a match shows no intent.
    links = {} if path_filter.keeps_only else _links_by_target(job.root, findings)
    lost: dict[tuple[bytes, str], list[bytes]] = {}
    for path in deleted:
        folder = path
        while (folder := paths.split(folder)[0]) != paths.ROOT:
            ways = [f"it is mounted on {paths.shown(mounts[folder])}"] if folder in mounts else []
            ways += [
                f"the filter protects it through the link {paths.shown(link)}"
                for link in links.get(folder, ())
                if path_filter.covers(link + path.removeprefix(folder))
            ]
            if ways:
                lost.setdefault((folder, ways[0]), []).append(path)
                break
    for (folder, way), names in lost.items():
        yield Refusal(
            f"the update would delete {first_of(names)} from {paths.shown(folder)}, though {way}",
            f"add {paths.shown(folder)} to the image's filter, {_FORCE}",
        )


def _links_by_target(root: PatchRoot, findings: Findings) -> dict[bytes, list[bytes]]:
    """Filtered ones too, but only root's: or any user could hold up updates with a link in /tmp."""
    links: dict[bytes, Entry] = {}
    for sealed in findings.seal:
        with (
            contextlib.suppress(OSError),
            root.directory(sealed.path) as directory,
            os.scandir(through(directory, b".")) as entries,
        ):
            for entry in entries:
                with contextlib.suppress(OSError):
                    if entry.is_symlink() and entry.stat(follow_symlinks=False).st_uid == os.geteuid():
                        link = Entry(Kind.SYMLINK, 0, target=os.readlink(entry.path))
                        links[paths.join(sealed.path, entry.name)] = link
    found: dict[bytes, list[bytes]] = {}
    for path in sorted(links):
        with contextlib.suppress(TreeError):
            found.setdefault(paths.resolve(path, links.get), []).append(path)
    return found
