"""The root partition: made by mke2fs, filled by debugfs and checked by e2fsck.

debugfs gives some names a meaning, and not all its commands take a path. So each inode is made under a
scratch name, loses it, and is known by its number from then on. Its real name appears in one command, `ln`.
The numbers need no asking: with none ever freed, they are handed out in order.

debugfs exits with 0 whatever happens. It does echo each line of a script, so any other output is a complaint
about the line before.
"""

import itertools
import os
import re
import stat
from collections import Counter
from collections.abc import Iterable, Mapping

from imaginator.errors import ExportError
from imaginator.export.disks import ext4_size
from imaginator.export.disks.ext4_size import BLOCK, LOST_AND_FOUND, directory_blocks
from imaginator.export.disks.partition import DISK, MIB, Partition
from imaginator.export.disks.tools import Tools
from imaginator.filesystem.reading import FILE_TYPES
from imaginator.filesystem.writing import write_sparse
from imaginator.image import paths
from imaginator.image.entry import Entry, Kind
from imaginator.image.tree import Tree

_SETTINGS_FILE = "mke2fs.conf"
# Without orphan_file and metadata_csum_seed, which the e2fsck or the boot loader of an older image refuses.
_SETTINGS = """\
[defaults]
    base_features = sparse_super,large_file,filetype,resize_inode,dir_index,ext_attr
    default_mntopts = acl,user_xattr
    enable_periodic_fsck = 0
[fs_types]
    ext4 = {
        features = has_journal,extent,huge_file,flex_bg,metadata_csum,64bit,dir_nlink,extra_isize
    }
    default = {
    }
"""
_MADE_BY_MKE2FS = {paths.ROOT: 2, LOST_AND_FOUND: 11}
_FIRST_FREE_INODE = 12
_NODES = {Kind.FIFO: b"p", Kind.CHARACTER_DEVICE: b"c 0 0", Kind.BLOCK_DEVICE: b"b 0 0"}
_SCRIPT = "commands"
_BATCH_COMMANDS, _BATCH_BYTES = 50_000, 128 << 20
# debugfs reads a longer line in pieces, each as a command. Its buffer is BUFSIZ: 1,024 bytes at the least.
_LONGEST_LINE = 1000
_HOST_IS_FULL = b"No space left on device"
_HARMLESS = re.compile(rb"debugfs [0-9].*|Allocated inode: [0-9]+|")


def _quoted(text: bytes) -> bytes:
    return b'"' + text.replace(b'"', b'""') + b'"'


class Debugfs:
    def __init__(self, tools: Tools, device: str, env: Mapping[str, str]) -> None:
        self._tools, self._device, self._env = tools, device, env
        self._pending: list[tuple[bytes, bytes]] = []
        self._staged: list[bytes] = []
        self._staged_bytes = 0

    def stage(self, content: Iterable[bytes], size: int) -> bytes:
        """The name of a file with this content, for the next `send`."""
        name = b"staged-%d" % len(self._staged)
        self._staged.append(os.path.join(os.fsencode(self._tools.folder), name))
        write_sparse(self._staged[-1], self._tools.deadline.checked(content))
        self._staged_bytes += size
        return name

    def send(self, path: bytes, *commands: bytes) -> None:
        """`path` is for messages. Commands between a `cd` and its `cd /` must each fit on a line."""
        for command in commands:
            if len(command) <= _LONGEST_LINE and not re.search(rb"[\r\n]", command):
                self._pending.append((path, command))
            else:
                # No quoting keeps a script from breaking here, but an argument is always one command.
                self._run_pending()
                self._check(self._run("-R", command), [], path)
        if len(self._pending) >= _BATCH_COMMANDS or self._staged_bytes >= _BATCH_BYTES:
            self.flush()

    def flush(self) -> None:
        self._run_pending()
        while self._staged:
            os.unlink(self._staged.pop())
        self._staged_bytes = 0

    def _run_pending(self) -> None:
        pending, self._pending = self._pending, []
        if pending:
            (self._tools.folder / _SCRIPT).write_bytes(b"".join(line + b"\n" for _, line in pending))
            self._check(self._run("-f", _SCRIPT), pending, pending[0][0])

    def _run(self, *arguments: str | bytes) -> bytes:
        return self._tools.run("debugfs", "-w", *arguments, self._device, env=self._env)

    def _check(self, output: bytes, commands: list[tuple[bytes, bytes]], path: bytes) -> None:
        echoed = 0
        for line in output.split(b"\n"):
            if echoed < len(commands) and line == b"debugfs: " + commands[echoed][1]:
                path, echoed = commands[echoed][0], echoed + 1
            elif not _HARMLESS.fullmatch(line):
                raise ExportError(
                    f"cannot put {paths.shown(path)} into ext4: {paths.shown(line).strip()}",
                    hint="free some space on this machine" if _HOST_IS_FULL in line else None,
                )


