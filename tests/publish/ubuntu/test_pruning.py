import datetime
import stat

import pytest

from imaginator.publish.request import PublishError, ReleaseStatus
from imaginator.publish.storage.release_storage import ReleaseStorage, open_storage
from tests.publish.places import recorded_removals
from tests.publish.ubuntu.builds import BOOT_STEM, DAILY, FIRST_DAY, image

pytestmark = pytest.mark.usefixtures("quick_disks")
IMAGES, KERNELS = "ubuntu-images-testing-us", "ubuntu-kernels-testing-us"


def date_of(day):
    return FIRST_DAY + datetime.timedelta(day)


def name_of(day, label="daily"):
    return f"ubuntu-karmic-{label}-x86_64-server-{date_of(day):%Y%m%d}"


def public(folder, pattern):
    return {path.name for path in folder.glob(pattern) if path.stat().st_mode & stat.S_IROTH}


@pytest.fixture
def overtaken(target):
    """Two dailies, of which only one may stay."""
    target.options["KeepPublic"] = 1
    target.publish(image())
    target.publish(image(1))
    return target


def test_sixty_days_of_daily_builds(target):
    promotions = {3: (2, "alpha1", "alpha1"), 20: (12, "beta", "9.10-beta"), 45: (44, "rc", "9.10-rc")}
    images, kernels, kept = target.top / IMAGES, target.top / KERNELS, set()
    for day in range(60):
        kernel = "2.6.31-300" if day < 10 else "2.6.31-302"
        target.publish(image(day, kernel=kernel, ramdisk=b"%d" % day), date=target.today)
        if day in promotions:
            built, label, spelling = promotions[day]
            target.promote(name_of(built), label)
            kept.add(name_of(built, spelling))
        if day == 50:
            target.promote(name_of(44, "9.10-rc"), "release")
            kept.add(name_of(44, "9.10"))
        changes = [(name_of(day - 5), "unpublished")] * (day >= 5) + [(name_of(day - 35), "removed")] * (
            day >= 35
        )
        assert target.prune() == changes

        latest, marked = range(max(0, day - 4), day + 1), range(max(0, day - 34), day - 4)
        assert public(images, "*.img.zst") == {f"{name_of(n)}.img.zst" for n in latest}
        assert set(target.document("mapping.json")["images"]) == {name_of(n) for n in latest} | kept
        markers = {path.stem: path.read_text() for path in images.glob("*.unpublished")}
        assert markers == {name_of(n): f"{date_of(n + 5)}\n" for n in marked}
        assert {name.partition(".")[0] for name in target.names(IMAGES)} == {
            name_of(n) for n in (*latest, *marked)
        }
        assert len([*kernels.glob("*ramdisk*")]) == len(latest) + len(marked)
        assert len(public(kernels, "*ramdisk*")) == len(latest)
        assert (f"{BOOT_STEM}-kernel.img" in public(kernels, "*")) == (day < 14)
        assert (kernels / f"{BOOT_STEM}-kernel.img").exists() == (day < 44)
        for name in kept:
            [files] = target.resolve(name)[0].details["regions"].values()
            assert all(public(target.top, files[part]) for part in ("disk", "kernel", "ramdisk"))
        target.wait(1)
    recorded = recorded_removals(open_storage(target.publish_request()))
    assert [each["name"] for each in recorded if each["action"] == "removed"] == [
        name_of(n) for n in range(25)
    ]


def test_the_latest_count_for_each_series_and_region(target):
    target.options |= {"KeepPublic": 1, "Regions": ["us-east-1", "eu-west-1"]}
    target.publish(image())
    target.publish(image(1), regions=("us-east-1",))
    target.publish(image(release={"Flavour": "desktop"}))
    target.publish(image(release={"Flavour": "server", "Codename": "lucid"}))
    assert target.prune(regions=("eu-west-1",)) == []
    [retirement] = target.try_prune()
    assert (retirement.name, retirement.details["region"]) == (DAILY, "us-east-1")


