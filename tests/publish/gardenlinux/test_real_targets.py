"""Through the command line to a web server's folder, and to moto's S3."""

import functools
import hashlib
import subprocess
from concurrent.futures import ThreadPoolExecutor
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
import requests
import yaml

from imaginator.publish.request import PublishError, ReleaseStatus
from tests.publish.gardenlinux.gardens import AWS, METAL, image
from tests.services.servers import serving

pytestmark = pytest.mark.extended


def follow(fetch, channel):
    """As a consumer would, with nothing but downloads. Returns how many artifacts it checked."""
    checked = 0
    for name in yaml.safe_load(fetch(f"channels/{channel}"))["manifests"]:
        manifest = yaml.safe_load(fetch(name))
        for artifact in manifest["artifacts"]:
            data = fetch(f"{manifest['architecture']}/{artifact['name']}")
            assert (len(data), hashlib.sha256(data).hexdigest()) == (artifact["size"], artifact["sha256"])
            subprocess.run(["xz", "-t"], input=data, check=True)
            checked += 1
    return checked


def test_built_images_are_published_promoted_and_fetched_over_http(site):
    site.settings(
        PublishTargets={"garden": {"Layout": "gardenlinux", "Url": "../www", "Flavours": [METAL, AWS]}}
    )
    for platform in ("metal", "aws"):
        release = {"Platform": platform, "Extensions": ["ghost"], "Modifiers": ["prod"], "Commit": "deadbeef"}
        site.stream(platform, {"files/etc/platform": platform}, Release=release)
    site.build("metal", "aws")
    to = ("--to", "garden", "--date", "2020-04-19")
    assert f"not complete without {AWS}" in site.cli("publish", "metal", *to).stderr
    promote = ("promote", "18.0", "--in", "garden", "--to", "stable")
    assert f"it lacks {AWS}" in site.cli(*promote, status=1).stderr
    site.cli("publish", "aws", *to)
    site.cli(*promote)
    assert site.cli_json("resolve", "stable", "--in", "garden")["releases"][0]["name"] == "18.0-deadbeef"
    handler = functools.partial(SimpleHTTPRequestHandler, directory=site.path / "www")
    with serving(ThreadingHTTPServer(("127.0.0.1", 0), handler)) as port, requests.Session() as session:
        session.trust_env = False
        assert follow(lambda name: session.get(f"http://127.0.0.1:{port}/{name}").content, "stable") == 2


@pytest.fixture
def bucket(garden, s3):
    garden.options["Url"] = "s3://images/garden"
    return garden


def test_s3_holds_the_same_layout_although_every_write_loses_its_first_answer(bucket, s3):
    seen = set()
    s3.fault = lambda method, path: (
        None if method != "PUT" or path in seen else seen.add(path) or "lost answer"
    )
    assert bucket.release(image("metal")) == bucket.release(image("aws")) == "18.0-deadbeef"
    bucket.promote("18.0", "stable")
    assert (
        follow(
            lambda name: s3.client.get_object(Bucket="images", Key=f"garden/{name}")["Body"].read(), "stable"
        )
        == 2
    )
    assert bucket.resolve("stable", flavour=AWS).locations == (
        f"s3://images/garden/{AWS}-18.0-deadbeef-rootfs.tar.xz",
    )
    assert s3.client.list_objects_v2(Bucket="images")["KeyCount"] == 6
    s3.requests.clear()
    assert {each.status for each in bucket.publish(image("metal"), image("aws"))} == {ReleaseStatus.UNCHANGED}
    assert {request[0] for request in s3.requests} <= {"GET", "HEAD"}


def test_rivals_on_s3_never_take_one_version(bucket):
    with ThreadPoolExecutor(3) as pool:
        names = pool.map(lambda build: bucket.release(image(build=build)), range(3))
    assert sorted(names) == [f"18.{patch}-deadbeef" for patch in range(3)]


def test_a_denied_upload_is_finished_by_the_next_run(bucket, s3):
    s3.fault = lambda method, path: (403, "AccessDenied") if method == "PUT" and "/aws-" in path else None
    with pytest.raises(PublishError, match=r"(?i)denied"):
        bucket.complete()
    s3.fault = lambda *_: None
    statuses = [each.status for each in bucket.publish(image("metal"), image("aws"))]
    assert (statuses, bucket.resolve().name) == (
        [ReleaseStatus.UNCHANGED, ReleaseStatus.PUBLISHED],
        "18.0-deadbeef",
    )
