import json
import random
import re
from urllib.parse import urlsplit

import pytest
from docker.auth import INDEX_NAME

from imaginator.deadline import Deadline
from imaginator.errors import UsageError
from imaginator.image.record import Origin
from imaginator.progress import Advanced
from imaginator.publish import layouts
from imaginator.publish.oci.transport import RegistryTransport
from imaginator.publish.request import PublishError, PublishRequest, ReleaseStatus
from imaginator.publish.targets import find_target
from tests.chains import image_of
from tests.services.registries import digest_of
from tests.trees import counted, tree_of

BASE = image_of(tree_of({"/large": random.Random(0).randbytes(50_000)}), "base")
TIME = "2023-11-14-22-13-"


def app(text, second=0, stream="app", base=BASE, **fields):
    return image_of(tree_of({"/page": text}, base.tree), stream, base, second=second, **fields)


def uploads(registry):
    return [request.body for request in registry.writes() if "digest" in request.query]


def test_a_release_gets_its_time_and_latest(publish, registry, events):
    image = app(b"one", stream="App/Web+1")

    [release] = publish(image)

    assert release.names == tuple(f"{registry.host}/team/app/web-1:{tag}" for tag in (f"{TIME}00", "latest"))
    assert registry.tags("team/app/web-1") == dict.fromkeys((f"{TIME}00", "latest"), image.record.name)
    assert release.digest == digest_of(registry.manifests["team/app/web-1", "latest"][1])
    assert release.uploaded == sum(map(len, uploads(registry)))
    assert Advanced("upload base", *[len(uploads(registry)[0])] * 2) in events


def test_an_edit_sends_one_layer_and_reads_no_file_of_the_parent(publish, registry):
    publish(app(b"one"))
    tree, objects = counted(BASE.tree)

    publish(app(b"two", 1)._replace(sources=[BASE._replace(tree=tree)]))

    manifest = json.loads(registry.manifests["team/app", "latest"][1])
    assert [*map(digest_of, uploads(registry))] == [
        manifest["layers"][1]["digest"],
        manifest["config"]["digest"],
    ]
    assert objects.files == []


def test_publishing_again_writes_and_compresses_nothing_even_without_the_cache(publish, registry, events):
    [first] = publish(app(b"one"))

    assert publish(app(b"one"), cache="other") == [first._replace(status=ReleaseStatus.UNCHANGED, uploaded=0)]
    assert registry.writes() == events == []


def test_a_remembered_layer_that_the_registry_lost_is_sent_again(publish, registry):
    [first] = publish(app(b"one"))
    registry.blobs.clear()
    registry.manifests.clear()

    assert publish(app(b"one")) == [first]


@pytest.mark.parametrize("is_kept", [True, False])
def test_a_sibling_takes_the_parents_layer_from_where_it_is(publish, registry, is_kept):
    publish(app(b"web", stream="web"))
    if not is_kept:
        registry.blobs.clear()

    [release] = publish(app(b"db", stream="db"))

    assert (release.uploaded < 50_000) == is_kept


@pytest.mark.parametrize("to", [None, f"team/app:{TIME}00"])
def test_a_time_tag_never_changes(publish, registry, to):
    publish(app(b"one"))

    with pytest.raises(PublishError, match=f"app:{TIME}00 already holds other content"):
        publish(app(b"other"), to=to)

    assert registry.writes() == []


def test_a_time_tag_that_appears_during_the_upload_is_kept(publish, registry):
    def another_tool_writes(request):
        if request.method == "POST":
            registry.manifests["team/app", f"{TIME}00"] = "application/json", b"[]"

    registry.intercept = another_tool_writes

    with pytest.raises(PublishError, match="already holds another image"):
        publish(app(b"one"))
    assert registry.manifests == {("team/app", f"{TIME}00"): ("application/json", b"[]")}


def test_latest_goes_back_only_when_it_is_spelled_out(publish, registry, events):
    old, new = app(b"old"), app(b"new", 1)
    publish(new)

    [release] = publish(old)
    assert release.names == (f"{registry.host}/team/app:{TIME}00",)
    assert registry.tags("team/app")["latest"] == new.record.name
    assert "stays at the newer" in events[0].message
    with pytest.raises(PublishError, match="holds a newer image"):
        publish(old, Tags=["latest"])

    publish(old, to="team/app:latest")
    assert registry.tags("team/app")["latest"] == old.record.name


def test_latest_does_not_stay_at_an_image_from_the_future(publish, registry):
    wrong, right = app(b"wrong"), app(b"right", 1)
    publish(wrong._replace(record=wrong.record._replace(name="app/2999-01-01:00:00:00")))
    publish(right)
    assert registry.tags("team/app")["latest"] == right.record.name