class TreeCopy:
    def __init__(self, tree: Tree, debugfs: Debugfs) -> None:
        self._tree, self._debugfs = tree, debugfs
        # No tree can hold a name that is made of its own digest.
        self._scratch = tree.digest.hex()[:32].encode()
        self._numbers = itertools.count(_FIRST_FREE_INODE)
        self._directories: dict[int, int] = {}
        """By depth: the inodes of the directories on the way to the current path."""
        self._groups: dict[bytes, int] = {}
        self._links: Counter[int] = Counter()

    def add(self, path: bytes, entry: Entry) -> None:
        """Paths come in walk order."""
        depth = len(paths.names_in(path))
        if entry.link_group in self._groups:
            inode = self._groups[entry.link_group]
            self._links[inode] += 1
            self._link(path, inode, self._directories[depth - 1])
            self._debugfs.send(path, b"sif <%d> links_count %d" % (inode, 1 + self._links[inode]))
            return
        if path in _MADE_BY_MKE2FS:
            inode = _MADE_BY_MKE2FS[path]
        else:
            inode, parent = next(self._numbers), self._directories[depth - 1]
            self._make(path, entry, parent)
            self._link(path, inode, parent)
        self._describe(path, entry, inode)
        if entry.link_group:
            self._groups[entry.link_group] = inode
        if entry.is_directory:
            self._directories[depth] = inode
            self._make_room(path, entry, inode)

    def _make(self, path: bytes, entry: Entry, parent: int) -> None:
        forget = b"unlink " + self._scratch
        if entry.is_directory:
            # In its real parent, for the sake of `..` and the parent's link count.
            self._debugfs.send(path, b"cd <%d>" % parent, b"mkdir " + self._scratch, forget, b"cd /")
        elif entry.is_file:
            staged = self._debugfs.stage(self._tree.stream(entry), entry.size)
            self._debugfs.send(path, b"write %s %s" % (staged, self._scratch), forget)
        elif entry.is_symlink:
            self._debugfs.send(path, b"symlink %s %s" % (self._scratch, _quoted(entry.target)), forget)
        else:
            self._debugfs.send(path, b"mknod %s %s" % (self._scratch, _NODES[entry.kind]), forget)

    def _link(self, path: bytes, inode: int, parent: int) -> None:
        # `ln` first tries this as a path, and only then reads the brackets as an inode. The zeros make it
        # too long for a name, so no directory called `<12>` can catch the link.
        destination = b"<0x%0256x>/%s" % (parent, paths.split(path)[1])
        self._debugfs.send(path, b"ln <%d> %s" % (inode, _quoted(destination)))

    def _make_room(self, path: bytes, entry: Entry, inode: int) -> None:
        """`ln` does not enlarge a directory."""
        names = [*self._tree.children(entry), self._scratch, LOST_AND_FOUND]
        self._debugfs.send(path, *[b"expand_dir <%d>" % inode] * (directory_blocks(names) - 1))

    def _describe(self, path: bytes, entry: Entry, inode: int) -> None:
        fields = {
            b"mode": FILE_TYPES[entry.kind] | stat.S_IMODE(entry.mode),
            # The seconds are a signed 32-bit number, to which the extra field adds multiples of 2**32.
            b"mtime_lo": entry.mtime & 0xFFFFFFFF,
        }
        zero_unless_set = {
            b"uid": entry.uid,
            b"gid": entry.gid,
            b"mtime_extra": (entry.mtime + (1 << 31)) >> 32,
        }
        fields |= {name: value for name, value in (zero_unless_set | _device_fields(entry)).items() if value}
        self._debugfs.send(path, *(b"sif <%d> %s %#x" % (inode, *field) for field in fields.items()))
        for name, value in entry.xattrs:
            staged = self._debugfs.stage([value], len(value))
            self._debugfs.send(path, b"ea_set -f %s <%d> %s" % (staged, inode, _quoted(name)))


def write(tools: Tools, partition: Partition, tree: Tree, usage: ext4_size.Usage) -> None:
    """The partition must be all zeros."""
    (tools.folder / _SETTINGS_FILE).write_text(_SETTINGS)
    env = {
        "MKE2FS_CONFIG": _SETTINGS_FILE,
        "E2FSCK_CONFIG": os.devnull,
        "E2FSPROGS_FAKE_TIME": str(partition.time),
        "E2FSCK_TIME": str(partition.time),
    }
    uuid, size = partition.file_system_uuid, partition.size
    extended = (
        f"offset={partition.start},hash_seed={uuid},root_owner=0:0,nodiscard,assume_storage_prezeroed=1"
    )
    tools.run(
        *("mke2fs", "-q", "-F", "-t", "ext4", "-T", "default", "-L", "root", "-U", str(uuid), "-E", extended),
        *("-b", str(BLOCK), "-I", str(ext4_size.INODE_SIZE), "-N", str(ext4_size.inode_count(usage, size))),
        *("-m", "1", "-J", f"size={ext4_size.journal_size(size) // MIB}", DISK, str(size // BLOCK)),
        env=env,
    )
    device = f"{DISK}?offset={partition.start}"
    debugfs = Debugfs(tools, device, env)
    copy = TreeCopy(tree, debugfs)
    for path, entry in tools.deadline.checked(tree.walk()):
        copy.add(path, entry)
    debugfs.flush()
    tools.run("e2fsck", "-f", "-n", device, env=env)


def _device_fields(entry: Entry) -> dict[bytes, int]:
    """As Linux encodes them. debugfs's own `mknod` stops at a minor of 65,535."""
    major, minor = entry.device
    if major < 256 and minor < 256:
        return {b"block[0]": major << 8 | minor}
    return {b"block[1]": minor & 0xFF | major << 8 | (minor & ~0xFF) << 12}
