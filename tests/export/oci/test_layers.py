import hashlib
import io
import os
import random
import tarfile
import tracemalloc
import zlib

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import CancelledError, ExportError
from imaginator.export import formats
from imaginator.export.oci.layers import changeset, layers_of, write_layer
from imaginator.export.request import ExportRequest
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import CHUNK_SIZE
from tests.chains import as_go_reads, chain_of, unpacked_by_umoci, without
from tests.trees import (
    counted,
    directory,
    file,
    listing,
    random_tree,
    sample_tree,
    symlink,
    tree_of,
    with_hard_links,
    with_streamed_file,
)


def exported(image, path, form="oci"):
    formats.write(ExportRequest(image, path, Deadline()), form)
    return path


def members(old, new):
    with tarfile.open(fileobj=io.BytesIO(b"".join(changeset(old, new, "app")))) as archive:
        return [m.name[1:] + (f" => {m.linkname[1:]}" if m.islnk() else "") for m in archive][1:]


def test_umoci_reads_back_one_of_everything(tmp_path):
    binary = file(xattrs=((b"user.100%", b"kept"), (b"user.binary", bytes(range(256)))))
    everything = tree_of({"/srv/xattrs": (b"xattrs", binary)}, sample_tree())
    deleted = {"/etc/gone": b"1", "/gone/with/all": b"2", b"/names/" + b"\xfd" * 250: b"3"}
    parent = tree_of({**deleted, "/etc/hostname": b"old\n"}, without(everything, b"/usr", b"/dev", b"/srv"))

    assert listing(unpacked_by_umoci(exported(chain_of(parent, everything), tmp_path / "out"))) == listing(
        everything
    )


@pytest.mark.parametrize("seed", range(12))
def test_umoci_reads_back_any_chain(tmp_path, seed):
    first = random_tree(seed)
    second = random_tree(seed + 100, base=first)
    # An unrelated tree with the same names changes the type of many paths.
    third = random_tree(seed + 200, base=second if seed % 2 else None)

    unpacked = unpacked_by_umoci(exported(chain_of(first, second, third, third), tmp_path / "out"))

    assert listing(unpacked) == as_go_reads(third)


def test_a_layer_holds_only_what_changed_and_reads_nothing_else():
    old = tree_of({"/lib": symlink(b"usr/lib"), "/usr/lib/a": b"a", "/old/x/y": b"", "/same/z": b"z"})
    new, objects = counted(tree_of({"/lib/b": b"b"}, without(old, b"/old")))

    assert members(old, new) == ["/.wh.old", "/usr", "/usr/lib", "/usr/lib/b"]
    assert len(objects.files) == 1


def test_a_directory_that_becomes_a_link_deletes_nothing_through_it(tmp_path):
    old = tree_of({"/lib/a": b"old", "/usr/lib/a": b"kept", "/run": symlink(b"usr/lib")})
    new = tree_of({"/lib": symlink(b"usr/lib"), "/usr/lib/a": b"kept", "/run": directory(), "/run/a": b"own"})

    assert members(old, new) == ["/lib", "/run", "/run/a"]
    assert listing(unpacked_by_umoci(exported(chain_of(old, new), tmp_path / "out"))) == listing(new)


def test_a_new_name_of_a_parents_file_brings_the_others_into_its_layer():
    old = with_hard_links(tree_of({"/a/first": b"x", "/a/other": b"y"}), b"/a/first", b"/b/second")
    old = with_hard_links(old, b"/a/other", b"/b/untouched")

    assert members(old, with_hard_links(old, b"/a/first", b"/c")) == [
        *("/a", "/a/first", "/b", "/b/second => /a/first", "/c => /a/first")
    ]


@pytest.mark.parametrize("form", ["oci", "oci-archive"])
@pytest.mark.parametrize(
    ("path", "entry", "cause"),
    [
        ("/etc/.wh.passwd", file(), "marks a deletion"),
        ("/.wh..wh..opq", directory(), "marks a deletion"),
        ("/dev/none", Entry(Kind.CHARACTER_DEVICE, 0o600), "device 0:0"),
        ("/odd", file(xattrs=((b"user.a=b", b"c"),)), '"user.a=b"'),
    ],
)
def test_what_a_layer_cannot_hold_is_named_and_nothing_is_left(tmp_path, form, path, entry, cause):
    base = tree_of({"/etc/passwd": b"root"})

    with pytest.raises(ExportError, match=f"cannot hold {path} of level-1/.*{cause}"):
        exported(chain_of(base, tree_of({path: entry}, base)), tmp_path / "out", form)

    assert not list(tmp_path.iterdir())


def test_a_layer_has_the_same_bytes_on_one_core_and_its_digests_are_true():
    [layer] = layers_of(chain_of(tree_of({"/text": random.Random(1).randbytes(3 << 19).hex().encode()})))
    on_all, on_one, cores = io.BytesIO(), io.BytesIO(), os.sched_getaffinity(0)
    packed = write_layer(layer, on_all.write, Deadline())
    os.sched_setaffinity(0, [min(cores)])
    try:
        write_layer(layer, on_one.write, Deadline())
    finally:
        os.sched_setaffinity(0, cores)

    data = on_all.getvalue()
    assert data == on_one.getvalue()
    digests = [f"sha256:{hashlib.sha256(each).hexdigest()}" for each in (zlib.decompress(data, 31), data)]
    assert packed == (*digests, len(data))


def test_memory_does_not_grow_with_a_file(tmp_path):
    tree = with_streamed_file(tree_of({}), b"/large", lambda: (bytes(CHUNK_SIZE) for _ in range(96)))
    tracemalloc.start()
    try:
        exported(chain_of(tree), tmp_path / "out", "oci-archive")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()

    assert peak < 48 * CHUNK_SIZE


def test_a_cancelled_export_leaves_nothing(tmp_path):
    image, deadline = chain_of(random_tree(1)), Deadline()
    deadline.cancel()

    with pytest.raises(CancelledError):
        formats.write(ExportRequest(image, tmp_path / "out", deadline), "oci")

    assert not list(tmp_path.iterdir())


def test_a_bad_temporary_folder_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path / "missing"))

    with pytest.raises(ExportError, match=r"(?s)in \S+/missing: No such file.*TMPDIR"):
        exported(chain_of(random_tree(1)), tmp_path / "out", "oci-archive")
