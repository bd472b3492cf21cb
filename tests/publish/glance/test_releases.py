"""Against a real Glance."""

import contextlib
import hashlib
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import pytest

from imaginator.errors import CancelledError
from imaginator.image.record import Package
from imaginator.progress import Advanced, Notice
from imaginator.publish import layouts
from imaginator.publish.artifacts import artifact_at, scratch_folder
from imaginator.publish.glance import releases
from imaginator.publish.request import PublishError, ReleaseStatus
from tests.export.disks.images import BOOT, export
from tests.publish.glance.clouds import fronting, image
from tests.trees import tree_of

pytestmark = pytest.mark.extended
PATCH = "application/openstack-images-v2.1-json-patch"


@pytest.fixture
def publish(publish_request, front, monkeypatch):
    """A few bytes stand in for the disk."""

    @contextlib.contextmanager
    def exported(publish_request, image, format):
        with scratch_folder(publish_request) as folder:
            (folder / "disk").write_bytes(image.tree.digest * 100)
            yield artifact_at(folder / "disk", publish_request.deadline)

    def publish(each, options=None, later=0, **choices):
        asked = publish_request(each, options={"DiskFormat": "raw"} | (options or {}), **choices)
        [release] = layouts.publish(asked._replace(clock=lambda: time.time() + later))
        return release

    monkeypatch.setattr(releases, "exported", exported)
    return publish


@pytest.fixture
def resolve(publish_request):
    return lambda name="", arch="amd64", **choices: next(
        layouts.resolve(publish_request(arch=arch, **choices), name)
    )


def assert_only(front, each):
    [there] = front.images()
    assert (there["status"], there["os_hidden"]) == ("active", False)
    assert front.call("GET", there["file"]) == each.tree.digest * 100


def interrupt(front, publish, monkeypatch, each, method):
    """As if the process were killed just before that call."""

    def killed(*_):
        raise CancelledError

    with monkeypatch.context() as patch:
        patch.setattr(releases.Cloud, method, killed)
        with pytest.raises(CancelledError):
            publish(each)
    front.requests.clear()


def test_glance_takes_a_disk_with_both_sets_and_gives_the_same_bytes_back(
    publish_request, front, tmp_path, events
):
    each = image(Properties={"com.example__1__role": "wéb & more"})
    options = {"Cloud": "test", "Region": "north", "Properties": {"hw_disk_bus": "scsi"}}
    [release] = layouts.publish(publish_request(each, options=options))
    [there] = front.images()
    disk = export(each.tree, tmp_path / "disk.qcow2").read_bytes()
    assert front.call("GET", there["file"]) == disk
    assert release.names == ("app/2024-04-11:14:30:00.qcow2", there["id"])
    assert (release.digest, release.uploaded) == (f"sha256:{hashlib.sha256(disk).hexdigest()}", len(disk))
    assert events[-1] == Advanced(release.names[0], len(disk), len(disk))
    expected = {
        "org.openstack__1__distro": "org.debian",
        "org.openstack__1__os_version": "12",
        "org.openstack__1__architecture": "x64",
        "os_distro": "debian",
        "os_version": "12",
        "architecture": "x86_64",
        "com.example__1__role": "wéb & more",
        "hw_disk_bus": "scsi",
        "hw_firmware_type": "uefi",
        "disk_format": "qcow2",
        "visibility": "private",
        "status": "active",
    }
    assert {key: there[key] for key in expected} == expected
    assert "org.openstack__1__packages" not in there


def test_an_image_that_makes_no_disk_leaves_nothing_and_stops_no_other(publish_request, front):
    bare = image(1)._replace(tree=tree_of({"/etc/os-release": b"ID=debian\nVERSION_ID=12"}))
    failure, release = layouts.publish(publish_request(bare, image()))
    assert "kernel" in failure.message
    assert [there["id"] for there in front.images()] == [release.details["id"]]


@pytest.mark.parametrize(
    ("changes", "updated_at"),
    [
        ({}, None),
        ({"packages": ()}, None),
        ({"packages": (Package("libc6", "2"),)}, "20240411T14:30Z"),
        ({"requested_packages": ("libc6",)}, "20240411T14:30Z"),
        ({"extra": {"Upgrade": True}}, "20240411T14:30Z"),
    ],
)
def test_only_an_image_with_updates_says_when_it_got_them(publish, changes, updated_at):
    root = image()._replace(record=image().record._replace(packages=(Package("libc6", "1"),)))
    child = root._replace(record=root.record._replace(**changes), sources=[root])
    assert publish(child).details["properties"].get("org.openstack__1__updated_at") == updated_at


