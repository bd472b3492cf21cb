import os
import random
import socket

import pytest

from imaginator.errors import TreeError
from imaginator.filesystem.reading import entry_of, hash_chunks, read_chunks, read_unchanged, read_xattrs
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import CHUNK_SIZE, file_digest


@pytest.mark.parametrize("size", [0, 1, CHUNK_SIZE, 2 * CHUNK_SIZE + 1])
def test_a_file_is_read_and_hashed_in_bounded_chunks(tmp_path, size):
    (tmp_path / "f").write_bytes(content := random.Random(size).randbytes(size))
    chunks = list(read_chunks(tmp_path / "f"))
    assert b"".join(chunks) == content
    assert all(0 < len(chunk) <= CHUNK_SIZE for chunk in chunks)
    assert hash_chunks(iter(chunks)) == (file_digest(content), size)


def test_a_link_is_not_followed_and_a_fifo_does_not_hang(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    (tmp_path / "link").symlink_to("fifo")
    assert list(read_chunks(tmp_path / "fifo")) == []
    with pytest.raises(OSError, match="symbolic links"):
        list(read_chunks(tmp_path / "link"))


def test_a_file_that_changed_since_it_was_hashed_is_named(tmp_path):
    (tmp_path / "f").write_bytes(b"now")
    assert list(read_unchanged(bytes(tmp_path / "f"), file_digest(b"now"))) == [b"now"]
    with pytest.raises(TreeError, match="/f changed during the build"):
        list(read_unchanged(bytes(tmp_path / "f"), file_digest(b"earlier")))


def test_xattrs_are_bytes_and_a_links_are_its_own(tmp_path):
    (tmp_path / "f").touch()
    (tmp_path / "link").symlink_to("f")
    os.setxattr(tmp_path / "f", b"user.\xff", b"\0\xff")
    assert read_xattrs(bytes(tmp_path / "f"))[b"user.\xff"] == b"\0\xff"
    assert b"user.\xff" not in read_xattrs(bytes(tmp_path / "link"))


@pytest.mark.parametrize(("nanoseconds", "seconds"), [(5_999_999_999, 5), (-1, -1)])
def test_an_entry_has_whole_seconds_and_every_mode_bit(tmp_path, nanoseconds, seconds):
    (path := tmp_path / "f").touch()
    path.chmod(0o5751)
    os.utime(path, ns=(0, nanoseconds))
    assert entry_of(bytes(path), path.lstat()) == Entry(
        Kind.FILE, 0o5751, os.geteuid(), os.getegid(), seconds
    )


def test_links_devices_and_sockets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.symlink(b"../\xff", b"link")
    with socket.socket(socket.AF_UNIX) as unix:
        unix.bind("socket")
    link, null, bound = (entry_of(path, os.lstat(path)) for path in (b"link", b"/dev/null", b"socket"))
    assert (link.kind, link.target) == (Kind.SYMLINK, b"../\xff")
    assert (null.kind, null.device, bound) == (Kind.CHARACTER_DEVICE, (1, 3), None)
