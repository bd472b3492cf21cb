"""Tries what the native runtime can do on this machine. What has worked is remembered until a restart."""

import contextlib
import functools
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

from imaginator.errors import SandboxError, UsageError
from imaginator.filesystem.directories import remove_trees
from imaginator.image.editor import TreeEditor
from imaginator.image.tree import Tree
from imaginator.sandbox import privileges
from imaginator.sandbox.native import bubblewrap, user_namespace
from imaginator.sandbox.native.overlays import mount_options
from imaginator.sandbox.supervisor import NAMESPACES, Start, start_here

_TRY_OVERLAY = """
mkdir -p lower/d upper work merged && touch lower/d/f && mount -n -t overlay -o "$1" overlay merged &&
rm -r merged/d && mkdir merged/d && ! test -e merged/d/f
"""
_TRY_BUBBLEWRAP = (
    "exec bwrap --ro-bind / / --proc /proc --dev /dev --unshare-pid --unshare-ipc --unshare-uts true"
)


def overlay_fault(cache_directory: Path, rootless: bool) -> str | None:
    """Tries bubblewrap and overlayfs, unless both have worked like this. Returns the fault of overlayfs."""
    if _is_chosen("IMAGINATOR_SNAPSHOTS", "copy"):
        return "IMAGINATOR_SNAPSHOTS says so"
    cache_directory.mkdir(parents=True, exist_ok=True)
    note, circumstances = cache_directory / "works", _circumstances(cache_directory)
    if _says(note, circumstances):
        return None
    with _trial_folder(cache_directory) as folder:
        if complaint := _attempt(folder, _TRY_BUBBLEWRAP):
            raise SandboxError(f"the sandbox cannot start: {complaint}", user_namespace.remedy_for_refusal())
        if _attempt(folder, _TRY_OVERLAY, mount_options(["lower"], "upper", "work", rootless=rootless)):
            return f"overlayfs cannot be mounted in {cache_directory}"
    note.write_text(circumstances)
    return None


def network_fault(cache_directory: Path) -> SandboxError | None:
    try:
        privileges.require_program("slirp4netns", "slirp4netns")
        os.close(os.open("/dev/net/tun", os.O_RDWR))
    except SandboxError as error:
        return error
    except OSError as error:
        remedy = "sudo modprobe tun && sudo chmod 666 /dev/net/tun; in a container, add --device /dev/net/tun"
        return SandboxError(f"cannot open /dev/net/tun: {error.strerror}", remedy)
    note, circumstances = cache_directory / "network-works", _circumstances(cache_directory)
    if _says(note, circumstances):
        return None
    from imaginator.sandbox.network.private import find_fault

    if (fault := find_fault()) is None:
        note.write_text(circumstances)
    return fault


def watch_fault(cache_directory: Path, rootless: bool) -> SandboxError | None:
    if _is_chosen("IMAGINATOR_TRACES", "off"):
        return SandboxError("IMAGINATOR_TRACES says so", "leave it unset")
    try:
        os.close(os.open("/dev/fuse", os.O_RDWR))
    except OSError as error:
        remedy = "sudo modprobe fuse && sudo chmod 666 /dev/fuse; in a container, add --device /dev/fuse"
        return SandboxError(f"cannot open /dev/fuse: {error.strerror}", remedy)
    note, circumstances = cache_directory / "watching-works", _circumstances(cache_directory)
    if _says(note, circumstances):
        return None
    from imaginator.sandbox.native.lookup_watcher import LookupWatcher

    editor = TreeEditor(Tree.empty())
    editor.make_directories(b"/d")
    with _trial_folder(cache_directory) as folder:
        (folder / "watcher").mkdir()
        options = mount_options(["watcher", "lower"], "upper", "work", rootless=rootless)
        try:
            with LookupWatcher(editor.finish(), folder / "watcher", [], b"", rootless=rootless) as watcher:
                complaint = _attempt(folder, _TRY_OVERLAY, options, start=watcher.before(start_here))
        except OSError as error:
            complaint = error.strerror
    if complaint or b"/d" not in watcher.lookups().listed or b"f" not in watcher.lookups().names_in(b"/d"):
        return SandboxError(f"FUSE does not work as a layer of overlayfs: {complaint or 'it is not asked'}")
    note.write_text(circumstances)
    return None


@contextlib.contextmanager
def _trial_folder(cache_directory: Path) -> Iterator[Path]:
    folder = cache_directory / f"trial-{os.urandom(8).hex()}"
    folder.mkdir(0o700)
    try:
        yield folder
    finally:
        remove_trees(folder)


def _is_chosen(variable: str, value: str) -> bool:
    choice = os.environ.get(variable, "")
    if choice not in ("", value):
        raise UsageError(f"{variable} is {choice!r}", f"set it to {value}, or leave it unset")
    return bool(choice)


def _circumstances(cache_directory: Path) -> str:
    status = Path("/proc/self/status").read_text().splitlines()
    return " ".join(
        [
            *(Path(path).read_text() for path in ("/proc/sys/kernel/random/boot_id", "/proc/self/uid_map")),
            *(line for line in status if line.startswith(("Cap", "Sec"))),
            os.readlink("/proc/self/ns/mnt"),
            str(cache_directory.stat().st_dev),
        ]
    )


def _says(note: Path, text: str) -> bool:
    try:
        return note.read_text() == text
    except (OSError, ValueError):
        return False


def _attempt(folder: Path, script: str, *arguments: str, start: Start = start_here) -> str | None:
    """Returns the complaint, if it fails."""
    argv = [*NAMESPACES, "sh", "-c", script, "sh", *arguments]
    spawn = functools.partial(
        subprocess.Popen, argv, cwd=folder, env=bubblewrap.HOST_ENVIRONMENT, stderr=subprocess.PIPE
    )
    with start(spawn) as process:
        complaint = process.communicate()[1].decode(errors="replace").strip()
    return complaint or "no reason given" if process.returncode else None
