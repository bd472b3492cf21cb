"""Keeps the files of the previous image that an update displaces, so that a rollback needs no store."""

import contextlib
import os
import stat

from imaginator.errors import TreeError
from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry, empty_directory
from imaginator.image.objects import Digest
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.patch.content.image_source import Directories
from imaginator.patch.content.local_content import LocalContent
from imaginator.patch.content.quarantine import read_entry
from imaginator.patch.plan.accounts import ACCOUNT_FILES
from imaginator.patch.root import link_or_copy
from imaginator.patch.workspace import ACCOUNTS, AS_FOUND, KEPT, PatchState, Workspace


def remembered_files(workspace: Workspace, record: Record | None) -> dict[bytes, Entry]:
    """All but the directories of an image that the root remembers. Empty if its tree is lost."""
    if record is None:
        return {}
    tree = Tree(record.root, Directories(workspace.read_directories(record)))
    try:
        return {path: entry for path, entry in tree.walk() if not entry.is_directory}
    except TreeError:
        return {}


def contents_of(workspace: Workspace, record: Record | None) -> dict[Digest, int]:
    """The sizes of a remembered image's files."""
    entries = remembered_files(workspace, record).values()
    return {entry.digest: entry.size for entry in entries if entry.is_file and entry.size}


def remember_as_found(local_content: LocalContent, record: Record, tree: Tree) -> Record:
    """For a root's first patch: `tree` with the changes undone, under a record that a rollback can go to."""
    editor, findings = TreeEditor(tree), local_content.findings

    def add_directory(path: bytes) -> None:
        if not ((there := editor.get(path)) and there.is_directory):
            add_directory(paths.split(path)[0])
            with local_content.root.place(path) as place:
                editor.put(path, (read_entry(place) or empty_directory()).emptied())

    for path, old, new, _ in findings.changes:
        if old is None:
            editor.remove(path)
        elif old.is_directory and new and new.is_directory:
            editor.amend(path, old.emptied())
        elif old.is_directory:
            add_directory(path)
        elif not stat.S_ISSOCK(findings.files[path].st_mode):
            add_directory(paths.split(path)[0])
            digest = old.digest or local_content.digest_of(path, findings.files[path])
            editor.put(path, old._replace(digest=digest, link_group=b""))
    before = editor.finish()
    found = record._replace(name=AS_FOUND, root=before.root, triggers=(), packages=(), evidence="")
    digests = {entry.digest for _, entry in before.walk() if entry.is_directory and entry.paths}
    local_content.workspace.write_directories(found, map(before.objects.read_directory, digests))
    return found


def keep_displaced(local_content: LocalContent, wanted: dict[Digest, int]) -> None:
    """By hard links, which take no room. The folder is root's alone, so nobody can run an old program."""
    root, workspace, _, findings, _ = local_content
    sizes = set(wanted.values())
    for path, old, new, _ in findings.changes:
        stays = old and new and new.is_file and new.digest == old.digest
        if stays or not (old and old.is_file and old.size in sizes):
            continue
        digest = old.digest or local_content.digest_of(path, findings.files[path])
        if digest in wanted:
            # Without it, a rollback fetches the file.
            with contextlib.suppress(OSError), root.place(path) as place:
                workspace.make_folder(KEPT)
                kept = workspace.place(KEPT, digest.hex().encode())
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(kept)
                link_or_copy(place, kept)


def drop_unwanted(workspace: Workspace, wanted: dict[Digest, int], state: PatchState) -> None:
    accounts = set()
    for record in state.records if workspace.names(ACCOUNTS) else ():
        tree = Tree(record.root, Directories(workspace.read_directories(record)))
        with contextlib.suppress(TreeError):
            accounts |= {entry.digest.hex().encode() for entry in map(tree.get, ACCOUNT_FILES) if entry}
    workspace.clear(ACCOUNTS, keeping=accounts)
    workspace.clear(KEPT, keeping={digest.hex().encode() for digest in wanted})