def test_the_date_and_the_domain_can_be_chosen(publish, events):
    described = publish(image(OS="wall", Domain="com.example.wall"), date=date(2012, 4, 11)).details[
        "properties"
    ]
    assert described["org.openstack__1__distro"] == "com.example.wall"
    assert described["org.openstack__1__updated_at"] == "20120411"
    assert "org.openstack__1__distro" not in publish(image(1, OS="wall")).details["properties"]
    assert any("set Release.Domain" in event.message for event in events if isinstance(event, Notice))


def test_a_repeat_and_a_dry_run_change_nothing_even_if_the_image_was_hidden_and_renamed(publish, front):
    assert publish(image(), dry_run=True).status is ReleaseStatus.PUBLISHED
    assert not front.changes()
    first = publish(image())
    front.requests.clear()
    assert publish(image()) == first._replace(status=ReleaseStatus.UNCHANGED, uploaded=0)
    changes = [
        {"op": "add", "path": path, "value": to} for path, to in [("/os_hidden", True), ("/name", "old")]
    ]
    front.call("PATCH", f"/v2/images/{first.details['id']}", changes, PATCH)
    assert publish(image()).status is ReleaseStatus.UNCHANGED
    assert not front.changes()


def test_a_name_keeps_its_bytes(publish, front):
    publish(image())
    with pytest.raises(PublishError, match="is already another image"):
        publish(image(version="13"))
    assert_only(front, image())


def test_a_deleted_image_can_be_published_again_and_so_can_another_project(
    publish, front, glance, clouds_yaml
):
    front.call("DELETE", f"/v2/images/{publish(image()).details['id']}")
    publish(image(), {"Visibility": "community"})
    with fronting(glance) as other:
        clouds_yaml(test=other.settings())
        publish(image())
        assert_only(other, image())


@pytest.mark.parametrize(("method", "rest"), [("upload", ["PUT", "PATCH"]), ("update", ["PATCH"])])
def test_an_interrupted_image_is_not_found_and_a_rerun_finishes_it(
    publish, resolve, front, monkeypatch, method, rest
):
    interrupt(front, publish, monkeypatch, image(), method)
    with pytest.raises(PublishError, match="has no image"):
        resolve("debian-12")
    assert publish(image()).status is ReleaseStatus.PUBLISHED
    assert front.changes() == rest
    assert_only(front, image())


def test_a_later_run_removes_only_what_was_abandoned_a_day_ago(publish, front, monkeypatch):
    hidden = publish(image(0)).details["id"]
    front.call("PATCH", f"/v2/images/{hidden}", [{"op": "add", "path": "/os_hidden", "value": True}], PATCH)
    front.call("POST", "/v2/images", {"name": "theirs", "os_hidden": True})
    interrupt(front, publish, monkeypatch, image(1), "upload")
    publish(image(2))
    before = {there["name"] for there in front.images()}
    publish(image(3), later=25 * 3600)
    assert before - {there["name"] for there in front.images()} == {"app/2024-04-11:14:30:01.raw"}


@pytest.mark.parametrize("method", ["GET", "POST", "PUT", "PATCH"])
@pytest.mark.parametrize("fault", ["refused", "answer lost"])
def test_a_passing_fault_makes_no_duplicate(publish, front, method, fault):
    def answer(request):
        if fault == "refused":
            return 503, {}, b""
        front.forward(request)
        return 0, {}, b""

    front.fail(method, answer)
    publish(image())
    assert_only(front, image())


def test_an_upload_starts_anew_after_its_token_ran_out(publish, front):
    front.fail("PUT", lambda _: (401, {}, b""))
    publish(image())
    assert front.changes() == ["POST", "PUT", "PUT", "PATCH"]
    assert_only(front, image())


def test_a_wrong_checksum_is_never_shown(publish, front):
    def garble(request):
        return front.forward(request._replace(body=request.body[::-1]))

    front.fail("PUT", garble, 6)
    with pytest.raises(PublishError, match=r"checksum .* is not that of the disk.*5 attempts"):
        publish(image())
    assert (front.images(), "PATCH" in front.changes()) == ([], False)
    publish(image())
    assert_only(front, image())


