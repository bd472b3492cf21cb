"""Does what the builder asks, until the builder hangs up."""

import _signal  # type: ignore[import-not-found]
import errno
import os
import stat

from imaginator.sandbox.docker.agent import wire
from imaginator.sandbox.docker.agent.line import Line
from imaginator.sandbox.docker.agent.running import RunningCommand
from imaginator.sandbox.docker.agent.watching import Watch, xattrs_of


class AgentWriter:
    """Writes what the builder sends. It comes in walk order, each path after the directories above it."""

    def __init__(self, line: Line) -> None:
        self._line = line
        self._directories: list[wire.WireEntry] = []
        self._not_made: set[bytes] = set()

    def put(self, node: wire.WireEntry) -> None:
        if stat.S_ISDIR(node.mode):
            if not _is_directory(node.path):
                _remove(node.path)
                os.makedirs(node.path)
            self._directories.append(node)
            return
        _remove(node.path)
        if node.linked_to:
            if node.linked_to not in self._not_made:
                os.link(node.linked_to, node.path, follow_symlinks=False)
            return
        if stat.S_ISREG(node.mode):
            self._write_content(node.path)
        elif stat.S_ISLNK(node.mode):
            os.symlink(node.target, node.path)
        else:
            try:
                os.mknod(node.path, node.mode, os.makedev(node.major, node.minor))
            except PermissionError:
                # What the command cannot see it cannot change, so the device stays in the tree.
                self._not_made.add(node.path)
                return
        _set_metadata(node)

    def settle(self) -> None:
        # Last, because writing a child changes a directory's mtime and would inherit its default ACL.
        while self._directories:
            _set_metadata(self._directories.pop())

    def _write_content(self, path: bytes) -> None:
        with open(path, "xb") as file:
            while (message := self._line.receive())[0] != wire.END:
                if message[0] == wire.ZEROS:
                    file.seek(int(message[1]), os.SEEK_CUR)
                else:
                    file.write(message[1])
            file.truncate()


def serve() -> None:
    if os.getpid() != 1:
        raise SystemExit("the agent ends every process that it can see, so it must be its container's first")
    os.umask(0o022)
    # Without a handler, no signal from inside the container reaches its first process.
    _signal.signal(_signal.SIGINT, _signal.SIG_DFL)
    # A change of identity closes /proc/1 to the command, which could otherwise write into the line.
    os.setegid(1)
    os.setegid(0)
    os.setgroups([])
    line = Line()
    try:
        _obey(line)
    except OSError as error:
        where = os.fsencode(error.filename)[:500] + b": " if isinstance(error.filename, str | bytes) else b""
        line.send(wire.FAILED, where + os.fsencode(error.strerror or str(error)))
    while True:  # The builder may be in the middle of sending.
        line.receive()


def _obey(line: Line) -> None:
    writer = AgentWriter(line)
    watches: dict[bytes, Watch] = {}
    while True:
        tag, payload = line.receive()
        if tag == wire.PUT:
            writer.put(wire.WireEntry.decode(payload))
        elif tag == wire.REMOVE:
            _remove(payload)
        elif tag == wire.SETTLE:
            writer.settle()
            line.send(wire.END)
        elif tag == wire.WATCH:
            watches[payload] = Watch(payload)
            line.send(wire.END)
        elif tag == wire.REPORT:
            watches[payload].report(line)
            line.send(wire.END)
        elif tag == wire.READ:
            with open(payload, "rb") as file:
                line.send(wire.DATA, file.read(wire.BLOCK_SIZE))
        elif tag == wire.RUN:
            RunningCommand(line, payload).run()


def _remove(path: bytes) -> None:
    if _is_directory(path):
        for name in os.listdir(path):
            _remove(path + b"/" + name)
        os.rmdir(path)
    elif os.path.lexists(path):
        os.unlink(path)


def _is_directory(path: bytes) -> bool:
    return os.path.isdir(path) and not os.path.islink(path)


def _set_metadata(node: wire.WireEntry) -> None:
    try:
        # chown clears setuid bits and capabilities, so it goes first.
        os.chown(node.path, node.uid, node.gid, follow_symlinks=False)
    except OSError as error:
        raise OSError(error.errno, f"cannot give it the owner {node.uid}:{node.gid}", node.path) from error
    for name in xattrs_of(node.path).keys() | node.xattrs.keys():
        try:
            if name in node.xattrs:
                os.setxattr(node.path, name, node.xattrs[name], follow_symlinks=False)
            else:
                os.removexattr(node.path, name, follow_symlinks=False)
        except OSError as error:
            # One that is not allowed here stays in the tree for as long as no step changes the file.
            if error.errno not in (errno.EPERM, errno.ENOTSUP):
                raise
    if not stat.S_ISLNK(node.mode):
        os.chmod(node.path, stat.S_IMODE(node.mode))
    os.utime(node.path, (node.mtime, node.mtime), follow_symlinks=False)
