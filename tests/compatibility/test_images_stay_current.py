"""An upgrade rebuilds nothing. Never edit or regenerate the samples of a release."""

import json
import time
from pathlib import Path

import pytest

from imaginator import api
from imaginator.deadline import Deadline
from imaginator.store.expiry import Expiry
from imaginator.store.records import encode_record
from tests.trees import draft_of, tree_of

SAMPLES = json.loads((Path(__file__).parent / "fixtures/fffdcc8/images.json").read_text())


@pytest.fixture
def upgraded(site, monkeypatch):
    """The release's project and records, just confirmed. Their trees held busybox, so one stands in."""
    monkeypatch.delenv("TZ", raising=False)
    site.write(SAMPLES["files"] | {"bootstrap/tiny.yaml": None})
    tree, log = tree_of({"/etc/motd": b"hello"}), site.path / "log"
    log.touch()
    stored = site.store.commit(draft_of(tree, "stand-in"), tree, log, Deadline())
    for fields in SAMPLES["records"]:
        record = api.Record.from_json(fields)._replace(
            root=stored.root, log=stored.log, confirmed=time.time()
        )
        assert site.store.adopt(record, encode_record(record), Expiry(), ())
    return site


def forecasts(site):
    requests = [api.Request(**fields, arch="amd64") for fields in SAMPLES["requests"]]
    return [each for request in requests for each in api.plan(site.load(), site.store, request)]


def test_the_images_that_the_release_built_are_current(upgraded):
    found = {each.reason or each.image for each in forecasts(upgraded)}
    assert found <= {record["name"] for record in SAMPLES["records"]}
    assert {name.rpartition("/")[0] for name in found} == {record["stream"] for record in SAMPLES["records"]}
    for request in SAMPLES["requests"]:
        options = {key: value for key, value in request.items() if key != "streams"}
        run = upgraded.build(*request["streams"], arch="amd64", **options)
        assert set(run.statuses.values()) == {"current"}


def test_an_edit_still_outdates_them(upgraded):
    upgraded.edit("everything", {"files/etc/motd": "edited"})
    assert {each.stream for each in forecasts(upgraded) if each.reason} == {"everything", "child"}
