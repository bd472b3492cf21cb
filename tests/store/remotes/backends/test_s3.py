"""Remotes on moto's S3 server."""

import io
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from imaginator.errors import StoreError, UsageError
from imaginator.store.maintenance.repair import repair
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.garbage_collection import collect_remote
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.remotes.push.pushing import push
from tests.services.aws import s3_server
from tests.store.stores import PAST, assert_sound, damage, exports, noise, tree_with
from tests.trees import tree_of

pytestmark = pytest.mark.extended
URL = "s3://images/team é/a+b"


@pytest.fixture
def s3(monkeypatch, tmp_path):
    with s3_server(monkeypatch, tmp_path) as server:
        server.requests.clear()
        yield server


def layer(seed, count, base=None):
    """Files that compress no further, in as many directories as Debian has for them."""
    rng = random.Random(seed)
    paths = (f"/usr/{rng.randrange(30)}/{rng.randrange(40)}/{seed}-{n}" for n in range(count))
    return tree_of({path: rng.randbytes(rng.randrange(14_000)) for path in paths}, base)


def test_a_chain_takes_few_requests_and_an_edit_few_bytes(s3, store, other, commit):
    tree = record = None
    for stream, count in (("bootstrap", 7000), ("base", 1500), ("app", 500)):
        tree = layer(stream, count, tree)
        record = commit(store, tree, stream, 2e9, source_image=record and record.name)
        store.confirm(record, "inputs", 1e9)
    assert push(store, [open_remote(URL)], [record])[0].size > 60_000_000
    assert len(s3.requests) < 50
    s3.requests.clear()
    pull(other, open_remote(URL), ["app"])
    assert len(s3.requests) < 50

    edited = commit(store, tree_of({"/usr/1/2/edited": b"new"}, tree), source_image=record.source_image)
    before = s3.received
    push(store, [open_remote(URL)], [edited])
    assert 0 < s3.received - before < 100_000
    assert pull(other, open_remote(URL), ["app"]).size < 100_000
    assert list(other.images()) == list(store.images())
    assert_sound(other)


def test_a_bucket_is_collected_and_repairs_a_store(s3, store, other, commit):
    old, new = commit(store, tree_with(1, 2), expires=PAST), commit(store, tree_with(2))
    push(store, [remote := open_remote(URL)], [old, new])
    report = collect_remote(remote)
    assert (list(report.images.removed), report.removed_packs, report.written_packs) == ([old.name], 1, 1)
    pull(other, remote, [])
    damage(other.path, noise(2))
    assert repair(other, [remote]).is_sound
    assert exports(other) == {new.name: exports(store)[new.name]}


def test_lost_answers_and_short_bodies_are_retried(s3, store, other, commit):
    record, seen = commit(store, tree_with(1)), set()

    def first_time(method, path):
        if (method, path) not in seen:
            seen.add((method, path))
            return "cut short" if method == "GET" and path.endswith(".pack") else "lost answer"
        return None

    s3.fault = first_time
    assert push(store, [open_remote(URL)], [record])[0].copied == (record.name,)
    pull(other, open_remote(URL), [])
    assert exports(other) == exports(store)


def test_two_machines_push_at_once_and_one_name_has_one_winner(s3, store, other, commit):
    def build_and_push(machine, stream):
        push(machine, [open_remote(URL)], [commit(machine, tree_with(1), stream)])

    with ThreadPoolExecutor() as pool:
        list(pool.map(build_and_push, (store, other), ("a", "b")))
    for machine in (store, other):
        pull(machine, open_remote(URL), [])
    assert len(exports(store)) == 2
    assert exports(store) == exports(other)
    files = open_remote(URL).files
    assert [files.create("name", content) for content in (b"first", b"second")] == [True, False]


def test_a_large_pack_goes_up_in_parts(s3, monkeypatch):
    monkeypatch.setattr("imaginator.store.remotes.backends.s3.LARGEST_SINGLE_UPLOAD", 5 << 20)
    files, content = open_remote(URL).files, noise(1, 11 << 20)
    files.write("packs/large", io.BytesIO(content))
    assert [method for method, *_ in s3.requests] == ["POST", "PUT", "PUT", "PUT", "POST"]
    assert files.read("packs/large", 12 << 20) == content
    s3.client.create_multipart_upload(Bucket="images", Key="team é/a+b/packs/killed")
    for before, count in ((0, 1), (4e9, 0)):
        files.clear_leftovers(before)
        assert len(s3.client.list_multipart_uploads(Bucket="images").get("Uploads", [])) == count


def test_mistakes_are_explained(s3, store, commit, monkeypatch):
    record = commit(store, tree_with(1))
    with pytest.raises(StoreError, match="make the bucket first"):
        push(store, [open_remote("s3://absent")], [record])
    s3.client.put_object(Bucket="images", Key="photos/cat.jpg", Body=b"")
    with pytest.raises(StoreError, match="is not empty and is not a remote"):
        push(store, [open_remote("s3://images/photos")], [record])
    with pytest.raises(UsageError, match="names no valid bucket"):
        open_remote("s3:///prefix")
    monkeypatch.setenv("AWS_ENDPOINT_URL", "no URL")
    with pytest.raises(UsageError, match="AWS_ENDPOINT_URL"):
        open_remote(URL)


def test_without_boto3_the_error_names_the_extra(s3):
    program = "import sys; sys.modules['boto3'] = None; from imaginator.__main__ import main; main()"
    done = subprocess.run([sys.executable, "-c", program, "pull", URL], capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr == (
        "error: an s3:// remote needs boto3, which is not installed\n"
        f"  hint: {sys.executable} -m pip install 'imaginator[aws]'\n"
    )
