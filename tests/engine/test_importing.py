"""Importing tarballs, directories and container images."""

import json
import random
import subprocess

import pytest

from imaginator.deadline import Deadline
from imaginator.engine.importing import Import, import_image
from imaginator.engine.progress.events import Status
from imaginator.errors import ImaginatorError, UsageError
from imaginator.manifest.bootstrap.image_references import local_image
from imaginator.store.maintenance.repair import repair
from tests import tiny_root
from tests.container_images import Layout, sha256, tar_of
from tests.sites import TINY, sh
from tests.store.stores import assert_sound, damage

CONTENT = random.Random(1).randbytes(50_000)
ARCHIVE = tar_of({"etc/a": CONTENT})
COMPRESSORS = ["cat", "gzip", "bzip2", "xz", "zstd", "lz4"]


def take(site, path, stream="vendor", **wishes):
    wish = Import(stream, local_image(str(path), site.path), **wishes)
    return import_image(wish, site.load(), site.store, site.cache, Deadline())


def refusal(site, path, **wishes):
    before = list(site.store.images())
    with pytest.raises(ImaginatorError) as caught:
        take(site, path, **wishes)
    assert list(site.store.images()) == before
    return str(caught.value)


def compressed(program, content):
    return subprocess.run([program], input=content, capture_output=True, check=True).stdout


def test_every_compression_gives_the_same_image_also_in_several_frames(site):
    for program in COMPRESSORS:
        (site.path / "root").write_bytes(
            compressed(program, ARCHIVE[:999]) + compressed(program, ARCHIVE[999:])
        )
        assert take(site, "root").is_new == (program == "cat")
    image = site.image("vendor")
    assert b"".join(image.tree.stream(image.entry("/etc/a"))) == CONTENT
    assert (image.record.extra, image.record.source_image) == ({"PackagerType": "none"}, None)


@pytest.mark.parametrize("program", COMPRESSORS)
def test_a_damaged_tarball_stores_nothing(site, program):
    whole = compressed(program, ARCHIVE)
    flipped = whole[:25_000] + bytes([whole[25_000] ^ 1]) + whole[25_001:]
    for content in (whole[:30_000], whole[:7], b"", b"text" * 500, *([flipped] if program != "cat" else [])):
        (site.path / "root").write_bytes(content)
        assert "the archive is " in refusal(site, "root")


@pytest.mark.parametrize("program", COMPRESSORS[1:])
def test_every_compression_is_read_to_its_end(site, program):
    whole, more = compressed(program, ARCHIVE), compressed(program, bytes(1024))
    for content in (*(whole[:-cut] for cut in (1, 4, 5)), whole + more[:-1], whole + b"?" + more[1:]):
        (site.path / "root").write_bytes(content)
        assert "the archive is damaged" in refusal(site, "root")


@pytest.mark.parametrize("program", COMPRESSORS[1:])
def test_a_frame_may_hold_far_more_than_one_read(site, program):
    (site.path / "root").write_bytes(compressed(program, tar_of({"zeros": bytes(3_000_000)})))
    assert take(site, "root").image.root.size == 3_000_000


def test_zstd_frames_to_skip_are_skipped(site):
    skipped = b"\x50\x2a\x4d\x18\4\0\0\0note"
    (site.path / "root").write_bytes(skipped + compressed("zstd", ARCHIVE) + skipped)
    assert take(site, "root").image.root.size == len(CONTENT)


def test_importing_again_mends_the_image(site):
    (site.path / "root").write_bytes(ARCHIVE)
    take(site, "root")
    damage(site.store.path, CONTENT)
    assert repair(site.store).damaged_images
    assert not take(site, "root").is_new
    assert_sound(site.store)


def test_a_directory_is_a_parent_like_any_other(site):
    tiny_root.fill(site.path / "root")
    command = ("import", "vendor", site.path / "root", "--packager", "toy", "--tag", "Release=a=b")
    name = site.cli(*command).stdout
    assert site.cli(*command).stdout == name
    assert site.image("vendor").record.tags == {"Release": "a=b"}
    assert site.image("vendor").entry("/usr/bin/generic-packager") is None
    assert f"from {site.path}/root" in site.cli("log", "vendor").stdout
    image = site.built({"package-list": "tool\n", "scripts/a": sh("touch /made")}, source="vendor")
    assert (image.record.source_image, image.record.versions["tool"]) == (name.strip(), "1.0")
    (site.path / "root/new").touch()
    assert take(site, "root", packager="toy").is_new
    assert site.build("app").statuses["app"] is Status.BUILT


def test_mounts_are_left_out(site):
    for folder in ("root/bound here", "root/memory", "elsewhere"):
        (site.path / folder).mkdir(parents=True)
    (site.path / "elsewhere/file").touch()
    script = (
        'mount --bind elsewhere "root/bound here"; mount -t tmpfs none root/memory; : > root/memory/a; "$@"'
    )
    command = ["unshare", "--mount", "sh", "-ec", script, "-", *site.command("import", "vendor", "root")]
    subprocess.run(command, cwd=site.path, check=True)
    assert [path for path, _ in site.image("vendor").tree.walk()] == [b"/", b"/bound here", b"/memory"]


