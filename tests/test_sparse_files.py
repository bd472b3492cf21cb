"""A large hole costs no time to speak of, from the build to a patched root."""

import io
import itertools
import random
import subprocess

import pytest
from blake3 import blake3

from imaginator.deadline import Deadline
from imaginator.export import formats
from imaginator.export.request import ExportRequest
from imaginator.image import objects
from imaginator.image.objects import CHUNK_SIZE, ZERO_CHUNK, FileHasher, is_sparse
from tests.chains import image_of
from tests.export.disks import images
from tests.export.disks.readers import Disk
from tests.patch.machines import Machine, let_ctimes_age
from tests.services.dockerd import running_dockerd
from tests.sites import sh
from tests.trees import tree_of, with_streamed_file

HOLE = 100 << 30  # Hashing its zeros would pass the time limits below.
MAKE = sh("echo first > /log", f"truncate -s {HOLE + 5} /log", "echo last >> /log; ln /log /twin")


def digest_of(chunks, expected=None):
    hasher = FileHasher(expected)
    for chunk in chunks:
        hasher.update(chunk)
    return hasher.digest()


def ends_of(path):
    with open(path, "rb") as file:
        start = file.read(7)
        file.seek(-6, io.SEEK_END)
        return start, file.read(), path.stat().st_size, path.stat().st_blocks * 512 < 8 << 20


ENDS = (b"first\n\0", b"\0last\n", HOLE + 10, True)


def test_a_digest_depends_on_all_the_content_and_not_on_how_it_is_cut(monkeypatch):
    monkeypatch.setattr(objects, "LARGE_HOLE", 2 * CHUNK_SIZE)
    chance, contents = random.Random(1), {}
    for _ in range(60):
        pieces = chance.choices([ZERO_CHUNK, b"x" * CHUNK_SIZE], [2, 1], k=chance.randrange(7))
        content = b"".join(pieces) + chance.choice([b"", b"\0", b"x"])
        cuts = sorted(chance.randrange(len(content) + 1) for _ in range(4))
        digest = digest_of(content[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True))
        plain = blake3(content).digest()
        assert digest == digest_of([content]) == digest_of([content], digest)
        assert is_sparse(digest) == (pieces.count(ZERO_CHUNK) > 2) == (digest != plain)
        assert digest_of([content], plain) == plain
        assert contents.setdefault(digest, plain) == plain


def test_the_digest_is_the_one_that_the_format_describes():
    hole = CHUNK_SIZE.to_bytes(8, "little") + (1025 * CHUNK_SIZE).to_bytes(8, "little")
    data = b"a" * CHUNK_SIZE
    rest = blake3(blake3(data + b"b").digest() + hole, derive_key_context="sparse file 1 of imaginator")
    assert digest_of([data, *[ZERO_CHUNK] * 1025, b"b"]) == b"\0sparse\0" + rest.digest(24)


@pytest.mark.extended
def test_a_hole_passes_through_build_store_exports_import_and_patch(site):
    site.stream("app", {"scripts/a": MAKE, "filter": ""}, BuildTimeout="30s")
    site.build("app")
    site.cli("verify")
    site.cli("export", "app", "-o", site.path / "app.tar")
    (site.path / "unpacked").mkdir()
    subprocess.run(["tar", "-C", site.path / "unpacked", "-xf", site.path / "app.tar"], check=True)
    assert ends_of(site.path / "unpacked/twin") == ENDS
    site.cli("import", "imported", site.path / "app.tar")
    assert site.image("imported").entry("/log") == site.image("app").entry("/log")
    site.cli("export", "bootstrap/tiny", "--format", "dir", "-o", site.path / "root")
    site.cli("patch", "app", "--root", site.path / "root")
    assert ends_of(site.path / "root/log") == ENDS
    site.cli("patch", "app", "--root", site.path / "root", "--check")
    assert "cannot hold /log" in site.cli("export", "app", "-o", site.path / "app.oci.tar", status=1).stderr


def test_an_image_from_before_sparse_digests_keeps_its_own(site, monkeypatch):
    site.stream("old", {"scripts/a": sh("truncate -s 5M /log; echo last >> /log"), "filter": ""})
    site.build("old")
    plain = site.image("old").entry("/log").digest
    monkeypatch.setattr(objects, "LARGE_HOLE", CHUNK_SIZE)
    monkeypatch.setenv("IMAGINATOR_SNAPSHOTS", "copy")
    image = site.built({"scripts/a": sh("cp /log /new")}, source="old")
    assert (image.entry("/log").digest, is_sparse(image.entry("/new").digest)) == (plain, True)
    assert image.text("/log") == image.text("/new") == "\0" * (5 << 20) + "last\n"


def test_a_root_matches_an_image_with_either_kind_of_digest(tmp_path, monkeypatch):
    machine, chunks = Machine(tmp_path), [ZERO_CHUNK] * 3 + [b"end"]
    old = machine.install({"/log": b"".join(chunks)})
    monkeypatch.setattr(objects, "LARGE_HOLE", CHUNK_SIZE)
    new = machine.image(with_streamed_file(tree_of({}), b"/log", lambda: iter(chunks)))
    let_ctimes_age()
    for image in (old, new, old):
        assert "content" not in machine.drift(image).get("/log", ())
    with open(machine.root / "log", "r+b") as file:
        file.write(b"x")
    assert all("content" in machine.drift(image)["/log"] for image in (old, new))


def test_a_container_image_names_the_file_whose_hole_it_holds(monkeypatch):
    for module in ("image.objects", "export.request"):
        monkeypatch.setattr(f"imaginator.{module}.LARGE_HOLE", CHUNK_SIZE)
    tree = with_streamed_file(tree_of({"/var/x": b""}), b"/var/log", lambda: iter([ZERO_CHUNK] * 3))
    [warning] = formats.write(ExportRequest(image_of(tree), io.BytesIO(), Deadline()), "oci-archive")
    assert warning.startswith("/var/log of ")


@pytest.mark.extended
def test_a_hole_passes_into_and_out_of_a_container(site, monkeypatch):
    site.stream("app", {"scripts/a": MAKE, "scripts/b": sh("cp /etc/group /x; chmod 600 /twin")})
    site.build("app", runtime="native", source_date_epoch=1000)
    native = site.image("app").entry("/log")
    with running_dockerd() as daemon:
        monkeypatch.setenv("DOCKER_HOST", daemon.url)
        site.build("app", runtime="docker", source_date_epoch=1000, use_cache=False)
    assert site.image("app").entry("/log") == native


@pytest.mark.extended
def test_a_hole_stays_one_on_a_disk(tmp_path):
    def content():
        yield b"first"
        yield ZERO_CHUNK[5:]
        yield from itertools.repeat(ZERO_CHUNK, HOLE // CHUNK_SIZE - 1)
        yield b"last"

    disk = images.export(with_streamed_file(images.bootable(), b"/log", content), tmp_path / "disk.raw")
    assert f"Size: {HOLE + 4}".encode() in Disk(disk).debugfs("stat /log")
    assert disk.stat().st_size < 4 << 30
