"""Reads disks back with sfdisk, debugfs and mtools."""

import json
import os
import re
import struct
import subprocess

from imaginator.filesystem.reading import hash_chunks, read_chunks
from imaginator.image import paths
from imaginator.image.entry import Entry, Kind

ENVIRONMENT = {"PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin", "LC_ALL": "C"}


def output_of(*command, **options):
    done = subprocess.run(command, capture_output=True, env=ENVIRONMENT, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def number(pattern, text, base=10):
    return int(re.search(pattern, text)[1], base)


class Disk:
    def __init__(self, path):
        self.path = path
        self.table = json.loads(output_of("sfdisk", "--json", path))["partitiontable"]
        named = {partition["name"]: partition for partition in self.table["partitions"]}
        self.boot, self.root = named.get("ESP"), named["root"]
        self.root_device = f"{path}?offset={self.root['start'] * 512}"

    def boot_file(self, name):
        return output_of("mcopy", "-i", f"{self.path}@@{self.boot['start'] * 512}", f"::/{name}", "-")

    def debugfs(self, request):
        return output_of("debugfs", "-R", request, self.root_device)

    def answers(self, requests):
        script = b"".join(request + b"\n" for request in requests)
        output = output_of("debugfs", "-f", "-", self.root_device, input=script, cwd=self.path.parent)
        return re.split(rb"(?m)^debugfs: (?:ls -p|stat|dump) <[0-9]+>.*\n", output)[1:]

    def inodes(self):
        """Each path's inode, in walk order."""
        found, level = {paths.ROOT: 2}, [paths.ROOT]
        while level:
            parents, level = level, []
            answers = self.answers(b"ls -p <%d>" % found[parent] for parent in parents)
            for parent, answer in zip(parents, answers, strict=True):
                for inode, mode, name in re.findall(rb"/(\d+)/(\d+)/-?\d+/-?\d+/([^/]*)/\d*/\n", answer):
                    if int(inode) and name not in (b".", b".."):
                        found[paths.join(parent, name)] = int(inode)
                        level += [paths.join(parent, name)] * mode.startswith(b"04")
        return dict(sorted(found.items(), key=lambda item: paths.names_in(item[0])))

    def listing(self):
        """As `tests.trees.listing` gives it."""
        inodes, entries, first_names = self.inodes(), {}, {}
        answers = self.answers(b"stat <%d>" % inode for inode in inodes.values())
        for (path, inode), status in zip(inodes.items(), answers, strict=True):
            entry = self._entry(inode, status)
            if not entry.is_directory and number(rb"Links: (\d+)", status) > 1:
                entry = entry._replace(link_group=first_names.setdefault(inode, path))
            entries[path] = entry
        files = {path: b"dumped-%d" % inodes[path] for path, entry in entries.items() if entry.is_file}
        self.answers(b"dump <%d> %s" % (inodes[path], name) for path, name in files.items())
        for path, name in files.items():
            digest, size = hash_chunks(read_chunks(self.path.parent / name.decode()))
            entries[path] = entries[path]._replace(digest=digest, size=size)
        return entries

    def _entry(self, inode, status):
        low, extra = (int(part, 16) for part in re.search(rb" mtime: 0x(\w+):(\w+)", status).groups())
        kind = KIND_NAMES[re.search(rb"Type: (\w+)", status)[1]]
        entry = Entry(
            kind,
            mode=number(rb"Mode: +(\d+)", status, 8),
            uid=number(rb"User: +(-?\d+)", status) % 2**32,
            gid=number(rb"Group: +(-?\d+)", status) % 2**32,
            mtime=(low + 2**31) % 2**32 - 2**31 + (extra << 32),
            xattrs=self._xattrs(inode, status),
        )
        if kind is Kind.SYMLINK:
            fast = re.search(rb'(?s)Fast link dest: "(.*)"\n', status)
            return entry._replace(target=fast[1] if fast else self.debugfs(f"cat <{inode}>"))
        if device := re.search(rb"Device major/minor number: (\d+):(\d+)", status):
            return entry._replace(device=(int(device[1]), int(device[2])))
        return entry.emptied() if entry.is_directory else entry

    def _xattrs(self, inode, status):
        found, value_file = {}, self.path.parent / "xattr"
        for name in re.findall(rb"(?m)^  (.*?) \(\d+\)(?: = .*)?$", status):
            if re.fullmatch(
                rb"([0-9a-f]{2} )+", name
            ):  # How debugfs shows a name that is mostly unprintable.
                name = bytes.fromhex(name.decode())
            name = name.decode("unicode_escape").encode("latin-1")
            self.debugfs(b'ea_get -f "%s" <%d> "%s"' % (bytes(value_file), inode, name.replace(b'"', b'""')))
            value = value_file.read_bytes()
            value_file.unlink()
            found[name] = as_linux_gives_it(value) if name.startswith(b"system.posix_acl") else value
        return tuple(sorted(found.items()))


KIND_NAMES = {
    b"regular": Kind.FILE,
    b"directory": Kind.DIRECTORY,
    b"symlink": Kind.SYMLINK,
    b"character": Kind.CHARACTER_DEVICE,
    b"block": Kind.BLOCK_DEVICE,
    b"FIFO": Kind.FIFO,
}


def as_linux_gives_it(acl):
    """ext4 keeps no id for the entries that name nobody. debugfs fills in 0, and Linux -1."""
    entries = struct.iter_unpack("<HHi", acl[4:])
    return acl[:4] + b"".join(
        struct.pack("<HHi", t, bits, n if t in (2, 8) else -1) for t, bits, n in entries
    )
