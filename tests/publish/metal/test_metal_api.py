"""Pruning with a stand-in for the metal-api."""

import hashlib
import hmac
import json

import pytest

from imaginator.errors import UsageError
from imaginator.publish import layouts
from imaginator.publish.metal import metal_api
from imaginator.publish.request import PublishError
from tests.publish.metal.stores import Target, image
from tests.services.registries import answering

TOP = "https://images.example/os"
OLD, MIDDLE, NEW = (f"ubuntu-19.10.2019010{day}" for day in (1, 2, 3))


class StandIn:
    """It tells of use only when asked to, and deletes an image that is in use, as some versions do."""

    def __init__(self):
        self.urls, self.users, self.intercept = {}, {}, lambda request: None

    def register(self, name, top=TOP, id=None):
        self.urls[id or name] = f"{top}/ubuntu/19.10/{name[-8:]}/img.tar.lz4"

    def __call__(self, request):
        if answer := self.intercept(request):
            return answer
        signed = f"{request.headers['X-Date']}{request.method}{request.headers['X-Data-Salt']}".encode()
        logins = f"Metal-Admin {hmac.new(b'key', signed, hashlib.sha256).hexdigest()}", "Bearer token"
        if request.headers["Authorization"] not in logins:
            return 403, {}, b"{}"
        if (request.method, request.path) == ("GET", "/metal/v1/image"):
            users = self.users if request.query.get("show-usage") == ["true"] else {}
            listed = [{"id": id, "url": url, "usedby": users.get(id)} for id, url in self.urls.items()]
            return 200, {}, json.dumps(listed).encode()
        is_gone = request.method == "DELETE" and self.urls.pop(
            request.path.removeprefix("/metal/v1/image/"), 0
        )
        return 200 if is_gone else 404, {}, b"{}"


@pytest.fixture
def api():
    api = StandIn()
    for name in (OLD, MIDDLE, NEW):
        api.register(name)
    return api


@pytest.fixture
def target(tmp_path, api, monkeypatch):
    monkeypatch.setattr(metal_api, "RETRY_WAITS", (0,))
    monkeypatch.setenv("IMAGINATOR_METAL_HMAC", "key")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("IMAGINATOR_METAL_TOKEN", raising=False)
    target = Target(str(tmp_path / "target"), tmp_path)
    for day in (1, 2, 3):
        target.publish(image(f"2019-01-0{day}"))
    target.events.clear()
    with answering(api) as host:
        target.options |= {"MetalApi": f"http://{host}/metal/", "DownloadUrl": f"{TOP}/"}
        yield target


def test_what_no_machine_uses_goes_from_both(target, api):
    api.users[MIDDLE] = ["machine"]
    assert (target.prune(dry_run=True), len(api.urls), len(target.folders())) == ([OLD], 3, 3)
    [retirement] = layouts.prune(target.publish_request())
    assert (retirement.name, retirement.details["metal_api"]) == (OLD, [OLD])
    assert (list(api.urls), len(target.folders()), target.notices()) == ([MIDDLE, NEW], 2, [])


def test_a_token_will_do_and_a_wrong_or_missing_login_removes_nothing(target, monkeypatch):
    monkeypatch.setenv("IMAGINATOR_METAL_HMAC", "wrong")
    with pytest.raises(PublishError, match=r"(?s)nothing is removed.*HTTP 403.*check IMAGINATOR_METAL_HMAC"):
        target.prune()
    monkeypatch.delenv("IMAGINATOR_METAL_HMAC")
    with pytest.raises(UsageError, match="there is no login"):
        target.prune()
    monkeypatch.setenv("IMAGINATOR_METAL_TOKEN", "token\n")
    assert target.prune() == [OLD, MIDDLE]


def test_the_newest_that_the_metal_api_knows_stays(target, api):
    del api.urls[NEW]
    assert target.prune() == [OLD]


def test_a_release_is_known_by_its_url_under_any_id(target, api):
    api.register(OLD, id="renamed-1.0.20190101")
    api.register(MIDDLE, id="renamed-1.0.20190102")
    api.register(NEW, id="renamed-1.0.20190103")
    api.users["renamed-1.0.20190101"] = ["machine"]
    assert target.prune() == [MIDDLE]
    assert sorted(id[-1] for id in api.urls) == ["1", "1", "3", "3"]


def test_a_branchs_release_takes_only_its_own_entry_along(target, api):
    for day in (1, 3):
        target.publish(image(f"2019-01-0{day}"), branch="fix")
    assert (target.prune(branch="fix"), OLD in api.urls) == ([OLD], True)


def test_a_release_that_a_machine_takes_meanwhile_stays(target, api):
    api.intercept = lambda request: api.users.update({MIDDLE: ["m"]}) if request.method == "DELETE" else None
    assert (target.prune(), list(api.urls)) == ([OLD], [MIDDLE, NEW])


def test_the_files_stay_while_the_metal_api_may_offer_them(target, api):
    api.register(OLD, top="https://other-name.example")
    api.intercept = lambda request: (500, {}, b"") if request.method == "DELETE" else None
    first, second = layouts.prune(target.publish_request())
    assert ("not below the DownloadUrl" in first.message, "HTTP 500" in second.message) == (True, True)
    assert len(target.folders()) == 3


def test_a_deletion_whose_answer_is_lost_counts(target, api):
    api.intercept = lambda request: (
        api.urls.pop(OLD, None) and (503, {}, b"") if OLD in request.path else None
    )
    assert target.prune() == [OLD, MIDDLE]


@pytest.mark.parametrize(
    "answer", [(503, b""), (200, b"<html>"), (200, b"{}"), (200, b'[{"id": "a", "url": "b"}]')]
)
def test_an_answer_that_does_not_tell_the_use_removes_nothing(target, api, answer):
    api.intercept = lambda request: (answer[0], {}, answer[1])
    with pytest.raises(PublishError, match="nothing is removed"):
        target.prune()
    assert len(target.folders()) == 3


def test_the_download_url_is_required(target):
    del target.options["DownloadUrl"]
    with pytest.raises(UsageError, match="no DownloadUrl"):
        target.prune()