def test_a_sandbox_build_is_never_public_and_goes_after_30_days(target):
    target.options["Class"] = "sandbox"
    target.wait(100)  # The days count from publishing, however old the image is.
    name = target.publish(image()).names[0]
    assert public(target.top, "ubuntu-*-sandbox-us/*") == {f"{name}.unpublished"}
    assert target.document("mapping.json")["images"] == {}
    target.wait(29)
    assert (target.prune(), target.publish(image()).status) == ([], ReleaseStatus.UNCHANGED)
    target.wait(1)
    assert target.prune() == [(name, "removed")]
    assert not [*target.top.glob("ubuntu-*-sandbox-us/*")]


def test_a_dry_run_says_the_same_and_changes_nothing(overtaken):
    for action in ("unpublished", "removed"):
        before = overtaken.everything()
        assert overtaken.prune(dry_run=True) == [(DAILY, action)]
        assert overtaken.everything() == before
        assert overtaken.prune() == [(DAILY, action)]
        overtaken.wait(30)


def test_publishing_again_does_not_bring_a_daily_back(overtaken):
    overtaken.prune()
    before = overtaken.everything()
    assert overtaken.publish(image()).status is ReleaseStatus.UNCHANGED
    assert overtaken.everything() == before
    assert overtaken.resolve(DAILY)[0].details["unpublished"] == ["us-east-1"]


def test_the_name_of_a_removed_build_is_not_used_again(overtaken):
    overtaken.prune()
    overtaken.wait(30)
    overtaken.prune()
    assert overtaken.publish(image(2)).names[0] == f"{DAILY}.2"


def test_a_kernel_is_public_again_with_a_build_that_uses_it(target):
    target.options["KeepPublic"] = 1
    target.publish(image())
    target.publish(image(kernel="2.6.31-302"))
    target.prune()
    assert not public(target.top / KERNELS, f"{BOOT_STEM}-kernel.img")
    target.publish(image(1))
    assert public(target.top / KERNELS, f"{BOOT_STEM}-kernel.img")


@pytest.mark.parametrize("content", [b"", b"yesterday", b"\xff\xfe"])
def test_a_marker_without_a_date_deletes_nothing(overtaken, content):
    overtaken.prune()
    (marker := overtaken.top / IMAGES / f"{DAILY}.unpublished").write_bytes(content)
    overtaken.wait(99)
    [failure] = overtaken.try_prune()
    assert failure.message == f"{marker} holds no date"
    marker.unlink()
    assert (overtaken.prune(), overtaken.prune()) == ([(DAILY, "unpublished")], [])


def test_what_others_put_there_stays(target):
    target.options["KeepPublic"] = 1
    (target.top / IMAGES).mkdir(parents=True)
    old = name_of(-99)
    theirs = {f"{DAILY}.img.zst": "x", f"{old}.img.zst": "y", f"{old}.unpublished": "2001-01-01\n"}
    for name, text in theirs.items():
        (target.top / IMAGES / name).write_text(text)
    [failure] = target.try_publish(image())
    assert "with other bytes" in failure.message
    target.publish(image(1))
    assert target.prune() == [(DAILY, "unpublished")]
    target.wait(30)
    assert target.prune() == [(DAILY, "removed")]
    assert {name: (target.top / IMAGES / name).read_text() for name in theirs} == theirs


@pytest.mark.parametrize("deletions", range(4))
def test_an_interrupted_removal_is_finished(overtaken, monkeypatch, deletions):
    overtaken.prune()
    overtaken.wait(30)
    delete, turns = ReleaseStorage.delete, iter(range(deletions, -1, -1))

    def failing(storage, names):
        delete(storage, names)
        if not next(turns):
            raise PublishError("cut off")

    with monkeypatch.context() as patch:
        patch.setattr(ReleaseStorage, "delete", failing)
        assert [failure.message for failure in overtaken.try_prune()] == ["cut off"]
    assert (overtaken.prune(), overtaken.prune()) == ([(DAILY, "removed")], [])
    assert overtaken.names(IMAGES) == [f"{DAILY}.1.img.zst", f"{DAILY}.1.manifest.json"]
    assert overtaken.names(KERNELS) == [f"{BOOT_STEM}-kernel.img", f"{BOOT_STEM}-ramdisk.20091005.1.img"]