def test_a_glance_with_only_md5_is_checked_by_that(publish, front):
    def without_hash(request):
        status, headers, body = front.forward(request)
        return status, headers, json.dumps(json.loads(body) | {"os_hash_algo": None}).encode()

    front.fail("GET", without_hash, 99, "/v2/images/")
    front.fail("PUT", lambda request: front.forward(request._replace(body=request.body[::-1])))
    publish(image())
    assert_only(front, image())


def test_a_refusal_is_explained_once_and_leaves_nothing(publish, front):
    with pytest.raises(PublishError, match=r"refused to create an image: 403 .*\n.*Visibility"):
        publish(image(), {"Visibility": "public"})
    front.fail("PUT", lambda _: (413, {}, b"Image exceeds the storage quota"))
    with pytest.raises(PublishError, match=r"413 Image exceeds the storage quota\n.*larger quota"):
        publish(image())
    assert (front.changes(), front.images()) == (["POST", "POST", "PUT", "DELETE"], [])


@pytest.mark.parametrize(("later", "changes"), [(0, ["PUT", "PATCH"]), (7200, ["DELETE", "PUT", "PATCH"])])
def test_an_upload_in_progress_is_waited_for_unless_it_is_stuck(publish, front, monkeypatch, later, changes):
    def saving(request):
        status, headers, body = front.forward(request)
        return status, headers, body.replace(b'"queued"', b'"saving"')

    interrupt(front, publish, monkeypatch, image(), "upload")
    front.fail("GET", saving, 1 if later else 3, "/v2/images/")
    publish(image(), later=later)
    assert [method for method in front.changes() if method != "POST"] == changes
    assert_only(front, image())


def test_two_publishers_make_one_image(publish, front):
    both = threading.Barrier(2)

    def together(request):
        both.wait(120)
        return front.forward(request)

    front.fail("POST", together, 2)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(publish, [image(), image()])
    assert first.names == second.names
    assert_only(front, image())


def test_resolve_finds_the_newest_over_several_pages(publish, resolve, front):
    images = [image(5), image(1), image(2), image(3, "9"), image(4, stream="db"), image(6, arch="arm64")]
    newest, oldest, _, nine, db, arm = (publish(each).details["id"] for each in images)
    fields = {"org.openstack__1__distro": "com.ubuntu", "org.openstack__1__os_version": "12.04"}
    theirs = front.call("POST", "/v2/images", fields | {"disk_format": "raw", "container_format": "bare"})
    front.call("PUT", theirs["file"], b"disk", "application/octet-stream")
    front.call("POST", "/v2/images", {"os_distro": "debian", "os_version": "12.9"})
    expected = {
        "debian": newest,
        "org.debian-12/x86_64": newest,
        "debian-9": nine,
        "debian-12/aarch64": arm,
        "ubuntu-12.04": theirs["id"],
        "db": db,
        "app/2024-04-11:14:30:01": oldest,
        "app/2024-04-11:14:30:01.raw": oldest,
    }
    assert {name: resolve(name).locations[0] for name in expected} == expected
    assert resolve(distro="debian", os_version="12", arch="arm64").locations == (arm,)
    assert any("marker=" in request.path for request in front.requests)
    for name in ("debian-1", "x&limit=1"):
        with pytest.raises(PublishError, match=f'no image of "{name}" for amd64'):
            resolve(name)


def test_the_command_line_publishes_a_built_image_and_resolves_it(site, front):
    site.settings(PublishTargets={"cloud": {"Layout": "glance", "Cloud": "test"}})
    files = {f"files{path}": content.decode() for path, content in BOOT.items()}
    site.stream("base", files | {"package-list": "apache2\nmysql=5.5\n"})
    site.built(
        {"package-list": "python\napache2\n"}, source="base", Release={"OS": "debian", "Version": "12"}
    )
    [release] = site.cli_json("publish", "app", "--to", "cloud")["releases"]
    [there] = front.images()
    assert release["digest"] == f"sha256:{hashlib.sha256(front.call('GET', there['file'])).hexdigest()}"
    assert there["org.openstack__1__packages"] == "apache2,mysql,python"
    found = site.cli("resolve", "--distro", "debian", "--os-version", "12", "--in", "cloud")
    assert (found.stdout.split(), found.stderr) == ([there["name"], there["id"]], "")
