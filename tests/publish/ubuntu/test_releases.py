"""Publishing, resolving and promoting in a directory, without AMIs."""

import hashlib
import json
import sqlite3
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from imaginator.errors import ImaginatorError, UsageError
from imaginator.publish.request import PublishError, ReleaseStatus
from imaginator.publish.ubuntu import distribution
from tests.export.disks.images import export
from tests.publish.ubuntu.builds import BOOT_STEM, DAILY, Target, image

BETA, RELEASE = DAILY.replace("daily", "9.10-beta"), DAILY.replace("daily", "9.10")
CATALOGUE = ".imaginator/ubuntu/ubuntu.json"
DPKG_LIST = "/var/lib/dpkg/info/linux-image-2.6.31-300-ec2.list"
quick = pytest.mark.usefixtures("quick_disks")


def test_each_region_gets_the_disk_its_kernel_and_its_ramdisk(target, tmp_path):
    target.options |= {"Regions": ["us-east-1", "us-west-1"], "DiskSize": "104MiB"}
    release = target.publish(image(tags={"Team": "secret"}))
    assert (release.names[0], release.status) == (DAILY, ReleaseStatus.PUBLISHED)
    disk = export(image().tree, tmp_path / "disk.raw", size=104 << 20).read_bytes()
    for location in ("us", "us-west-1"):
        images, kernels = (target.top / f"ubuntu-{each}-testing-{location}" for each in ("images", "kernels"))
        assert target.names(images) == [f"{DAILY}.img.zst", f"{DAILY}.manifest.json"]
        assert {path.name: path.read_bytes() for path in kernels.iterdir()} == {
            f"{BOOT_STEM}-kernel.img": b"kernel 2.6.31-300",
            f"{BOOT_STEM}-ramdisk.20091005.img": b"ramdisk",
        }
        packed, manifest = images / f"{DAILY}.img.zst", (images / f"{DAILY}.manifest.json").read_text()
        assert subprocess.check_output(["zstd", "-dc", packed]) == disk
        digest = hashlib.sha256(packed.read_bytes()).hexdigest()
        assert (
            json.loads(manifest)["files"]["disk"]["sha256"]
            == digest
            == release.digest.removeprefix("sha256:")
        )
        assert "secret" not in manifest


def test_a_disk_that_is_too_small_names_the_targets_key(target):
    target.options["DiskSize"] = "1MiB"
    with pytest.raises(ImaginatorError, match="give a larger DiskSize"):
        target.publish(image())
    assert not target.top.exists()


def test_publishing_again_changes_nothing_and_makes_no_disk(target, quick_disks):
    target.publish(image())
    before = target.everything()
    target.wait(1)
    again = target.publish(image())
    assert (again.status, again.uploaded, len(quick_disks)) == (ReleaseStatus.UNCHANGED, 0, 1)
    assert target.everything() == before


def test_a_new_region_gets_the_bytes_that_the_others_have(target, quick_disks):
    first = target.publish(image())
    target.options["Regions"] = ["us-east-1", "eu-west-1"]
    assert target.publish(image(), regions=("eu-west-1",)).digest == first.digest
    assert (len(quick_disks), len(target.names("ubuntu-images-testing-eu"))) == (1, 2)


@quick
def test_other_images_of_a_day_take_serials_and_so_do_their_ramdisks(target):
    made = [target.publish(image(n, ramdisk=b"%d" % n)).names[0] for n in range(12)]
    assert made == [DAILY, *(f"{DAILY}.{n}" for n in range(1, 12))]
    assert (
        target.top / f"ubuntu-kernels-testing-us/{BOOT_STEM}-ramdisk.20091005.11.img"
    ).read_bytes() == b"11"
    assert target.publish(image(3, ramdisk=b"3")).names[0] == f"{DAILY}.3"
    assert [found.name for found in target.resolve("karmic", release_class="daily")] == [f"{DAILY}.11"]
    [product] = target.document("streams/v1/com.ubuntu.cloud:daily:download.json")["products"].values()
    assert [version["pubname"] for _, version in sorted(product["versions"].items())] == made


