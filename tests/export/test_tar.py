"""Archives are read by GNU tar, the compressors' own tools and Python's tarfile."""

import io
import os
import subprocess
import tarfile
import time
from pathlib import Path

import pytest
from blake3 import blake3

from imaginator import api
from imaginator.deadline import Deadline
from imaginator.errors import ExportError, StoreError
from imaginator.export import formats
from imaginator.export.request import ExportedImage, ExportRequest
from imaginator.export.tar import member_header, write_tar
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry, Kind
from imaginator.store.store import Store
from tests.export.everything import DELETED, everything
from tests.store.children import needs_root
from tests.trees import (
    ACL,
    counted,
    directory,
    draft_of,
    file,
    listing,
    random_tree,
    read_tree,
    sample_tree,
    tree_of,
)

ALL_XATTRS = ["--xattrs", "--xattrs-include=*"]


def archive_of(tree, format="tar"):
    formats.write(
        ExportRequest(ExportedImage(draft_of(tree), tree), stream := io.BytesIO(), Deadline()), format
    )
    return stream.getvalue()


def members_of(archive):
    with tarfile.open(fileobj=io.BytesIO(archive), encoding="utf-8") as opened:
        return opened.getmembers()


def unpacked(archive, folder, options):
    folder.mkdir()
    command = ["tar", "-xpC", folder, "--numeric-owner", "--warning=no-timestamp", *options]
    done = subprocess.run(command, input=archive, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    return read_tree(folder)


@needs_root
@pytest.mark.parametrize("options", [ALL_XATTRS, [*ALL_XATTRS, "--acls"]], ids=["xattrs", "acls"])
@pytest.mark.parametrize("locale", ["C", "C.UTF-8"])
def test_gnu_tar_restores_everything(tmp_path, monkeypatch, options, locale):
    monkeypatch.setenv("LC_ALL", locale)
    editor = TreeEditor(sample_tree())
    editor.amend(b"/", directory(0o751, uid=3, xattrs=((b"user.root", b"too"),)))
    tree = editor.finish()
    assert listing(unpacked(archive_of(tree), tmp_path / "root", options)) == listing(tree)


@needs_root
@pytest.mark.parametrize(
    ("ending", "reader"),
    [
        ("tar", "cat"),
        ("tar.lz4", "lz4 -d"),
        ("tar.zst", "zstd -d"),
        ("tar.xz", "xz -d"),
        ("tar.gz", "gzip -d"),
    ],
)
def test_one_of_everything_reads_back_from_each_form(tmp_path, ending, reader):
    image, path = everything(), tmp_path / f"image.{ending}"
    formats.write(ExportRequest(image, path, Deadline()), None)
    archive = subprocess.check_output(reader.split(), input=path.read_bytes())
    found = listing(unpacked(archive, tmp_path / "root", ALL_XATTRS))
    assert found == listing(image.tree)
    assert all(image.sources[0].tree.get(gone) and gone not in found for gone in DELETED)


@pytest.mark.parametrize("size", [1000, 3_000_000], ids=["small", "large"])
def test_a_damaged_object_fails_the_export(tmp_path, size):
    tree = tree_of({"/noise": (noise := os.urandom(size))})
    (tmp_path / "log").touch()
    with Store(tmp_path / "store") as store:
        record = store.commit(draft_of(tree), tree, tmp_path / "log", Deadline())
        [pack] = [Path(store.layout.pack(name)) for name in store.layout.pack_names()]
        pack.chmod(0o644)
        pack.write_bytes(pack.read_bytes().replace(noise[500:532], bytes(32)))
        with pytest.raises(StoreError, match="does not match its hash"):
            api.export(store, record.name, tmp_path / "image.tar.lz4")


def test_the_store_is_read_only_a_little_ahead_of_a_slow_reader():
    tree, objects = counted(tree_of({f"/{number:04}": bytes(100_000) for number in range(1000)}))
    ahead, written = [], 0

    def write(data):
        nonlocal written
        written += len(data)
        ahead.append(len(objects.files) * 100_000 - written)
        time.sleep(0.001)

    write_tar(tree, write, Deadline())
    assert len(objects.files) == 1000
    assert max(ahead) < 20 << 20


@needs_root
def test_acls_are_restored_from_their_text_form_alone(tmp_path):
    acls = ((b"system.posix_acl_access", ACL), (b"system.posix_acl_default", ACL))
    tree = tree_of({"/shared": directory(0o750, xattrs=acls)})
    assert unpacked(archive_of(tree), tmp_path / "root", ["--acls"]).get(b"/shared").xattrs == acls


@needs_root
@pytest.mark.parametrize("seed", range(15))
def test_gnu_tar_restores_random_trees(tmp_path, seed):
    tree = random_tree(seed, 80)
    assert listing(unpacked(archive_of(tree), tmp_path / "root", ALL_XATTRS)) == listing(tree)


def test_members_are_sorted_numeric_and_follow_their_link_targets():
    tree = sample_tree()
    members = members_of(archive := archive_of(tree))
    names = [os.fsencode(member.name) for member in members]
    assert names == [(b"." + path).rstrip(b"/") for path, _ in tree.walk()]
    assert {member.uname + member.gname for member in members} == {""}
    links = {member.name: member.linkname for member in members if member.islnk()}
    assert (len(links), links["./usr/bin/su"], links["./usr/bin/sudo"]) == (4, "./etc/su", "./etc/su")
    assert all(names.index(os.fsencode(old)) < names.index(os.fsencode(new)) for new, old in links.items())
    assert not any(member.issparse() for member in members)
    assert len(archive) % 10240 == 0
    assert archive.endswith(bytes(1024))


def test_every_length_of_name_and_xattr_is_framed_rightly():
    for length in [*range(1, 130), *range(960, 1000)]:
        name, entry = b"/" + b"\xff" * length, file(xattrs=((b"user.x", b"v" * length),))
        [member] = members_of(member_header(name, entry, linked_to=name + b"2") + bytes(1024))
        assert (os.fsencode(member.name), os.fsencode(member.linkname)) == (b"." + name, b"." + name + b"2")
        assert member.pax_headers["SCHILY.xattr.user.x"] == "v" * length


@pytest.mark.parametrize("size", [8**11 - 1, 8**11, 2**50])
def test_the_size_of_a_huge_file_is_kept(size):
    with tarfile.open(fileobj=io.BytesIO(member_header(b"/huge", file()._replace(size=size)))) as opened:
        assert opened.next().size == size


def test_an_acl_that_makes_no_sense_is_kept_as_an_xattr_alone():
    for value in (b"", ACL[:-1], b"\2\0\0\0" + b"\x77" * 8):
        [member] = members_of(member_header(b"/f", file(xattrs=((b"system.posix_acl_access", value),))))
        assert list(member.pax_headers) == ["SCHILY.xattr.system.posix_acl_access"]


def test_what_tar_cannot_hold_is_named():
    with pytest.raises(ExportError, match="device numbers of /dev/odd"):
        archive_of(tree_of({"/dev/odd": Entry(Kind.BLOCK_DEVICE, 0o600, device=(1, 2**21))}))


@pytest.mark.parametrize("size", [4, 6, 1 << 20])
def test_a_wrong_size_never_shifts_the_archive(size):
    tree = tree_of({"/motd": b"hello"})
    with pytest.raises(ExportError, match="/motd does not have the size"):
        archive_of(tree_of({"/motd": tree.get(b"/motd")._replace(size=size)}, tree))


def test_the_bytes_of_an_archive_never_change():
    assert blake3(archive_of(sample_tree())).hexdigest(16) == "356a0337d2b5b5c094412c817ab56cb4"


@pytest.mark.parametrize("format", ["tar", "tar.lz4"])
def test_the_bytes_depend_on_the_tree_alone(tmp_path, format):
    tree = sample_tree()
    (tmp_path / "log").touch()
    with Store(tmp_path / "store") as store:
        record = store.commit(draft_of(tree), tree, tmp_path / "log", Deadline())
        api.export(store, record.name, tmp_path / f"image.{format}")
    assert (tmp_path / f"image.{format}").read_bytes() == archive_of(tree, format)