def test_streams_that_a_registry_cannot_tell_apart_do_not_share_a_tag(publish):
    publish(app(b"one", stream="a+b"))

    with pytest.raises(PublishError, match=r"belongs to a\+b"):
        publish(app(b"two", 1, stream="a-b"))


def test_whichever_write_fails_the_next_run_finishes_the_release(publish, registry):
    [whole] = publish(app(b"one"))
    expected = dict(registry.manifests)
    for count in range(1, len(registry.writes()) + 1):
        registry.blobs.clear()
        registry.manifests.clear()
        registry.intercept = lambda request, count=count: len(registry.writes()) == count and (400, {}, b"")
        with pytest.raises(PublishError, match="HTTP 400"):
            publish(app(b"one"))
        assert "latest" not in registry.tags("team/app")
        registry.intercept = lambda request: None

        [release] = publish(app(b"one"))

        assert (release.status, release.digest, registry.manifests) == (whole.status, whole.digest, expected)


def test_a_dry_run_writes_nothing_and_foretells_the_release(publish, registry):
    foretold = publish(app(b"one"), dry_run=True)

    assert registry.writes() == []
    assert publish(app(b"one")) == foretold


def test_architectures_make_one_index_in_any_order(publish, registry):
    images = app(b"arm", 1, arch="arm64"), app(b"amd"), app(b"db", stream="db")

    assert [len(release.images) for release in publish(*images)] == [2, 1]

    index = json.loads(registry.manifests["team/app", f"{TIME}01"][1])
    assert [each["platform"]["architecture"] for each in index["manifests"]] == ["amd64", "arm64"]
    assert {release.status for release in publish(*reversed(images))} == {ReleaseStatus.UNCHANGED}


def test_patterns(publish, registry):
    origin = Origin("", "fix/#1", "c0ffee", dirty=False)
    images = [app(b"", stream=f"Base/{arch}", arch=arch, origin=origin) for arch in ("amd64", "arm64")]

    publish(*images, Repository="${IMAGE_STREAM[/:-1]}", Tags=["$BRANCH-$ARCH", "$DATE.$COMMIT.$ARCH"])

    assert registry.tags("team/base") == {
        tag: image.record.name
        for image in images
        for tag in (f"fix-1-{image.record.arch}", f"2023-11-14.c0ffee.{image.record.arch}")
    }


@pytest.mark.parametrize(
    ("others", "options", "message"),
    [
        ([], {"Tags": ["$COMMIT"]}, r"needs \$COMMIT"),
        ([], {"Tags": ["++"]}, "is empty"),
        ([], {"Repository": "x" * 250}, "too long"),
        ([], {"to": "Team"}, "cannot name a repository"),
        ([], {"to": "/"}, "names no repository"),
        ([app(b"", 1)], {}, "both for amd64"),
        ([app(b"", 1, arch="arm64")], {"Tags": ["$ARCH", "latest"]}, r"no one \$ARCH"),
    ],
)
def test_bad_names_are_refused_before_any_request(publish, registry, others, options, message):
    with pytest.raises(UsageError, match=message):
        publish(app(b""), *others, **options)

    assert registry.requests == []


@pytest.fixture
def docker_hub(registry, monkeypatch):
    """The test's own registry answers in its place, and no request leaves this machine."""
    send = RegistryTransport._send_once

    def diverted(transport, method, url, *others):
        path = urlsplit(url)._replace(scheme="http", netloc=registry.host).geturl()
        transport._plain_http = True
        return send(transport, method, path, *others)._replace(url=url)

    def two_parts_only(request):
        is_deep = re.match("/v2/([^/]+/){3,}(blobs|manifests)/", request.path)
        return (401, {}, b"") if is_deep else None

    monkeypatch.setattr(RegistryTransport, "_send_once", diverted)
    registry.intercept = two_parts_only
    return INDEX_NAME


def test_docker_hub_gets_a_namespace_and_one_name(publish, registry, docker_hub):
    [release] = publish(image_of(tree_of({}), "app/web"), Url=f"{docker_hub}/team")
    assert (release.names[-1], len(registry.tags("team/app-web"))) == (f"{docker_hub}/team/app-web:latest", 2)
    with pytest.raises(PublishError, match="belongs to app/web"):
        publish(image_of(tree_of({}), "app-web", second=1), Url=f"{docker_hub}/team")


@pytest.mark.parametrize("path", ["web", "team/app/web"])
def test_another_address_on_docker_hub_is_refused(registry, docker_hub, tmp_path, path):
    target = find_target(f"docker://{docker_hub}/{path}", dict)
    with pytest.raises(UsageError, match="takes only NAMESPACE/NAME"):
        list(layouts.publish(PublishRequest([image_of(tree_of({}))], target, tmp_path, Deadline())))
    assert registry.requests == []
