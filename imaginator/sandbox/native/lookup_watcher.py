"""Sees every name that a command looks up in its root, and every directory that it lists.

The watcher is a FUSE file system on top of the overlay's lower layers. It holds only the tree's directories,
and answers "no such file" to all else. overlayfs asks it first about every name, once, and then finds the
file in a layer below, so no content passes through it. The protocol is that of linux/fuse.h, version 7.31.
"""

import contextlib
import errno
import os
import select
import stat
import struct
import subprocess
import threading
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any, Self

from imaginator.errors import SandboxError
from imaginator.image import paths
from imaginator.image.entry import Entry
from imaginator.image.trace import Lookups
from imaginator.image.tree import Tree
from imaginator.sandbox.command import Mount
from imaginator.sandbox.network.namespace import checked, in_new_thread, libc
from imaginator.sandbox.supervisor import Spawn, Start

_LOOKUP, _GETATTR, _STATFS, _GETXATTR, _LISTXATTR, _INIT, _OPENDIR, _READDIR, _RELEASEDIR = (
    *(1, 3, 17, 22, 23),
    *(26, 27, 28, 29),
)
_UNANSWERED = (2, 36, 42)  # FORGET, INTERRUPT and BATCH_FORGET.
_REQUEST, _REPLY = struct.Struct("IIQQ16x"), struct.Struct("IiQ")
_ENTRY, _ATTRIBUTES = struct.Struct("4Q2I"), struct.Struct("3Q3q10I")
_PARALLEL_LOOKUPS, _POSIX_ACL = 1 << 18, 1 << 20
_FOREVER = 1 << 30
_NO_SUCH_FILE = _ENTRY.pack(0, 0, _FOREVER, 0, 0, 0) + bytes(_ATTRIBUTES.size)
_FIXED_REPLIES = {
    _INIT: struct.pack("4I2H2I", 7, 31, 0, _PARALLEL_LOOKUPS | _POSIX_ACL, 0, 0, 4096, 1).ljust(64, b"\0"),
    _STATFS: struct.pack("5Q3I", 0, 0, 0, 0, 0, 4096, paths.MAX_NAME_BYTES, 4096).ljust(80, b"\0"),
    _OPENDIR: bytes(16),
    _RELEASEDIR: b"",
}
_CLONE_NEWNS, _RECURSIVELY_PRIVATE = 0x20000, 0x44000
_ALWAYS_COPIED = (b"user.", b"system.posix_acl_")


