import hashlib
import itertools
import shutil
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import pytest
import yaml

from imaginator.errors import CancelledError, UsageError
from imaginator.publish import layouts
from imaginator.publish.request import PublishError, ReleaseStatus
from imaginator.publish.storage.directory import Folder
from tests.publish.gardenlinux.gardens import AWS, CAFE, DEADBEEF, METAL, image

ROOTFS, MANIFEST = f"{METAL}-18.0-deadbeef-rootfs.tar.xz", f"{METAL}-18.0-deadbeef-manifest"


def test_a_flavour_is_an_artifact_and_a_manifest(garden):
    [release] = garden.publish(image())
    data = (garden.path / ROOTFS).read_bytes()
    sha256 = hashlib.sha256(data).hexdigest()
    assert release.names == (str(garden.path / ROOTFS), str(garden.path / MANIFEST))
    assert (release.status, release.digest) == (ReleaseStatus.PUBLISHED, f"sha256:{sha256}")
    assert yaml.safe_load((garden.path / MANIFEST).read_text()) == {
        "format": 1,
        "platform": "metal",
        "architecture": "amd64",
        "extensions": ["ghost"],
        "modifiers": ["prod"],
        "version": "18.0",
        "commit": DEADBEEF,
        "time": "2020-04-19T12:00:00Z",
        "image": {"name": "metal/2020-04-19:12:00:00", "commit": DEADBEEF},
        "artifacts": [{"name": ROOTFS.removeprefix("amd64/"), "size": len(data), "sha256": sha256}],
    }
    with tarfile.open(garden.path / ROOTFS, "r:xz") as tar:
        [motd] = [member for member in tar if member.name.endswith("etc/motd")]
        assert tar.extractfile(motd).read().startswith(b"metal 2020-04-19")
    assert garden.notices() == [f"18.0-deadbeef is not complete without {AWS}"]


def test_a_commit_that_looks_like_a_number_is_quoted(garden):
    [release] = garden.publish(image(Commit="1234e567"))
    assert "\ncommit: '1234e567'\n" in (garden.path / release.names[1]).read_text()


def test_the_target_may_choose_the_epoch_and_the_artifacts_name(garden):
    garden.options |= {"Epoch": "2020-03-31", "ArtifactName": "rootf.tar.gz"}
    garden.publish(image(day=17))
    assert (garden.path / f"{METAL}-18.0-deadbeef-rootf.tar.gz").read_bytes().startswith(b"\x1f\x8b")


def test_builds_of_one_day_and_a_later_patch_count_up(garden):
    assert garden.complete(day=10) == "10.0-deadbeef"
    assert garden.complete(day=10, build=1) == "10.1-deadbeef"
    assert garden.complete(day=18) == "18.0-deadbeef"
    for platform in ("metal", "aws", "metal"):
        assert garden.release(image(platform, day=25, commit=CAFE), patch_of="10.x") == "10.2-cafe0123"
    assert garden.resolve("10").name == "10.2-cafe0123"
    assert garden.resolve().name == "18.0-deadbeef"


def test_a_patch_does_not_fill_up_the_release_that_it_patches(garden):
    garden.publish(image("metal", day=10))
    assert garden.release(image("aws", day=12), patch_of="10.0") == "10.1-deadbeef"


def test_separate_commands_share_the_newest_version_of_their_day_and_commit(garden):
    assert garden.release(image("metal")) == "18.0-deadbeef"
    assert garden.release(image("metal", build=1)) == "18.1-deadbeef"
    assert garden.release(image("aws", build=2, commit=CAFE)) == "18.2-cafe0123"
    assert garden.release(image("aws", build=3)) == "18.1-deadbeef"
    assert garden.release(image("aws", day=19)) == "19.0-deadbeef"
    assert garden.release(image("metal", day=20), date=date(2020, 4, 20)) == "19.0-deadbeef"


def test_one_command_takes_an_unchanged_flavour_into_the_newest_images_release(garden):
    old, new = image("metal"), image("aws", day=20, commit=CAFE)
    assert garden.release(new) == garden.release(old, new) == "20.0-cafe0123"
    manifest = yaml.safe_load((garden.path / f"{METAL}-20.0-cafe0123-manifest").read_text())
    assert (manifest["commit"], manifest["image"]["commit"]) == (CAFE, DEADBEEF)
    assert garden.release(old) == "20.0-cafe0123"


