import datetime
import hashlib
import itertools
import shutil
import subprocess
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest

from imaginator.errors import UsageError
from imaginator.image.record import Origin, Package
from imaginator.publish import layouts
from imaginator.publish.metal import publishing
from imaginator.publish.metal.naming import FILES
from imaginator.publish.request import PublishError, ReleaseStatus
from tests.export.sbom.conftest import rpm_files  # noqa: F401
from tests.publish.metal.stores import Target, image
from tests.services.apt_repository import ServedFolder
from tests.store import children

FOLDER = "ubuntu/19.10/20191018"


def on(branch):
    return Origin("", branch, "c0ffee" * 6, False)


def assert_whole(target, folder=FOLDER):
    tarball, packages, checksum = (target.storage.get(f"{folder}/{name}") for name in FILES)
    assert checksum == f"{hashlib.md5(tarball).hexdigest()}  img.tar.lz4\n".encode()
    assert b"hello" in packages


def test_a_dry_run_a_release_a_repeat_and_a_refusal(any_target):
    target = any_target
    assert target.publish(image(), dry_run=True).status is ReleaseStatus.PUBLISHED
    assert (target.files(), target.storage.list(".imaginator")) == ([], [])

    first, again = target.publish(image()), target.publish(image())
    assert target.files() == sorted(f"{FOLDER}/{name}" for name in FILES)
    assert first.names[0] == "ubuntu-19.10.20191018"
    assert again == first._replace(status=ReleaseStatus.UNCHANGED, uploaded=0)
    for dry_run in (True, False):
        with pytest.raises(PublishError, match="already holds app/2019-10-18:12:00:00"):
            target.publish(image(content="other", hour=13), dry_run=dry_run)
    assert first.digest == f"sha256:{target.storage.sha256(f'{FOLDER}/img.tar.lz4')}"
    assert_whole(target)


def test_resolve_gives_the_newest_patch_or_exactly_the_name(any_target):
    target = any_target
    for day in ("2019-10-18", "2019-11-02", "2019-10-20"):
        target.publish(image(day, "20.04"))
    target.publish(image("2019-12-01", "20.04", origin=on("Feature/X")))
    target.storage.write("ubuntu/20.04/20191224/img.tar.lz4", b"has no checksum yet")

    assert target.resolve("ubuntu-20.04") == target.resolve("ubuntu-20.4") == "ubuntu-20.04.20191102"
    assert target.resolve("ubuntu-20.4.20191018") == "ubuntu-20.04.20191018"
    assert target.resolve("ubuntu-20.04", branch="Feature/X") == "ubuntu-20.04.20191201"
    for name in ("ubuntu-20.04.20191019", "ubuntu-20.04.20191201", "ubuntu-20.04.20191224", "ubuntu-20"):
        with pytest.raises(PublishError, match=r"has no release .*\n.*newest there: ubuntu-20.04.20191102"):
            target.resolve(name)


def test_the_manifest_the_branch_and_the_choices_decide_the_folder(target):
    target.publish(image(extra={"Release": {"OS": "firewall", "Version": "3"}}, origin=on("master")))
    target.publish(image(origin=on("fix/A")))
    target.publish(image(origin=on("")), branch="main", date=datetime.date(2020, 1, 2))
    target.options["DefaultBranch"] = "stable"
    target.publish(image(origin=on("main")))

    assert target.folders() == [
        "firewall/3.0/20191018",
        f"fix-a/{FOLDER}",
        f"main/{FOLDER}",
        "ubuntu/19.10/20200102",
    ]


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (image(files={"/etc/os-release": b"ID=debian"}), "no VERSION_ID\n  hint: set Release.Version"),
        (
            image(files={"/etc/os-release": b"ID=../x\nVERSION_ID=1"}),
            "part of a name\n  hint: set Release.OS",
        ),
        (image(version="rolling"), "no major.minor\n  hint: set Release.Version"),
        (image(extra={"Release": "1.0"}), "Release must be a mapping"),
        (image(origin=on("")), "not from a branch"),
        (image(origin=on("é")), "no name for a folder"),
        (image(content="other"), "would both be ubuntu-19.10.20191018"),
    ],
)
def test_an_image_without_a_name_stops_the_command_before_any_upload(target, wrong, message):
    with pytest.raises(UsageError, match=message):
        list(layouts.publish(target.publish_request(image(), wrong)))
    assert target.files() == []


def test_a_name_is_taken_in_any_spelling_and_by_any_tool(target):
    target.publish(image(version="20.04"))
    with pytest.raises(PublishError, match=r"ubuntu-20\.04\.20191018 already holds app"):
        target.publish(image(version="20.4"))
    target.storage.write(f"{FOLDER}/img.tar.lz4", b"theirs")
    with pytest.raises(PublishError, match="from another tool"):
        target.publish(image())
    assert [name for name in target.files() if name.startswith(FOLDER)] == [f"{FOLDER}/img.tar.lz4"]


def test_unattended_a_days_second_image_goes_out_on_the_next_day(target):
    second, third = image(content="2", hour=13), image(content="3", hour=14)
    target.publish(image())
    with pytest.raises(PublishError, match="of the next day"):
        target.publish(second, unattended=True)
    target.today = "2019-10-19"
    with pytest.raises(PublishError, match="for ever"):
        target.publish(image(content="2", hour=13, stream="other"), unattended=True)
    assert target.publish(second, unattended=True).names[0] == "ubuntu-19.10.20191019"
    with pytest.raises(PublishError, match="of the next day"):
        target.publish(third, unattended=True)
    target.today = "2019-10-20"
    assert target.publish(second, unattended=True).status is ReleaseStatus.UNCHANGED
    assert target.publish(third, unattended=True).names[0] == "ubuntu-19.10.20191020"