def test_packages_and_architecture_are_read_from_the_tree(site):
    stanza = "Package: {}\nStatus: {}\nArchitecture: {}\nVersion: 1:2\nInstalled-Size: 3\n"
    packages = [("dpkg", "install ok installed", "arm64"), ("gone", "deinstall ok config-files", "all")]
    status = "\n".join(stanza.format(*p) for p in [*packages, ("libc6", "hold ok installed", "armhf")])
    shell = b"\x7fELF\2\1\1" + bytes(9) + b"\2\0\xb7\0"
    (site.path / "root").write_bytes(tar_of({"var/lib/dpkg/status": status.encode(), "bin/sh": shell}))
    image = take(site, "root").image
    assert image.packages == (("dpkg", "1:2", 3072), ("libc6:armhf", "1:2", 3072))
    assert (image.arch, image.extra) == ("arm64", {"PackagerType": "deb"})
    for database, complaint in (("Packages", "cannot be listed"), ("rpmdb.sqlite", "cannot be read")):
        (site.path / "root").write_bytes(tar_of({f"var/lib/rpm/{database}": b"something else" * 50}))
        image, _, [warning] = take(site, "root")
        assert image.extra == {"PackagerType": "rpm"}
        assert complaint in warning.message


@pytest.mark.parametrize(
    ("wishes", "complaint"),
    [
        ({"stream": TINY}, "the project defines bootstrap/tiny"),
        ({"stream": "../a"}, "cannot name a stream"),
        ({"packager": "dbe"}, 'did you mean "deb"'),
        ({}, "does not exist"),
    ],
)
def test_a_wrong_request_is_refused(site, wishes, complaint):
    with pytest.raises(UsageError, match=complaint):
        take(site, "absent", **wishes)


def test_layers_are_applied_in_order_from_a_layout_or_an_archive(site):
    layout = Layout(site.path / "layout")
    layers = (
        tar_of({"a": b"1", "b": b"1", "d/old": b""}),
        tar_of({"a": b"2", ".wh.b": b"", "d/.wh..wh..opq": b""}),
    )
    layout.name("v:1", layout.image(layers[0], compressed("zstd", layers[1]), arch="arm64"))
    assert take(site, "layout").image.arch == "arm64"
    image = site.image("vendor")
    assert (image.names("/"), image.names("/d"), image.text("/a")) == (["a", "d"], [], "2")
    subprocess.run(["tar", "-C", layout.path, "-czf", site.path / "oci.tgz", "."], check=True)
    assert not take(site, "oci.tgz:v:1").is_new

    root = {"diff_ids": [f"sha256:{sha256(layer)}" for layer in layers]}
    config = json.dumps({"os": "linux", "architecture": "arm64", "rootfs": root}).encode()
    manifest = [
        {"Config": f"{sha256(config)}.json", "RepoTags": None, "Layers": ["0/layer.tar", "1/layer.tar"]}
    ]
    saved = {"manifest.json": json.dumps(manifest).encode(), manifest[0]["Config"]: config}
    (site.path / "docker.tar").write_bytes(
        tar_of(saved | {"0/layer.tar": layers[0], "1/layer.tar": layers[1]})
    )
    assert not take(site, "docker.tar").is_new
    (site.path / "docker.tar").write_bytes(tar_of(saved | {"0/layer.tar": layers[0], "1/layer.tar": ARCHIVE}))
    assert "does not match its digest" in refusal(site, "docker.tar")


def test_the_image_must_be_the_one_that_is_meant(site):
    layout = Layout(site.path / "layout")
    layout.name("one", layout.image(ARCHIVE))
    layout.name("two", layout.image(tar_of({"b": b""})))
    assert "several images: one, two" in refusal(site, "layout")
    assert "it has one, two" in refusal(site, "layout:three")
    assert "not linux/s390x" in refusal(site, "layout:one", arch="s390x")
    take(site, "layout:two")
    assert site.image("vendor").names("/") == ["b"]


def test_every_part_of_a_layout_is_checked(site):
    layout = Layout(site.path / "layout")
    layout.name("latest", layout.index(layout.image(ARCHIVE)))
    blobs = list(layout.blobs.iterdir())
    assert len(blobs) == 4
    for blob in blobs:
        content = blob.read_bytes()
        blob.write_bytes(content + b" ")
        assert f"{blob.name} does not match its digest" in refusal(site, "layout")
        blob.write_bytes(content)
    for index in ("{", "[]", '{"manifests": []}', '{"manifests": [{"digest": "sha256:../../oci-layout"}]}'):
        (layout.path / "index.json").write_text(index)
        assert "description is malformed" in refusal(site, "layout")
