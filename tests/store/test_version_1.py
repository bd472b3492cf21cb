"""A store and a remote that format version 1 wrote. Every release must read them: never regenerate them."""

import json
import shutil
from pathlib import Path

import pytest

from imaginator.store.maintenance.garbage_collection import collect
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.garbage_collection import collect_remote
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.remotes.push.pushing import push
from imaginator.store.store import Store
from tests.store.stores import assert_sound, exported, tree_with

FIXTURE = Path(__file__).parent / "fixtures/version-1"
EXPECTED = json.loads((FIXTURE / "expected.json").read_text())
EXPIRED = "app/café/2025-01-01:09:00:00"


@pytest.fixture
def top(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path / "version-1")


def described(store):
    assert_sound(store)
    return {
        record.name: {
            "digest": record.digest.hex(),
            "tar": exported(store, record),
            "expires": store.expiry(record),
            "source_image": record.source_image,
            "tags": record.tags,
        }
        for record in store.images()
    }


def test_the_store_opens_verifies_exports_and_takes_new_images(top, commit):
    with Store(top / "store") as store:
        assert described(store) == EXPECTED
        assert (
            b"".join(store.failure_log("app/café"))
            == b"".join(store.log(store.find(EXPIRED)))
            == b"the log\n"
        )
        commit(store, tree_with(1))
        assert list(collect(store).images.removed) == [EXPIRED]
        assert_sound(store)


def test_the_remote_is_pulled_from_pushed_to_and_collected(top, store):
    remote = open_remote(str(top / "remote"))
    pull(store, remote, [])
    assert described(store) == EXPECTED
    base = store.find("base/sample")
    assert (base.inputs, base.confirmed) == ("d" * 64, base.created + 3600)
    assert push(store, [remote], store.images())[0].copied == ()
    assert list(collect_remote(remote).images.removed) == [EXPIRED]
