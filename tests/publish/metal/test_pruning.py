import datetime
import itertools
import shutil
import socket

import pytest

from imaginator.publish import layouts
from imaginator.publish.metal.naming import FILES
from imaginator.publish.metal.retention import read_in_use
from imaginator.publish.request import PublishError, PublishFailure
from tests.publish.metal.stores import Target, image
from tests.publish.places import recorded_removals
from tests.services.apt_repository import ServedFolder
from tests.store import children

OLD, NEW = "ubuntu-19.10.20191018", "ubuntu-19.10.20191019"


def with_two_old_patches(target):
    for day in ("2019-10-18", "2019-10-19"):
        target.publish(image(day))
    target.today = "2021-01-01"
    return target


def test_what_is_old_and_unused_goes_and_is_recorded(any_target):
    target = any_target
    for day in ("2019-10-01", "2019-10-02", "2019-10-03", "2019-10-04", "2019-10-05"):
        target.publish(image(day))
    target.publish(image("2018-04-26", "18.04"))
    (target.folder / "used").write_text("ubuntu-19.10.20191002\nubuntu-19.10.20190102\n")
    target.options["InUse"], target.today = "used", "2020-01-02"
    before, gone = target.files(), ["ubuntu-19.10.20191001", "ubuntu-19.10.20191003"]

    assert target.prune(dry_run=True) == gone
    assert (target.files(), recorded_removals(target.storage)) == (before, [])
    assert (target.prune(), target.prune()) == (gone, [])
    assert [folder[-8:] for folder in target.folders()] == ["20180426", "20191002", "20191004", "20191005"]
    assert sorted((each["name"], each["time"]) for each in recorded_removals(target.storage)) == [
        (name, "2020-01-02T12:00:00Z") for name in gone
    ]
    assert "warning: ubuntu-19.10.20190102 is in use, but the target does not have it" in target.notices()


def test_sixty_days_of_daily_releases(target):
    target.options["UsagePeriod"] = "14d"
    days = [datetime.date(2024, 2, 1) + datetime.timedelta(number) for number in range(60)]
    for number, day in enumerate(days):
        target.today, used = str(day), [days[3]] if 3 <= number < 40 else []
        if number < 42:
            target.publish(image(target.today))
        (target.folder / "used").write_text(
            "# machines\n" + "".join(f"ubuntu-19.10.{each:%Y%m%d}\n" for each in used)
        )
        target.prune(in_use="used")

        last = min(number, 41)
        kept = {*days[max(number - 14, 0) : last + 1], days[last], *used}
        assert target.folders() == [f"ubuntu/19.10/{each:%Y%m%d}" for each in sorted(kept)]
    assert len(recorded_removals(target.storage)) == 41


def test_what_another_tool_put_there_stays(target):
    with_two_old_patches(target).publish(image("2019-10-02"))
    theirs = [f"ubuntu/19.10/2019100{day}/{name}" for day in (1, 2) for name in FILES]
    theirs += ["index.html", "ubuntu/19.10/20191018/notes"]
    for name in theirs:
        target.storage.write(name, b"theirs")

    assert target.prune() == [OLD]
    assert [name for name in target.files() if "20191019" not in name] == sorted(theirs)


def test_each_branch_keeps_its_newest_and_can_be_pruned_alone(target):
    with_two_old_patches(target)
    for day in ("2019-01-01", "2019-01-02"):
        target.publish(image(day), branch="dev")

    assert target.prune(branch="main", dry_run=True) == [OLD]
    assert target.prune(branch="dev") == ["ubuntu-19.10.20190101"]
    assert target.prune(usage_period=1000 * 86400) == []
    assert target.prune() == [OLD]
    assert target.folders() == ["dev/ubuntu/19.10/20190102", "ubuntu/19.10/20191019"]


