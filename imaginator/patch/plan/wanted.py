"""What a root should hold: the image, with the machine's accounts, and in a rollback with the quarantine."""

import contextlib
import os
import stat
import time
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from imaginator.errors import ImaginatorError
from imaginator.filesystem.reading import read_chunks
from imaginator.image.accounts import PASSWD
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry
from imaginator.image.objects import EMPTY_FILE, Digest, file_digest
from imaginator.image.tree import Tree
from imaginator.patch.content import quarantine
from imaginator.patch.content.image_source import Directories
from imaginator.patch.errors import PatchError, failure_to
from imaginator.patch.job import PatchJob
from imaginator.patch.plan.accounts import ACCOUNT_FILES, MergedAccounts, merge_accounts
from imaginator.patch.workspace import ACCOUNTS, KEPT, is_image
from imaginator.progress import silent


class Wanted(NamedTuple):
    tree: Tree
    computed: dict[bytes, Entry]
    at_hand: dict[Digest, bytes]
    """Contents that need not be fetched."""
    quarantined: dict[Digest, bytes]
    """Where in the root others are."""
    account_files: list[bytes]
    """The contents of the image's own, which the next merge starts from."""


def wanted_by(job: PatchJob) -> Wanted:
    editor, computed = TreeEditor(job.tree), dict(job.computed.entries if job.computed else {})
    at_hand = {EMPTY_FILE: b"", **(job.computed.contents if job.computed else {})}
    local = _local_accounts(job, computed)
    new = _image_accounts(job, local)
    if not is_image(job.record):
        new = local  # The way back from a first patch has the machine's numbers, and leaves its accounts.
    accounts = MergedAccounts({}, {}, {})
    if PASSWD in local and PASSWD in new:
        accounts = merge_accounts(_earlier_accounts(job, local), new, local)
    if accounts.uids or accounts.gids:
        for path, entry in job.tree.walk():
            if (owned := accounts.owned(entry)) != entry:
                (editor.amend if entry.is_directory else editor.put)(path, owned)
        computed = {path: accounts.owned(entry) for path, entry in computed.items()}
    models = {path: editor.get(path) for path in accounts.contents}
    try:
        restored = quarantine.restore(job.workspace, job.restoring, editor)
    except OSError as error:
        raise failure_to("read the quarantine", error) from error
    job.scope.restored = restored.keys()
    at_hand |= {file_digest(content): content for content in (*new.values(), *accounts.contents.values())}
    for path, content in accounts.contents.items():
        if model := models[path]:
            if file_digest(content) != model.digest:
                with job.root.place(path) as place:
                    mtime = os.lstat(place).st_mtime if content == local[path] else time.time()
                model = model._replace(mtime=int(mtime))
            editor.put_content(path, content, model)
    return Wanted(
        editor.finish(),
        computed,
        at_hand,
        dict(restored.values()),
        [*new.values()],
    )


def _local_accounts(job: PatchJob, computed: Mapping[bytes, Entry]) -> dict[bytes, bytes]:
    """Those that the patch answers for."""
    found = {}
    for path in () if job.settings.strict else ACCOUNT_FILES:
        if path not in computed and path not in job.scope.mounts and not job.scope.filter.covers(path):
            with contextlib.suppress(FileNotFoundError, NotADirectoryError), job.root.place(path) as place:
                if stat.S_ISREG(os.lstat(place).st_mode):
                    found[path] = b"".join(read_chunks(place))
    return found


def _image_accounts(job: PatchJob, local: Mapping[bytes, bytes]) -> dict[bytes, bytes]:
    if job.settings.strict or not is_image(job.record):
        return {}
    try:
        return _account_files(job, job.tree, local)
    except PatchError as error:
        raise PatchError(
            f"cannot read the accounts of {job.record.name}: {error.message}", error.hint
        ) from error


def _earlier_accounts(job: PatchJob, local: Mapping[bytes, bytes]) -> dict[bytes, bytes]:
    """Without them, all that differs from the new image counts as the machine's."""
    if (record := job.state.image) and is_image(record):
        with contextlib.suppress(ImaginatorError):
            tree = Tree(record.root, Directories(job.workspace.read_directories(record)))
            return _account_files(job, tree, local)
    return {}


def _account_files(job: PatchJob, tree: Tree, local: Mapping[bytes, bytes]) -> dict[bytes, bytes]:
    entries = {path: entry for path in ACCOUNT_FILES if (entry := tree.get(path)) and entry.is_file}
    known = {file_digest(content): content for content in (b"", *local.values())}

    def take(_: Digest, chunks: Iterable[bytes]) -> None:
        content = b"".join(chunks)
        known[file_digest(content)] = content

    for entry in entries.values():
        for folder in (ACCOUNTS, KEPT):
            with contextlib.suppress(OSError):
                take(entry.digest, read_chunks(job.workspace.place(folder, entry.digest.hex().encode())))
    if lacking := {entry.digest: entry.size for entry in entries.values() if entry.digest not in known}:
        job.image_source.fetch(lacking, take, silent)
    return {path: known[entry.digest] for path, entry in entries.items()}