@quick
def test_one_name_never_stands_for_two_kernels_or_ramdisks(target):
    target.publish(image())
    other = image(
        release={"Flavour": "desktop"}, ramdisk=b"other", files={"/boot/vmlinuz-2.6.31-300-ec2": b"k"}
    )
    files = target.publish(other).details["regions"]["us-east-1"]
    assert files["disk"].endswith("/ubuntu-karmic-daily-x86_64-desktop-20091005.img.zst")
    assert files["kernel"].endswith(f"/{BOOT_STEM}-kernel.1.img")
    assert files["ramdisk"].endswith(f"/{BOOT_STEM}-ramdisk.20091005.1.img")


@quick
def test_publishers_at_one_time_take_a_serial_each_and_all_are_listed(tmp_path):
    with ThreadPoolExecutor(6) as pool:
        made = list(pool.map(lambda n: Target(tmp_path).publish(image(n % 4)).names[0], range(6)))
    assert (len(set(made)), made[4:]) == (4, made[:2])
    assert set(Target(tmp_path).document("mapping.json")["images"]) == set(made)


@quick
def test_dry_runs_tell_the_names_and_change_nothing(target):
    foreseen = target.publish(image(), dry_run=True)
    assert (foreseen.names[0], foreseen.uploaded) == (DAILY, 0)
    assert target.prune() == []
    assert not target.top.exists()
    target.publish(image())
    before = target.everything()
    assert target.publish(image(), dry_run=True).status is ReleaseStatus.UNCHANGED
    assert target.publish(image(1), dry_run=True).names[0] == f"{DAILY}.1"
    assert target.promote(DAILY, "beta", dry_run=True).names[0] == BETA
    assert target.everything() == before


@quick
def test_a_failed_region_stops_no_other_and_is_finished_later(target):
    target.options["Regions"] = ["us-east-1", "eu-west-1"]
    target.top.mkdir()
    (obstacle := target.top / "ubuntu-kernels-testing-eu").touch()
    release, failure = target.try_publish(image())
    assert (list(release.details["regions"]), failure.where) == (["us-east-1"], "eu-west-1")
    assert list(target.document("mapping.json")["images"][DAILY]) == ["us-east-1"]
    assert f"{DAILY}.manifest.json" not in target.names("ubuntu-images-testing-eu")
    obstacle.unlink()
    assert target.publish(image()).names[0] == DAILY
    assert list(target.document("mapping.json")["images"][DAILY]) == ["eu-west-1", "us-east-1"]


@quick
def test_a_disk_that_comes_out_differently_after_a_crash_takes_a_new_name(target, monkeypatch):
    target.top.mkdir()
    (obstacle := target.top / "ubuntu-images-testing-us").touch()
    assert [failure.where for failure in target.try_publish(image())] == ["us-east-1"]
    obstacle.unlink()
    monkeypatch.setattr(
        distribution.formats,
        "write",
        lambda publish_request, _: publish_request.destination.write_bytes(b"newer tools"),
    )
    assert target.publish(image()).names[0] == f"{DAILY}.1"


@quick
def test_promotion_copies_the_bytes_and_keeps_the_daily(target):
    daily = target.publish(image())
    alpha = target.promote(DAILY.rpartition("-")[0], "alpha5")
    beta = target.promote(alpha.names[0], "beta")
    release = target.promote(BETA, "release")
    assert [each.names[0] for each in (alpha, beta, release)] == [
        DAILY.replace("daily", "alpha5"),
        BETA,
        RELEASE,
    ]
    paths = (f"testing-us/{DAILY}", f"milestone-us/{BETA}", f"us/{RELEASE}")
    disks = {
        hashlib.sha256((target.top / f"ubuntu-images-{path}.img.zst").read_bytes()).hexdigest()
        for path in paths
    }
    assert disks == {daily.digest.removeprefix("sha256:")}
    assert target.names("ubuntu-kernels-us") == target.names("ubuntu-kernels-testing-us")
    assert target.promote(DAILY, "release").status is ReleaseStatus.UNCHANGED
    [product] = target.document("streams/v1/com.ubuntu.cloud:milestone:download.json")["products"].values()
    assert list(product["versions"]) == ["20091005-alpha5", "20091005-beta"]