def test_a_damaged_receipt_keeps_its_release_and_no_other(target):
    with_two_old_patches(target).publish(image("2019-10-01"))
    target.storage.write(target.storage.list(".imaginator/metal")[0].name, b'{"format": 1}')
    failure, removed = layouts.prune(target.publish_request())

    assert (type(failure), failure.where, removed.name) == (PublishFailure, "ubuntu-19.10.20191001", OLD)
    assert "ubuntu/19.10/20191001" in target.folders()


def test_a_killed_run_is_finished_by_the_next(target, tmp_path):
    def killed(copy, number):
        children.die_after_write(number)
        copy.prune()

    with_two_old_patches(target)
    seen = set()
    for number in itertools.count(1):
        copy = Target(str(shutil.copytree(target.storage.url, tmp_path / str(number))), tmp_path)
        copy.today = target.today
        if children.status_of(children.start(killed, copy, number)) == 0:
            break
        seen.add(len(copy.files()))
        copy.prune()
        assert copy.folders() == ["ubuntu/19.10/20191019"]
        assert {each["name"] for each in recorded_removals(copy.storage)} == {OLD}
    assert seen == {6, 5, 4, 3}


@pytest.mark.parametrize(
    "content",
    [
        f"\ufeff# machines\r\n\r\n  {OLD}  # rack 1\r\n{NEW}".encode(),
        f"{OLD}\n{NEW}\n".encode("utf-16"),
        f'"{OLD}", {NEW};\n'.encode(),
        f"- {OLD}\n- '{NEW}'\n".encode(),
        f'// machines\n[\n "{OLD}",\n "{NEW}"\n]'.encode(),
        b"https://images.example/dev/ubuntu/19.10/20191018/img.tar.lz4\nubuntu/19.10/20191019/\n",
    ],
)
def test_a_list_is_read_as_people_and_programs_write_it(tmp_path, content):
    (tmp_path / "used").write_bytes(content)

    assert sorted(map(str, read_in_use("used", tmp_path))) == [OLD, NEW]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "does not exist"),
        (f"{NEW}\nubuntu-19.10.201910", 'used:2: "ubuntu-19.10.201910" is not the name of a release'),
        ("<html>Sign in</html>", "is not the name of a release"),
        (f'["{NEW}", ', "used:1: "),
        ("\ufeff\n", "it is empty"),
        ('{"error": "denied"}', "not a JSON list"),
        ("a\0\0", "is not UTF-8|broken UTF|not the name"),
    ],
)
def test_a_list_that_cannot_be_read_removes_nothing(target, content, message):
    with_two_old_patches(target)
    if content is not None:
        (target.folder / "used").write_text(content)

    with pytest.raises(PublishError, match=f"nothing is removed: .*({message})"):
        target.prune(in_use="used")
    assert len(target.folders()) == 2


def test_a_list_from_a_url_adds_to_that_of_the_target(target):
    with_two_old_patches(target).publish(image("2019-10-01"))
    server = ServedFolder(target.folder / "www")
    (server.path / "used").write_text(OLD.upper())
    (target.folder / "own").write_text("ubuntu-19.10.20191001")
    target.options["InUse"] = "own"
    with server.served(), socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert target.prune(in_use=f"{server.url}/used") == []
        for url in (f"{server.url}/absent", f"http://user:secret@127.0.0.1:{closed.getsockname()[1]}/"):
            with pytest.raises(PublishError, match=r"nothing is removed: .*cannot be read") as caught:
                target.prune(in_use=url)
            assert "secret" not in str(caught.value)
    assert len(target.folders()) == 3


@pytest.mark.extended
def test_only_the_parts_of_its_own_killed_uploads_are_dropped(s3, tmp_path):
    target = with_two_old_patches(Target("s3://images/top", tmp_path))
    ours, theirs = (f"top/ubuntu/19.10/{day}/img.tar.lz4" for day in (20191019, 20191020))
    for key in (ours, theirs):
        s3.client.create_multipart_upload(Bucket="images", Key=key)
    target.today = "2999-01-01"
    target.prune()

    assert [each["Key"] for each in s3.client.list_multipart_uploads(Bucket="images")["Uploads"]] == [theirs]
