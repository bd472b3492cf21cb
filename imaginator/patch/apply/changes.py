"""Puts staged files into their places, and removes what the image lacks."""

import contextlib
import errno
import os
from collections.abc import Mapping

from imaginator.filesystem.writing import TreeWriter
from imaginator.image import paths
from imaginator.image.comparison import FileDifference
from imaginator.image.entry import Entry
from imaginator.patch.content.staging import flush
from imaginator.patch.errors import failure_to
from imaginator.patch.plan.scan import Findings
from imaginator.patch.root import PatchRoot, link_or_copy


def apply_changes(root: PatchRoot, findings: Findings, staged: Mapping[bytes, bytes]) -> list[str]:
    """Returns what failed. One path's failure stops no other, and a later run can do what is undone.

    New files come before old ones go, so that a program finds its libraries for as long as can be.
    """
    arriving, leaving, failures = list[FileDifference](), list[FileDifference](), []
    for change in findings.changes:
        stays = change.new and (change.new.is_directory or not (change.old and change.old.is_directory))
        (arriving if stays else leaving).append(change)
    for change in (*arriving, *reversed(leaving)):
        try:
            _apply(root, change, staged.get(change.path))
        except OSError as error:
            failures.append(failure_to(f"change {paths.shown(change.path)}", error).message)
    for path, _, new, _ in arriving:
        if new and new.is_directory and path in staged:
            with contextlib.suppress(OSError), root.directory(path) as directory:
                os.utime(directory, (new.mtime, new.mtime))
    gone = {change.path for change in leaving}
    try:
        flush(root, {paths.split(change.path)[0] for change in findings.changes} - gone)
    except OSError as error:
        failures.append(failure_to("write the changes to the disk", error).message)
    return failures


def _apply(root: PatchRoot, change: FileDifference, staged: bytes | None) -> None:
    path, old, new, _ = change
    if old and new and old.is_directory and new.is_directory:
        with root.directory(path) as directory:
            _set_attributes(directory, old, new)
    elif new is None:
        with contextlib.suppress(FileNotFoundError), root.place(path) as place:
            (os.rmdir if old and old.is_directory else os.unlink)(place)
    elif staged is None:
        with root.place(path) as place:
            os.utime(place, (new.mtime, new.mtime), follow_symlinks=False)
    else:
        with root.place(path) as place:
            # No rename puts a directory in the place of a file, or a file in that of a directory.
            if old and old.is_directory != new.is_directory:
                with contextlib.suppress(FileNotFoundError):
                    (os.rmdir if old.is_directory else os.unlink)(place)
            _move(staged, place, new)


def _move(staged: bytes, place: bytes, new: Entry) -> None:
    """A separate /boot gets a copy beside the place first, so that the change is still atomic."""
    try:
        os.rename(staged, place)
        return
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
    if new.is_directory:
        os.mkdir(place, 0o700)
        TreeWriter(place).set_metadata(place, new)
        return
    beside = paths.join(paths.split(place)[0], b".imaginator-" + os.urandom(4).hex().encode())
    try:
        link_or_copy(staged, beside)
        os.rename(beside, place)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(beside)


def _set_attributes(directory: int, old: Entry, new: Entry) -> None:
    os.chown(directory, new.uid, new.gid)
    for name in dict(old.xattrs).keys() - dict(new.xattrs).keys():
        os.removexattr(directory, name)
    for name, value in new.xattrs:
        os.setxattr(directory, name, value)
    os.chmod(directory, new.mode)
