"""Brings files into the image from another stream's image, or from a download."""

import functools
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from imaginator.deadline import Deadline
from imaginator.engine.graph.node import Node
from imaginator.engine.steps.step import EditStep, Result, Step
from imaginator.errors import BuildError, TreeError
from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.image.encoding import encode_entry
from imaginator.image.entry import Entry
from imaginator.image.record import Downloaded
from imaginator.image.tree import Tree
from imaginator.manifest.model import Copy, Download, Manifest
from imaginator.manifest.stream.outside_files import expand_copy, expand_download, public_url
from imaginator.sandbox.command import Output
from imaginator.sandbox.snapshots.snapshot import Snapshot

if TYPE_CHECKING:
    from imaginator.sandbox.sandbox import Sandbox


def outside_steps(manifest: Manifest, node: Node, donors: Sequence[Tree]) -> list[Step]:
    """`donors` has a tree for each item of `CopyFrom`, or none if the images are not known yet."""
    steps: list[Step] = [
        CopyFromImage(expand_copy(copy, node.variables), tree)
        for copy, tree in zip(manifest.copies, donors, strict=False)
    ]
    steps += [
        PlaceDownload(expand_download(download, manifest, node.variables, node.arch), manifest.top)
        for download in manifest.downloads
    ]
    names = [step.name for step in steps]
    for at, step in enumerate(steps):
        if earlier := names[:at].count(step.name):
            step.name += f" ({earlier + 1})"
    return steps


def recorded_downloads(manifest: Manifest, node: Node) -> tuple[Downloaded, ...]:
    downloads = (expand_download(it, manifest, node.variables, node.arch) for it in manifest.downloads)
    return tuple(Downloaded(public_url(it), str(it.sha256), it.to) for it in downloads)


class CopyFromImage(EditStep):
    def __init__(self, copy: Copy, donor: Tree) -> None:
        super().__init__(f"copy {paths.shown(os.fsencode(copy.path))} to {paths.shown(os.fsencode(copy.to))}")
        self._copy, self._donor = copy, donor
        self._top = donor.resolve(os.fsencode(copy.path))
        self._entry = donor.get(self._top)

    def inputs(self) -> object:
        """Of the other image, only what is copied counts, and its mtimes do not."""
        entry = self._entry and encode_entry(b"", self._entry._replace(link_group=b""), mtimes=False)
        return self._copy.path, self._copy.to, entry

    def edit(self, editor: TreeEditor, deadline: Deadline) -> None:
        path, to = os.fsencode(self._copy.path), os.fsencode(self._copy.to)
        if self._entry is None:
            raise BuildError(
                f"{self._copy.image} has no {paths.shown(path)}",
                "`imaginator ls` shows what it has; /tmp and whatever FilterLines matches do not ship",
            )
        if to.endswith(b"/") and not self._entry.is_directory:
            to += paths.split(path)[1]
        _merge(editor, to, self._donor, self._top, deadline)


class PlaceDownload(Step):
    """Its digest says all about it, so it never expires, and moving it to another server changes nothing."""

    runs_commands = False

    def __init__(self, download: Download, repository: Path) -> None:
        super().__init__(f"download to {paths.shown(os.fsencode(download.to))}")
        self._download, self._repository = download, repository

    def inputs(self) -> object:
        download = self._download
        return download.sha256, download.to, download.mode, download.unpacks

    def run(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Result:
        from imaginator.engine.roots.download import checked_download
        from imaginator.engine.roots.downloaded_trees import file_tree, unpacked_tree

        download, deadline = self._download, sandbox.deadline
        source = download.url if "://" in download.url else self._repository / download.url
        file = checked_download(source, str(download.sha256), public_url(download), sandbox, output)
        editor, to = TreeEditor(before.tree, int(time.time())), os.fsencode(download.to)
        if download.unpacks:
            tree = unpacked_tree(file, sandbox.scratch.new_directory(), deadline)
            _merge(editor, editor.make_directories(to), tree, paths.ROOT, deadline, _as_roots, confined=True)
        else:
            mode = 0o644 if download.mode is None else download.mode
            _merge(editor, to, file_tree(file, b"/file", mode, editor.mtime), b"/file", deadline)
        return Result(sandbox.save(editor.finish(), before))


def _as_roots(entry: Entry) -> Entry:
    """An archive's owners are accounts of its maker's machine. What was setuid to one must not be to root."""
    dropped = (0o4000 if entry.uid else 0) | (0o2000 if entry.gid else 0)
    return entry._replace(uid=0, gid=0, mode=entry.mode & ~dropped)


def _merge(
    editor: TreeEditor,
    to: bytes,
    source: Tree,
    top: bytes,
    deadline: Deadline,
    adapt: Callable[[Entry], Entry] = lambda entry: entry,
    *,
    confined: bool = False,
) -> None:
    """As with `files/`, a directory that exists stays as it is, and a link to one is followed."""
    places: dict[bytes, bytes] = {}
    own_groups = os.urandom(16)  # The editor gives each group its lasting name.
    for path, entry in deadline.checked(source.walk(top)):
        directory, name = paths.split(path)
        place = editor.make_way(to) if path == top else paths.join(places[directory], name)
        if entry.is_directory:
            real = places[path] = editor.resolve(place)
            if confined and not paths.is_within(real, to):
                raise TreeError(
                    f"the archive would write outside {paths.shown(to)}: "
                    f"{paths.shown(place)} is a link to {paths.shown(real)} in the image",
                    "unpack it into a directory of its own",
                )
            if editor.get(real) is None:
                editor.put(editor.make_way(real), adapt(entry.emptied()))
            editor.make_directories(real)
            continue
        if (existing := editor.get(place)) and existing.is_directory:
            raise TreeError(
                f"cannot copy a file or link to {paths.shown(place)}: it is a directory in the image",
                'end To with "/" to put a file into a directory' if path == top else "choose another To",
            )
        if entry.is_file:
            editor.added.files[entry.digest] = functools.partial(source.stream, entry)
        editor.put(
            place, adapt(entry._replace(link_group=entry.link_group and own_groups + entry.link_group))
        )