class LookupWatcher:
    """Serves one command, from a thread of the builder. No other process has its descriptor, so however
    the builder ends, the kernel fails every request and none of the command's processes hangs."""

    def __init__(
        self, tree: Tree, place: Path, mounts: Collection[Mount], program: bytes, *, rootless: bool
    ) -> None:
        """The look-up of `program`, a path without links, is where the set-up ends and the command begins."""
        self._lookups = Lookups()
        self._tree, self._place, self._program, self._rootless = tree, place, program, rootless
        self._mount_points = {mount.target: mount.source for mount in mounts}
        self._nodes = [(b"", tree.root), (paths.ROOT, tree.root)]  # The root's number is 1.
        self._numbers: dict[bytes, int] = {}
        self._subdirectories: dict[int, dict[bytes, Entry]] = {}
        self._has_begun = False
        self._passed_before: Counter[bytes] = Counter()
        self._passed: set[bytes] = set()
        self._fault: BaseException | None = None
        self._parts = contextlib.ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._parts.close()
        # The command has seen errors in place of files, so neither its success nor its failure counts.
        if self._fault and (kind is None or issubclass(kind, Exception)):
            message = f"the watcher of its files failed: {self._fault!r}"
            raise SandboxError(message, "build again; IMAGINATOR_TRACES=off does without it") from self._fault

    def before(self, start: Start) -> Start:
        """The process then starts in a mount namespace that has the watcher's file system."""

        def mount_and(spawn: Spawn) -> subprocess.Popen[Any]:
            self._mount()
            return spawn()

        return lambda spawn: start(lambda: in_new_thread(lambda: mount_and(spawn)))

    def lookups(self) -> Lookups:
        """The kernel asks again about a mount point each time that a path leads through it.

        Mounting takes several such paths. Where those were not seen, it counts as used.
        """
        self._lookups.mounts = {
            source
            for path, source in self._mount_points.items()
            if path in self._passed or self._passed_before[path] < 2 or not self._has_begun
        }
        return self._lookups

    def _mount(self) -> None:
        with contextlib.ExitStack() as failing:
            device = os.open("/dev/fuse", os.O_RDWR | os.O_NONBLOCK)
            failing.callback(os.close, device)
            checked(libc.unshare(_CLONE_NEWNS))
            checked(libc.mount(None, b"/", None, _RECURSIVELY_PRIVATE, None))
            options = b"fd=%d,rootmode=40000,user_id=0,group_id=0,allow_other" % device
            checked(libc.mount(b"imaginator", os.fsencode(self._place), b"fuse", 0, options))
            stopped, stop = os.pipe()
            server = threading.Thread(target=self._serve, args=(device, stopped), daemon=True)
            server.start()
            failing.pop_all()
        self._parts.callback(os.close, stopped)
        self._parts.callback(server.join)
        self._parts.callback(os.close, stop)

    def _serve(self, device: int, stopped: int) -> None:
        poller = select.poll()
        poller.register(device, select.POLLIN)
        poller.register(stopped, select.POLLIN)
        try:
            while all(descriptor == device for descriptor, _ in poller.poll()):
                # Both mean that the process which asked has been killed meanwhile.
                with contextlib.suppress(BlockingIOError, FileNotFoundError):
                    self._answer_one(device)
        except BaseException as error:
            is_unmounted = isinstance(error, OSError) and error.errno == errno.ENODEV
            self._fault = None if is_unmounted else error
        finally:
            os.close(device)

    def _answer_one(self, device: int) -> None:
        request = os.read(device, 1 << 14)
        _, operation, unique, node = _REQUEST.unpack_from(request)
        if operation in _UNANSWERED:
            return
        try:
            reply = self._reply(operation, node, request[_REQUEST.size :])
        except OSError as error:  # It must not pass for one of the device's.
            raise SandboxError(str(error)) from error
        status, body = (-reply, b"") if isinstance(reply, int) else (0, reply)
        os.write(device, _REPLY.pack(_REPLY.size + len(body), status, unique) + body)

    def _reply(self, operation: int, node: int, body: bytes) -> bytes | int:
        """A number is an error."""
        if operation == _LOOKUP:
            return self._look_up(node, body.partition(b"\0")[0])
        if operation == _GETATTR:
            return struct.pack("Q2I", _FOREVER, 0, 0) + self._attributes(node)
        if operation in (_GETXATTR, _LISTXATTR):
            xattrs, (room,) = self._xattrs(node), struct.unpack_from("I", body)
            names = b"".join(name + b"\0" for name in xattrs)
            value = names if operation == _LISTXATTR else xattrs.get(body[8:].partition(b"\0")[0])
            if value is None:
                return errno.ENODATA
            return (
                struct.pack("2I", len(value), 0) if not room else errno.ERANGE if len(value) > room else value
            )
        if operation == _READDIR:
            self._lookups.listed.add(self._nodes[node][0])
            return b""
        return _FIXED_REPLIES.get(operation, errno.ENOSYS)

    def _look_up(self, node: int, name: bytes) -> bytes:
        directory, entry = self._nodes[node]
        path = paths.join(directory, name)
        self._lookups.names[directory].add(name)
        self._has_begun |= path == self._program
        if node not in self._subdirectories:
            children = self._tree.children(entry).items()
            self._subdirectories[node] = {name: child for name, child in children if child.is_directory}
        if (child := self._subdirectories[node].get(name)) is None:
            return _NO_SUCH_FILE
        number = self._numbers.setdefault(path, len(self._nodes))
        if number == len(self._nodes):
            self._nodes.append((path, child))
        lasts = _FOREVER
        if path in self._mount_points:
            lasts = 0
            (self._passed if self._has_begun else self._passed_before).update([path])
        return _ENTRY.pack(number, 0, lasts, _FOREVER, 0, 0) + self._attributes(number)

    def _attributes(self, node: int) -> bytes:
        entry = self._nodes[node][1]
        times, mode = (entry.mtime,) * 3, stat.S_IFDIR | entry.mode
        return _ATTRIBUTES.pack(node, 4096, 8, *times, 0, 0, 0, mode, 1, entry.uid, entry.gid, 0, 4096, 0)

    def _xattrs(self, node: int) -> dict[bytes, bytes]:
        """A directory that is written to is copied from here, so these must be ones that can be set."""
        return {
            name: value
            for name, value in self._nodes[node][1].xattrs
            if b".overlay." not in name and (not self._rootless or name.startswith(_ALWAYS_COPIED))
        }