@quick
def test_promotion_takes_no_damaged_copy(target):
    target.options["Regions"] = ["us-east-1", "eu-west-1"]
    digest = target.publish(image()).digest
    (target.top / f"ubuntu-images-testing-eu/{DAILY}.img.zst").write_bytes(b"rot")
    target.promote(DAILY, "beta")
    copied = (target.top / f"ubuntu-images-milestone-eu/{BETA}.img.zst").read_bytes()
    assert digest.endswith(hashlib.sha256(copied).hexdigest())
    (target.top / f"ubuntu-images-testing-us/{DAILY}.img.zst").write_bytes(b"rot")
    assert ["is not what was published" in each.message for each in target.try_promote(DAILY, "rc")] == [
        True
    ] * 2


@quick
def test_promotions_that_make_no_sense_are_refused(target):
    target.publish(image())
    target.publish(image(1), release_class="beta")
    sandbox = target.publish(image(), release_class="sandbox").names[0]
    unnumbered = target.publish(image(files={"/etc/os-release": b"VERSION_CODENAME=sid\n"})).names[0]
    before = target.everything()
    for name, to, message in (
        (DAILY, "beta", "another build's name"),
        (BETA, "alpha1", "cannot be promoted"),
        (sandbox, "release", "cannot be promoted"),
        (DAILY, "milestone", "is not a class"),
        ("karmic", "rc", "not the name of a build"),
        (f"{DAILY}.1", "rc", f"did you mean .{DAILY}"),
        (unnumbered, "beta", "set Release.Version"),
    ):
        with pytest.raises(ImaginatorError, match=message):
            target.promote(name, to)
    assert target.everything() == before


@quick
def test_resolve(target):
    target.options["Regions"] = ["us-east-1", "eu-west-1"]
    target.publish(image())
    target.publish(image(1), regions=("us-east-1",))
    target.publish(image(release={"Flavour": "desktop"}))
    with pytest.raises(
        PublishError, match="only releases count; it has ubuntu-karmic-daily-x86_64-desktop, "
    ):
        target.resolve("karmic")
    target.promote(DAILY, "release")
    for name, choices, expected in (
        (DAILY, {}, [DAILY]),
        ("ubuntu-karmic-daily-x86_64-server", {}, [f"{DAILY}.1"]),
        ("ubuntu-karmic-daily-x86_64-server", {"regions": ("eu-west-1",)}, [DAILY]),
        ("9.10", {"arch": "amd64"}, [RELEASE]),
        ("karmic", {"release_class": "daily"}, [DAILY.replace("server", "desktop"), f"{DAILY}.1"]),
        ("", {"release_class": "daily", "flavour": "server"}, [f"{DAILY}.1"]),
    ):
        assert [found.name for found in target.resolve(name, **choices)] == expected
    [found] = target.resolve(RELEASE, regions=("eu-west-1",))
    assert found.locations == (f"{target.top}/ubuntu-images-eu/{RELEASE}.img.zst",)
    with pytest.raises(PublishError, match="no build that matches"):
        target.resolve("karmic", arch="arm64")


@quick
def test_the_index_leads_to_every_public_file(target):
    target.options["DownloadUrl"] = "https://images.example"
    target.publish(image())
    target.publish(image(1), release_class="sandbox")
    target.wait(1)
    target.promote(DAILY, "release")
    index, seen = target.document("streams/v1/index.json"), set()
    assert (index["format"], index["updated"]) == ("index:1.0", "Tue, 06 Oct 2009 12:00:00 +0000")
    for content_id, entry in index["index"].items():
        stream = target.document(entry["path"])
        assert (stream["content_id"], stream["format"]) == (content_id, "products:1.0")
        assert (stream["updated"], list(stream["products"])) == (entry["updated"], entry["products"])
        for name, product in stream["products"].items():
            for item in product["versions"]["20091005"]["items"].values():
                content = (target.top / item["path"]).read_bytes()
                assert (item["size"], item["sha256"]) == (len(content), hashlib.sha256(content).hexdigest())
                assert item["mirrors"] == ["https://images.example/"]
                seen.add((entry["datatype"], name, item["ftype"]))
    assert seen == {
        ("image-downloads", f"{domain}:server:9.10:amd64", kind)
        for domain in ("com.ubuntu.cloud", "com.ubuntu.cloud.daily")
        for kind in ("disk1.img.zst", "kernel", "initrd")
    }