def test_publishing_again_changes_nothing(garden):
    [first] = garden.publish(image())
    garden.complete(build=1)
    before = garden.files()
    assert garden.publish(image()) == [first._replace(status=ReleaseStatus.UNCHANGED, uploaded=0)]
    assert garden.files() == before


@pytest.mark.parametrize("writes", range(5))
def test_an_interrupted_run_shows_no_complete_release_and_the_next_finishes_it(garden, monkeypatch, writes):
    put, count = Folder.put, itertools.count()

    def interrupted(*arguments, **options):
        if next(count) == writes:
            raise CancelledError
        put(*arguments, **options)

    monkeypatch.setattr(Folder, "put", interrupted)
    with pytest.raises(CancelledError):
        garden.complete()
    with pytest.raises(PublishError, match=r"no release|not complete"):
        garden.promote("18.0", "stable")
    before = {name: file for name, file in garden.files().items() if name.startswith("amd64")}
    assert garden.complete() == garden.promote("18.0", "stable").details["release"]
    assert before.items() <= garden.files().items()
    assert len(list((garden.path / "amd64").iterdir())) == 4


def test_a_lost_artifact_comes_back_only_with_the_bytes_that_it_had(garden):
    garden.complete()
    data = (garden.path / ROOTFS).read_bytes()
    (garden.path / ROOTFS).unlink()
    garden.complete()
    assert (garden.path / ROOTFS).read_bytes() == data
    (garden.path / ROOTFS).unlink()
    manifest = garden.path / MANIFEST
    manifest.write_text(manifest.read_text().replace(hashlib.sha256(data).hexdigest(), "f" * 64))
    with pytest.raises(PublishError, match="no longer gives the bytes"):
        garden.complete()


def test_rivals_never_take_one_version_and_flavours_still_meet(garden):
    images = [image("metal", build=build) for build in range(4)] + [image("aws", commit=CAFE)] * 2
    images.append(image("metal", build=9, commit=CAFE))
    start = threading.Barrier(len(images))

    def publish(each):
        start.wait(60)
        return garden.release(each)

    with ThreadPoolExecutor(len(images)) as pool:
        names = list(pool.map(publish, images))
    assert sorted(name.partition("-")[0] for name in names[:5]) == [f"18.{patch}" for patch in range(5)]
    assert set(names[4:]) == {garden.resolve().name}


def test_a_version_of_another_tool_is_skipped(garden):
    (garden.path / "arm64").mkdir(parents=True)
    (garden.path / "arm64/gcp-18.9-01234567-rootf.tar.xz").write_text("theirs")
    assert garden.release(image()) == "18.10-deadbeef"


def test_a_dry_run_names_the_version_and_writes_nothing(garden):
    assert garden.release(image(), dry_run=True) == "18.0-deadbeef"
    assert not garden.path.exists()
    garden.complete()
    before = garden.files()
    assert garden.release(image(build=1), dry_run=True) == "18.1-deadbeef"
    assert garden.promote("18.0", "stable", dry_run=True).status is ReleaseStatus.PUBLISHED
    assert garden.files() == before


def test_a_channel_moves_and_resolve_follows_it(garden):
    first, second = garden.complete(), garden.complete(day=19)
    garden.promote("18", "stable")
    garden.promote(second, "testing")
    assert (garden.resolve("stable").name, garden.resolve(channel="testing").name) == (first, second)
    assert yaml.safe_load((garden.path / "channels/stable").read_text()) == {
        "format": 1,
        "release": first,
        "manifests": [f"{AWS}-{first}-manifest", MANIFEST],
    }
    with (garden.path / "channels/stable").open() as reader:
        assert garden.promote("testing", "stable").details["previous"] == first
        assert yaml.safe_load(reader)["release"] == first
    assert garden.resolve("stable").name == second
    assert garden.promote(second, "stable").status is ReleaseStatus.UNCHANGED
    garden.promote("18.0", "stable")
    assert garden.notices() == [f"stable goes back from the newer {second}"]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: (path / MANIFEST).unlink(), f"not complete: it lacks {METAL}"),
        (lambda path: (path / ROOTFS).unlink(), "rootfs.tar.xz is missing"),
        (lambda path: (path / ROOTFS).write_bytes(b"cut"), "not what its manifest lists"),
        (lambda path: (path / MANIFEST).write_bytes(b"\xff["), "is damaged"),
        (lambda path: (path / MANIFEST).write_text("{format: 1, artifacts: []}"), "is damaged"),
        (lambda path: (path / MANIFEST).write_text("format: 2"), "a newer imaginator"),
        (lambda path: (path / "channels/stable").write_text("format: 2"), "a newer imaginator"),
    ],
)
def test_a_channel_stays_unless_the_release_is_whole(garden, damage, message):
    garden.promote(garden.complete(day=17), "stable")
    garden.complete()
    damage(garden.path)
    before = garden.files()
    with pytest.raises(PublishError, match=message):
        garden.promote("18.0", "stable")
    assert garden.files() == before