@pytest.mark.parametrize("contents", ["aa", "ab"])
def test_of_two_publishers_at_once_one_image_gets_the_name(any_target, contents, monkeypatch):
    both_have_looked, leave_receipt = threading.Barrier(2), publishing.leave_receipt
    monkeypatch.setattr(
        publishing, "leave_receipt", lambda *a: (leave_receipt(*a), both_have_looked.wait(60))
    )
    with ThreadPoolExecutor() as pool:
        runs = [pool.submit(any_target.publish, image(content=content)) for content in contents]

    [digest] = {run.result().digest for run in runs if not run.exception()}
    assert ["already holds" in str(run.exception()) for run in runs].count(True) == len({*contents}) - 1
    assert digest == f"sha256:{any_target.storage.sha256(f'{FOLDER}/img.tar.lz4')}"
    assert_whole(any_target)


def test_a_killed_run_shows_all_or_nothing_and_the_next_finishes_it(tmp_path):
    def killed(target, number):
        leave_receipt = publishing.leave_receipt  # Until then, only the cache is written to.
        publishing.leave_receipt = lambda *arguments: (
            children.die_after_write(number),
            leave_receipt(*arguments),
        )
        target.publish(image())

    Target(str(tmp_path / "warm"), tmp_path).publish(image())  # Imports open files too.
    seen = set()
    for number in itertools.count(1, 2):
        target = Target(str(tmp_path / str(number)), tmp_path)
        if children.status_of(children.start(killed, target, number)) == 0:
            break
        seen.add(count := len(target.files()))
        if count < len(FILES):
            with pytest.raises(PublishError, match="has no release"):
                target.resolve("ubuntu-19.10")
        assert target.publish(image()).status is (
            ReleaseStatus.UNCHANGED if count == 3 else ReleaseStatus.PUBLISHED
        )
        assert_whole(target)
        assert count == 3 or not list(tmp_path.glob(f"{number}/.unfinished*"))
    assert seen == {0, 1, 2, 3}
    assert list((tmp_path / "cache/publishing").iterdir()) == []


def test_a_release_that_was_begun_is_finished_without_its_image(target):
    target.publish(image())
    target.storage.delete([f"{FOLDER}/{name}" for name in FILES[1:]])
    with pytest.raises(PublishError, match="already holds"):
        target.publish(image(content="other"))
    assert_whole(target)


def packages_of(target, files, **fields):
    target.publish(image(files=files, **fields))
    return target.storage.get(f"{FOLDER}/packages.txt")


def test_the_package_list_is_that_of_dpkg_whatever_the_terminal(target, monkeypatch):
    monkeypatch.setenv("COLUMNS", "30")
    lines = packages_of(target, {}).splitlines()

    assert lines[0] == b"Desired=Unknown/Install/Remove/Purge/Hold"
    assert lines[5].split() == [b"ii", b"hello", b"1:2.10-3", b"all", b"says", b"caf\xe9"]


def test_the_package_list_is_that_of_rpm(target, rpm_files):  # noqa: F811
    files = {f"/usr/lib/sysimage/rpm/{name}": content for name, content in rpm_files.items()}

    assert packages_of(target, files | {"/var/lib/dpkg/status": b""}) == b"crypto-libs-3.0.7-27.el9.noarch\n"


def test_without_a_database_the_record_gives_the_list(target):
    assert packages_of(target, {"/var/lib/dpkg/status": b""}, packages=(Package("a", "1"),)) == b"a 1\n"
    assert "has no database of dpkg or rpm" in target.notices()[0]


def test_a_damaged_database_or_a_missing_tool_publishes_nothing(target, monkeypatch):
    for files in ({}, {"/var/lib/dpkg/status": b"", "/var/lib/rpm/rpmdb.sqlite": b"damaged"}):
        with pytest.raises(PublishError, match="database is damaged"):
            packages_of(target, {"/var/lib/dpkg/status": b"damaged"} | files)
    (target.folder / "rm").symlink_to(shutil.which("rm"))
    monkeypatch.setenv("PATH", str(target.folder))
    with pytest.raises(PublishError, match="install dpkg"):
        packages_of(target, {})
    assert target.files() == []


def fetch_and_check(url, folder):
    for name in FILES:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}/{name}") as answer:
            (folder / name).write_bytes(answer.read())
    subprocess.run(["md5sum", "-c", "img.tar.lz4.md5"], cwd=folder, check=True)
    subprocess.run(["lz4", "-t", "img.tar.lz4"], cwd=folder, check=True)


@pytest.mark.extended
def test_files_from_a_bucket_pass_the_checks_of_their_readers(s3, tmp_path):
    target = Target("s3://images", tmp_path)
    target.options["PublicAcl"] = True
    target.publish(image())
    fetch_and_check(f"{s3.endpoint}/images/{FOLDER}", tmp_path)


@pytest.mark.debian
@pytest.mark.extended
def test_real_debian_from_a_web_server_has_the_list_that_its_own_dpkg_prints(examples, tmp_path):
    server = ServedFolder(tmp_path / "www")
    examples.settings(PublishTargets={"metal": {"Layout": "metal", "Url": str(server.path)}})
    examples.cli("publish", "app/web", "--to", "metal", "--date", "2026-03-01")
    with server.served():
        fetch_and_check(f"{server.url}/debian/12.0/20260301", tmp_path)

    (root := tmp_path / "root").mkdir()
    subprocess.run(["tar", "-I", "lz4", "-xf", "img.tar.lz4", "-C", root], cwd=tmp_path, check=True)
    own = subprocess.check_output(["chroot", root, "/usr/bin/env", "-i", "LC_ALL=C.UTF-8", "dpkg", "-l"])
    assert b"nginx" in own
    assert (tmp_path / "packages.txt").read_bytes() == own
