"""What goes wrong before Glance is reached."""

import socket

import pytest

from imaginator.errors import UsageError
from imaginator.publish import layouts
from imaginator.publish.request import PublishError
from tests.publish.glance.clouds import fronting, image


@pytest.fixture
def keystone(clouds_yaml):
    with fronting(None) as front:
        clouds_yaml(one=front.settings(), two=front.settings("wrong-password"))
        yield front


def resolve(publish_request, **options):
    return list(layouts.resolve(publish_request(options=options), "debian-12"))


def test_missing_credentials_say_where_they_belong(publish_request):
    with pytest.raises(UsageError, match=r"no credentials for OpenStack\n.*clouds\.yaml"):
        resolve(publish_request)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "does not say which cloud to use\n.*Cloud to one of one, two"),
        ({"Cloud": "tow"}, 'no cloud "tow"\n.*did you mean "two"'),
    ],
)
def test_the_cloud_must_be_named(publish_request, keystone, options, message):
    with pytest.raises(UsageError, match=message):
        resolve(publish_request, **options)
    assert not keystone.requests


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"clouds:\n  one:\n    auth: {password: *sesame}", r"clouds\.yaml:3: the syntax is wrong"),
        ("clouds: {}".encode("utf-16"), "not UTF-8"),
        (b"clouds: {one: sesame}", "expected form|cannot be used"),
        (b"- sesame", "expected form|cannot be used"),
        (b"clouds: {one: {auth: {password: sesame}}}", "auth_url"),
    ],
)
def test_a_wrong_file_is_explained_without_its_password(publish_request, tmp_path, text, message):
    (tmp_path / "clouds.yaml").write_bytes(text)
    with pytest.raises(UsageError, match=message) as caught:
        resolve(publish_request)
    assert "sesame" not in str(caught.value)


def test_a_missing_file_is_not_passed_over_for_another(publish_request, tmp_path):
    (tmp_path / "clouds.yaml").unlink()
    with pytest.raises(UsageError, match=r"clouds\.yaml: No such file"):
        resolve(publish_request)


def test_a_wrong_password_is_not_tried_again(publish_request, keystone, monkeypatch):
    monkeypatch.setenv("OS_CLOUD", "two")
    with pytest.raises(PublishError, match=r'"two" refused to log in: 401 Wrong password\.\n.*credentials'):
        resolve(publish_request)
    assert [request.method for request in keystone.requests].count("POST") == 1


def test_a_region_without_glance_is_named(publish_request, keystone):
    with pytest.raises(PublishError, match="south"):
        resolve(publish_request, Cloud="one", Region="south")


def test_throttling_is_waited_out_as_asked_and_then_reported(publish_request, keystone, monkeypatch):
    waits = []
    monkeypatch.setattr("imaginator.deadline.Deadline.sleep", lambda _, seconds: waits.append(seconds))
    keystone.fail("POST", lambda _: (429, {"Retry-After": "7"}, b"<p>Slow down</p>"), 99, "/identity")
    with pytest.raises(PublishError, match=r"429 Slow down \(5 attempts\)"):
        resolve(publish_request, Cloud="one")
    assert waits == [7] * 4


def test_an_unreachable_cloud_is_tried_again_and_nothing_is_printed(
    publish_request, keystone, clouds_yaml, capfd
):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        keystone.url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        clouds_yaml(one=keystone.settings())
        with pytest.raises(PublishError, match=r"cannot be reached: .*\(5 attempts\)"):
            resolve(publish_request)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("each", "options", "message"),
    [
        (image(version=""), {}, "set Release.Version"),
        (image(Properties={"role": "web"}), {}, "is not named <reversed domain>"),
        (image(Properties={"org.openstack__1__distro": "x"}), {}, "is reserved"),
        (image(), {"Properties": {"os_glance_failed_import": "x"}}, "is reserved"),
        (image(), {"Properties": {"visibility": "public"}}, "is reserved"),
        (image(), {"Properties": {"k" * 256: "x"}}, "1 to 255 characters"),
        (image(stream="s" * 240), {}, "longer than Glance's 255"),
    ],
)
def test_what_cannot_be_described_is_refused_before_any_request(
    publish_request, keystone, each, options, message
):
    with pytest.raises(UsageError, match=message):
        list(layouts.publish(publish_request(image(1), each, options=options | {"Cloud": "one"})))
    assert not keystone.requests


def test_there_is_no_prune_and_resolve_needs_one_query(publish_request):
    with pytest.raises(UsageError, match="the layout glance has no prune"):
        list(layouts.prune(publish_request()))
    for name, choices in [("", {}), ("debian", {"distro": "debian"}), ("debian", {"os_version": "12"})]:
        with pytest.raises(UsageError, match="either a name or --distro"):
            list(layouts.resolve(publish_request(**choices), name))