def test_resolve_passes_over_an_incomplete_release_unless_it_is_named(garden):
    garden.complete()
    garden.publish(image(build=1))
    assert garden.resolve().name == garden.resolve("18").name == "18.0-deadbeef"
    assert garden.resolve("18.1").details["missing"] == [AWS]


def test_resolve_narrows_to_a_flavour_and_needs_only_the_public_files(garden):
    garden.options["Flavours"].append("ppc64el/metal-ghost-prod")
    garden.publish(image(), image("aws"), image(arch="ppc64le"))
    shutil.rmtree(garden.path / ".imaginator")
    assert len(garden.resolve().locations) == 3
    assert garden.resolve(arch="amd64", flavour="metal-ghost-prod").locations == (str(garden.path / ROOTFS),)
    [artifact] = garden.resolve(arch="ppc64le").details["artifacts"]
    assert artifact["flavour"] == "ppc64el/metal-ghost-prod"


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        ([image()._replace(record=image().record._replace(extra={}))], {}, "set Release.Platform"),
        ([image("aws"), image(commit=None)], {}, "set Release.Commit"),
        ([image(Modifiers=["very-small"])], {}, "only a-z and 0-9.*\n.*Release.Modifiers"),
        ([image(Extensions=["chost"])], {}, f'not among the Flavours.*\n.*did you mean "{METAL}"'),
        ([image(), image(build=1)], {}, f"are both {METAL}"),
        ([image()], {"Epoch": "2021-01-01"}, "before the epoch"),
        ([image()], {"Epoch": "2020-02-31"}, "is not a date"),
        ([image()], {"ArtifactName": "manifest"}, "does not say which format"),
    ],
)
def test_what_cannot_be_named_is_refused_before_anything_is_written(garden, images, options, message):
    garden.options |= options
    with pytest.raises(UsageError, match=message):
        garden.publish(*images)
    assert not garden.path.exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (lambda garden: garden.resolve("stabel"), 'no channel stabel\n.*did you mean "stable"'),
        (lambda garden: garden.resolve("18.0-cafe0123"), "no release 18.0-cafe0123\n.*18.0-deadbeef"),
        (lambda garden: garden.resolve("../x"), "neither a channel nor a version"),
        (lambda garden: garden.resolve("18", channel="stable"), "both a name and --channel"),
        (lambda garden: garden.resolve(flavour="gcp"), "no such flavour"),
        (lambda garden: garden.promote("18", "../amd64/x"), "cannot be the name of a channel"),
        (lambda garden: garden.promote("18", "19.0"), "cannot be the name of a channel"),
        (lambda garden: garden.promote("", "stable"), "no release is named"),
        (lambda garden: garden.publish(image(day=20), patch_of="17"), "no release 17 to patch"),
        (lambda garden: garden.publish(image(day=20), patch_of="ten"), "is not a version"),
        (lambda garden: garden.publish(image(), patch_of="18", date=date(2020, 5, 1)), "both give the day"),
        (lambda garden: list(layouts.prune(garden.publish_request())), "the layout gardenlinux has no prune"),
    ],
)
def test_a_wrong_request_says_why_and_changes_nothing(garden, command, message):
    garden.promote(garden.complete(), "stable")
    before = garden.files()
    with pytest.raises((UsageError, PublishError), match=message):
        command(garden)
    assert garden.files() == before


def test_a_damaged_ledger_stops_publishing(garden):
    garden.complete()
    (garden.path / ".imaginator/gardenlinux/18.json").write_text('{"format": 1, "releases": [3]}')
    with pytest.raises(PublishError, match=r"18\.json is damaged"):
        garden.complete(build=1)