@pytest.mark.parametrize(
    ("changes", "choices", "message"),
    [
        ({"release": {}}, {}, "set Release.Flavour"),
        ({"release": {"Flavour": "Server"}}, {}, "set Release.Flavour"),
        ({"release": {"Flavour": "f" * 63, "Codename": "c" * 63}}, {}, "128 characters"),
        ({"files": {"/etc/os-release": None}}, {}, "set Release.Codename"),
        ({"release": {"Flavour": "a", "Codename": "a-b"}}, {}, "set Release.Codename"),
        ({"release": {"Flavour": "a", "Version": "9+1"}}, {"release_class": "rc"}, "set Release.Version"),
        ({"files": {"/boot/vmlinuz-2.6.31-300-ec2": None}}, {}, "has no kernel"),
        ({"files": {DPKG_LIST: None}}, {}, "no package .* owns its kernel"),
        ({"tags": {"aws:x": ""}}, {}, "reserved"),
        ({"tags": {"a": "b" * 256}}, {}, "at most 255"),
        ({"tags": {str(n): "" for n in range(49)}}, {}, "more than 48"),
        ({}, {"release_class": "nightly"}, "is not a class"),
        ({}, {"regions": ("eu-west-1",)}, "not a region of cloud"),
    ],
)
def test_what_cannot_be_named_is_refused_before_anything_is_done(
    target, monkeypatch, changes, choices, message
):
    target.options["AmiRegions"] = ["us-east-1"]
    monkeypatch.setattr(
        "imaginator.publish.ubuntu.releases.scratch_folder", None
    )  # The first step of the work.
    with pytest.raises(ImaginatorError, match=message):
        target.try_publish(image(), image(**changes), **choices)
    assert not target.top.exists()


def test_one_account_cannot_be_named_twice(target):
    target.options["Accounts"] = [{"RoleArn": f"arn:aws:iam::111122223333:role/{name}"} for name in "ab"]
    with pytest.raises(UsageError, match="one account twice"):
        target.prune()


@quick
def test_an_rpm_kernel_is_named_after_its_package(target, tmp_path):
    def header(name, files):
        values, table = b"", b""
        for tag, text in ((1000, name), (1001, b"5.14.0"), (1002, b"427.el9_4"), (1117, files)):
            table += struct.pack(">4I", tag, 6, len(values), 1)
            values += text + b"\0"
        return struct.pack(">II", 4, len(values)) + table + values

    database = sqlite3.connect(tmp_path / "rpmdb")
    database.execute("CREATE TABLE Packages (blob)")
    owned = {b"kernel": b".vmlinuz-2.6.31-300-ec2.hmac", b"kernel-core": b"a\0vmlinuz-2.6.31-300-ec2"}
    database.executemany("INSERT INTO Packages VALUES (?)", [(header(*pair),) for pair in owned.items()])
    files = {
        DPKG_LIST: None,
        "/var/lib/rpm/rpmdb.sqlite": database.serialize(),
        "/boot/initrd.img-2.6.31-300-ec2": None,
    }
    database.close()
    target.publish(image(files=files))
    assert target.names("ubuntu-kernels-testing-us") == [
        "ubuntu-karmic-x86_64-kernel-core-v-5.14.0-427.el9_4-kernel.img"
    ]


@quick
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 2', "newer imaginator"),
        ('"builds": [', '"builds": [7,', "damaged"),
        (f"{BOOT_STEM}-kernel.img", "../other", "damaged"),
        ('"us-east-1"', '"../x"', "damaged"),
    ],
)
def test_a_catalogue_that_is_not_understood_stops_everything(target, old, new, message):
    target.publish(image())
    (target.top / CATALOGUE).write_text((target.top / CATALOGUE).read_text().replace(old, new))
    before = target.everything()
    for operation in (target.prune, lambda: target.publish(image(1)), lambda: target.resolve(DAILY)):
        with pytest.raises(PublishError, match=message):
            operation()
    assert target.everything() == before
