"""The server believes nothing that it is sent."""

import base64
import os
import time

import pytest
from blake3 import blake3

from imaginator.image.objects import file_digest
from imaginator.store.packs.pack import encode_piece
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.listing import record_id
from imaginator.store.remotes.push.pushing import push
from imaginator.store.remotes.transfer import TransferError
from tests.server.team import commit, remote_of, serving_team
from tests.sites import Site
from tests.store.remotes.forgery import NAME, RECORDS, TREES, Forge
from tests.store.stores import assert_sound, names, noise, packs_in, tree_with
from tests.trees import directory, tree_of

NO_NOTES = {"expiry": {"expires": None, "decided": 0}, "confirmation": {"inputs": "", "confirmed": 0}}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("served"))
    with site.store, serving_team(site) as site.team:
        commit(site.store, tree_of({"/x": b"stored"}), "local")
        yield site


@pytest.fixture
def site(served):
    """One server for all the tests, without the last one's images and uploads."""
    for image in served.store.images("app"):
        served.store.delete(image.name)
    for path in uploads_of(served):
        path.unlink()
    return served


@pytest.fixture
def team(site):
    return site.team


@pytest.fixture
def forge(tmp_path):
    forge = Forge(open_remote(str(tmp_path / "forged")))
    forge.pack = lambda: packs_in(tmp_path / "forged")[0].read_bytes()
    return forge


def uploads_of(site):
    return list(site.path.glob("state/uploads/*/packs/*"))


def upload(api, pack, status=204, digest=None):
    path = f"remote/packs/{digest or blake3(pack).hexdigest()}"
    return api.ask("PUT", path, status, params={"stream": "app"}, data=pack)


def offer(api, encoded, status, name=NAME, **fields):
    body = {"name": name, "record": base64.b64encode(encoded).decode(), **NO_NOTES, **fields}
    return api.ask("POST", "remote/images", status, json=body).text


def missing(api, content):
    return api.ask("POST", "remote/missing", json={"digests": [file_digest(content).hex()]}).json()["missing"]


@pytest.mark.parametrize("case", TREES)
def test_an_unsound_tree_is_refused(site, team, forge, case):
    children, fault = TREES[case]
    encoded = forge.image(forge.directory(children(forge)))
    upload(team["builder"], forge.pack())
    answer = offer(team["builder"], encoded, 400 if case in ("explosion", "huge") else 409)
    assert (fault in answer, str(site.path) in answer) == (True, False)
    assert list(site.store.images("app")) == []
    assert_sound(site.store)


@pytest.mark.parametrize("case", RECORDS)
def test_an_unsound_record_is_refused(site, team, forge, case):
    fields, fault = RECORDS[case]
    assert fault in offer(team["admin"], forge.image(directory(), **fields), 400, fields.get("place", NAME))
    assert len(names(site.store)) == 1


def test_a_record_cannot_pass_for_one_of_a_stream_that_the_sender_may_push(site, team, forge):
    encoded = forge.image(directory(), place := NAME.replace("app", "base"))
    offer(team["builder"], encoded, 403, place)
    assert "it is the record of" in offer(team["builder"], encoded, 400)
    assert len(names(site.store)) == 1


def test_an_offer_replaces_neither_an_image_nor_its_notes(site, team, forge):
    encoded = forge.image(directory())
    offer(team["builder"], encoded, 204)
    offer(team["builder"], encoded, 204, expiry={"expires": 1, "decided": 1})
    other = Forge(open_remote(str(site.path / "another"))).image(directory(mode=0o700))
    assert "has another image named" in offer(team["builder"], other, 409)
    record = site.store.find(NAME)
    assert (record.root.mode, site.store.expiry(record)) == (0o755, None)


def test_notes_must_be_of_this_very_image_and_not_of_the_future(site, team, forge):
    encoded, ahead, admin = forge.image(directory()), int(time.time()) + 2 * 86400, team["admin"]
    future = {
        "expiry": {"expires": 1, "decided": ahead * 10**6},
        "confirmation": {"inputs": "", "confirmed": ahead},
    }
    for kind, note in future.items():
        assert "a day ahead" in offer(admin, encoded, 400, **{kind: note})
    offer(admin, encoded, 204)
    for kind, note in future.items():
        admin.ask("PUT", f"remote/{kind}", 400, json={"name": NAME, "id": record_id(encoded), **note})
        admin.ask("PUT", f"remote/{kind}", 404, json={"name": NAME, "id": "0" * 16, **NO_NOTES[kind]})


def test_a_damaged_pack_is_not_kept(site, team, forge):
    forge.image(forge.directory({b"a": forge.file()}))
    pack = forge.pack()
    assert "does not match its hash" in upload(team["builder"], pack[:-1], 400, blake3(pack).hexdigest()).text
    for damaged in (b"", pack[:-1], pack[1:], pack[:-40] + bytes(40)):
        assert "is damaged" in upload(team["builder"], damaged, 400).text
    assert uploads_of(site) == []


@pytest.mark.parametrize("pusher", ["builder", "admin"])
def test_false_content_under_a_true_digest_spoils_no_later_push(site, team, forge, laptop, pusher):
    content = noise(pusher)
    forge.image(forge.directory({b"a": forge.file(content, encode_piece(noise(0)))}))
    upload(team["builder"], forge.pack())
    assert (missing(team["builder"], content), len(missing(team["admin"], content))) == ([], 1)
    push(laptop, [remote_of(team[pusher])], [commit(laptop, tree_with(pusher))])
    assert b"".join(site.store.objects.read_file(file_digest(content))) == content


def test_uploads_have_a_quota_for_each_user_and_are_dropped_after_a_day(
    site, team, forge, laptop, monkeypatch
):
    monkeypatch.setattr("imaginator.server.remote.intake.QUOTA", 6 << 20)
    forge.image(forge.directory({b"a": forge.file(b"never offered")}))
    upload(team["builder"], forge.pack())
    [abandoned], record = uploads_of(site), commit(laptop, tree_with("quota"))
    with pytest.raises(TransferError, match="your unfinished pushes would take more than"):
        push(laptop, [remote_of(team["builder"])], [record])
    push(laptop, [remote_of(team["admin"])], [record])
    assert uploads_of(site) == [abandoned]
    os.utime(abandoned, (0, time.time() - 86401))
    push(laptop, [remote_of(team["builder"])], [commit(laptop, tree_with("after a day"))])
    assert uploads_of(site) == []


def test_a_push_leaves_room_for_builds(site, team, laptop, monkeypatch):
    disk = type("Disk", (), {"total": 100 << 30, "free": (2 << 30) + 1000})
    monkeypatch.setattr("shutil.disk_usage", lambda _: disk)
    with pytest.raises(TransferError, match="disk is nearly full"):
        push(laptop, [remote_of(team["builder"])], [commit(laptop, tree_with("room"))])
    assert uploads_of(site) == []
