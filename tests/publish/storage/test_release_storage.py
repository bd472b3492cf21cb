import errno
import hashlib
import os
import random
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import CancelledError, UsageError
from imaginator.manifest.model import PublishTarget
from imaginator.progress import Advanced
from imaginator.publish.artifacts import artifact_at
from imaginator.publish.request import PublishError, PublishRequest
from imaginator.publish.storage.notes import reading_note, write_note
from imaginator.publish.storage.release_storage import Creation, open_storage

S3 = "s3://images/top"


@pytest.fixture
def publish_request(tmp_path, events):
    return PublishRequest(
        (), PublishTarget("t", "metal", {}), tmp_path / "cache", Deadline(), events.append, root=tmp_path
    )


@pytest.fixture
def storage(target_url, publish_request):
    return open_storage(publish_request, target_url)


@pytest.fixture
def large(tmp_path, monkeypatch):
    """Two parts on S3."""
    monkeypatch.setattr("imaginator.store.remotes.backends.s3.LARGEST_SINGLE_UPLOAD", 5 << 20)

    def large(seed):
        (path := tmp_path / f"large-{seed}").write_bytes(random.Random(seed).randbytes(6 << 20))
        return artifact_at(path, Deadline())

    return large


def test_files_are_written_listed_read_and_deleted(storage):
    assert (storage.list(), storage.get("a"), storage.size("a"), storage.sha256("a")) == (
        [],
        None,
        None,
        None,
    )
    for name in ("a/b/c/d/e", "a/empty", "ab", ".imaginator/own"):
        storage.write(name, b"" if "empty" in name else name.encode())
    storage.write("ab", b"new")

    assert [(file.name, file.size) for file in storage.list()] == [
        ("a/b/c/d/e", 9),
        ("a/empty", 0),
        ("ab", 3),
    ]
    assert [file.name for file in storage.list("a")] == ["a/b/c/d/e", "a/empty"]
    assert [file.name for file in storage.list(".imaginator")] == [".imaginator/own"]
    assert (storage.get("a/empty"), storage.get("ab")) == (b"", b"new")
    assert storage.sha256("ab") == hashlib.sha256(b"new").hexdigest()
    storage.delete(["a/b/c/d/e", "a/empty", "never/there"])
    assert [file.name for file in storage.list()] == ["ab"]
    assert not os.path.exists(storage.location("a"))


def test_of_many_creators_one_wins(storage):
    with ThreadPoolExecutor(6) as pool:
        outcomes = list(pool.map(lambda number: storage.create("a/serial", b"%d" % number), range(6)))

    assert sorted(each.value for each in outcomes) == ["new", *["taken"] * 5]
    winner = b"%d" % outcomes.index(Creation.NEW)
    assert (storage.get("a/serial"), storage.create("a/serial", winner)) == (winner, Creation.SAME)


def test_no_update_is_lost(storage):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: storage.update("index", lambda old: (old or b"") + bytes([n])), range(12)))

    assert sorted(storage.update("index", lambda old: None)) == list(range(12))


def test_a_large_file_is_created_and_fetched(storage, large, events, tmp_path):
    first, second = large(1), large(2)
    outcomes = [storage.create("big", each) for each in (first, first, second)]
    assert (outcomes, storage.sent) == ([Creation.NEW, Creation.SAME, Creation.TAKEN], first.size)
    done = [event.done for event in events if isinstance(event, Advanced)]
    assert (done[0], done[-1], len(done) > 2) == (0, first.size, True)
    assert storage.download("big", tmp_path / "back")[1:] == first[1:]


def test_a_rival_who_ends_first_keeps_a_large_name_and_no_parts_stay(target_url, publish_request, large):
    rival = open_storage(publish_request, target_url)
    racing = publish_request._replace(progress=lambda event: event.done and rival.create("big", b"rival"))

    assert open_storage(racing, target_url).create("big", large(1)) is Creation.TAKEN
    assert rival.get("big") == b"rival"
    assert_nothing_unfinished(target_url)


def test_a_cancelled_upload_leaves_nothing(target_url, publish_request, large):
    storage = open_storage(
        publish_request._replace(progress=lambda event: event.done and publish_request.deadline.cancel()),
        target_url,
    )
    with pytest.raises(CancelledError):
        storage.create("big", large(1))

    assert open_storage(publish_request._replace(deadline=Deadline()), target_url).list() == []
    assert_nothing_unfinished(target_url)


def assert_nothing_unfinished(url):
    if url.startswith("s3://"):
        import boto3

        assert "Uploads" not in boto3.Session().client("s3").list_multipart_uploads(Bucket="images")
    else:
        assert [name for name in os.listdir(url) if name.startswith(".")] == []


def test_public_files_can_be_read_by_all_whatever_the_umask(publish_request, tmp_path):
    storage, before = open_storage(publish_request, "www/images"), os.umask(0o077)
    try:
        storage.write("a/public", b"")
        storage.create("a/private", b"", public=False)
    finally:
        os.umask(before)
    modes = {path.name: path.stat().st_mode & 0o777 for path in (tmp_path / "www").rglob("*")}

    assert modes == {"images": 0o755, "a": 0o755, "public": 0o644, "private": 0o600}
    storage.set_public("a/public", False)
    storage.set_public("a/private", True)
    assert [os.stat(storage.location(name)).st_mode & 0o777 for name in ("a/public", "a/private")] == [
        0o600,
        0o644,
    ]


def test_wrong_urls_names_and_notes_are_refused(publish_request):
    for url in ("https://example.org/images", "s3:/bucket", "host:/srv", "s3:///prefix"):
        with pytest.raises(UsageError):
            open_storage(publish_request, url)
    storage = open_storage(publish_request, "target")
    for name in ("../out", "/etc/x", "a//b", "a\nb"):
        with pytest.raises(PublishError, match="cannot name a file"):
            storage.write(name, b"")
    for content, message in ((b'{"format": 2}', "newer imaginator"), (b"[]", "damaged"), (b"{", "damaged")):
        with pytest.raises(PublishError, match=message), reading_note(content, "note"):
            pass
    with reading_note(write_note({"a": 1}), "note") as fields:
        assert fields == {"format": 1, "a": 1}
    storage.write("note", b"")
    with pytest.raises(PublishError, match="Not a directory"):
        storage.write("note/below", b"")


@pytest.mark.extended
def test_a_listing_takes_all_pages(s3, publish_request, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    storage = open_storage(publish_request, S3)
    for name in "abcde":
        storage.write(name, b"")

    assert [file.name for file in storage.list()] == list("abcde")
    assert sum("list-type" in query for _, _, query, _ in s3.requests) == 3


@pytest.mark.extended
def test_passing_faults_are_retried_and_a_denial_is_not(s3, publish_request):
    storage, faults = open_storage(publish_request, S3), [(409, "ConditionalRequestConflict"), "lost answer"]
    s3.fault = lambda method, path: faults.pop(0) if faults else None
    assert storage.create("serial", b"mine") is Creation.SAME
    assert [
        condition for method, path, _, condition in s3.requests if method == "PUT" and "serial" in path
    ] == ["*"] * 3

    for fault, tries in (((403, "AccessDenied"), 1), ((503, "SlowDown"), 4)):
        s3.requests.clear()
        s3.fault = lambda *_, fault=fault: fault
        with pytest.raises(PublishError, match=f"cannot write to the target {S3}: .*{fault[1]}"):
            storage.write("other", b"")
        assert len(s3.requests) == tries


@pytest.mark.extended
def test_a_bucket_is_made_in_its_region_and_serves_what_is_public(s3, publish_request):
    publish_request.target.options["PublicAcl"] = True
    storage = open_storage(publish_request, "s3://new", region="eu-west-1")
    assert not storage.exists()
    storage.prepare()
    storage.prepare()
    storage.write("index.json", b"{}")

    assert s3.client.get_bucket_location(Bucket="new")["LocationConstraint"] == "eu-west-1"
    with urllib.request.build_opener().open(f"{s3.endpoint}/new/index.json") as answer:
        assert (answer.read(), answer.headers["Content-Type"]) == (b"{}", "application/json")
    storage.set_public("index.json", False)
    assert "AllUsers" not in str(s3.client.get_object_acl(Bucket="new", Key="index.json")["Grants"])


@pytest.mark.extended
def test_missing_keys_get_a_plain_message(s3, publish_request, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with pytest.raises(PublishError, match="Unable to locate credentials\n  hint: check the keys"):
        open_storage(publish_request, S3).list()


@pytest.mark.extended
def test_no_update_is_lost_where_a_quoted_etag_matches_nothing(s3, publish_request):
    s3.if_match = lambda tag: '"other"' if '"' in tag else f'"{tag}"'  # As some Ceph and Spaces servers do.
    test_no_update_is_lost(open_storage(publish_request, S3))


@pytest.mark.extended
def test_a_server_that_matches_no_etag_is_blamed_itself(s3, publish_request):
    storage, s3.if_match = open_storage(publish_request, S3), lambda tag: '"other"'
    storage.write("index", b"old")
    with pytest.raises(PublishError, match=r"(?s)nobody has changed it.*must honour If-Match"):
        storage.update("index", lambda old: b"new")
    assert storage.get("index") == b"old"


def block_lifts(s3):
    return sum(method == "DELETE" and "publicAccessBlock" in query for method, _, query, _ in s3.requests)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("request_line", "fault"),
    [
        (("PUT", "/new"), "lost answer"),
        (("PUT", "/new/.imaginator/still-blocked"), (503, "SlowDown")),
        (("DELETE", "/new"), (503, "SlowDown")),
    ],
)
def test_a_new_buckets_block_is_lifted_after_a_passing_fault(s3, publish_request, request_line, fault):
    publish_request.target.options["PublicAcl"], faults = True, [fault]
    s3.fault = lambda *line: faults.pop() if faults and line == request_line else None
    open_storage(publish_request, "s3://new").prepare()
    assert (faults, block_lifts(s3)) == ([], 1 + (request_line[0] == "DELETE"))
    assert s3.client.list_objects_v2(Bucket="new")["KeyCount"] == 0


@pytest.mark.extended
def test_the_next_run_lifts_the_block_of_our_own_bucket_and_of_no_other(s3, publish_request):
    publish_request.target.options["PublicAcl"] = True
    s3.fault = lambda *line: (503, "SlowDown") if line == ("DELETE", "/new") else None
    with pytest.raises(PublishError, match="SlowDown"):
        open_storage(publish_request, "s3://new").prepare()
    s3.fault = lambda *_: None
    for url, lifts in (("s3://new", 1), ("s3://new", 0), ("s3://images", 0)):
        s3.requests.clear()
        open_storage(publish_request, url).prepare()
        assert block_lifts(s3) == lifts


def test_a_copy_has_the_bytes_and_is_not_uploaded(storage, large, tmp_path):
    storage.write("big", big := large(1))
    storage.write("small", b"small")
    for name in ("big", "small", "small"):
        storage.copy(f"copies/{name}", storage, name, storage.sha256(name))
    assert storage.download("copies/big", tmp_path / "back")[1:] == big[1:]
    assert (storage.get("copies/small"), storage.sha256("copies/big")) == (b"small", big.sha256)
    assert storage.sent == big.size + 5


@pytest.mark.parametrize("code", [errno.EXDEV, errno.EPERM])
def test_a_file_that_cannot_be_linked_is_copied(publish_request, monkeypatch, code):
    storage, link = open_storage(publish_request, "target"), os.link
    storage.write("a", b"a")

    def refusing(source, *others, **options):
        if str(source) == storage.location("a"):
            raise OSError(code, os.strerror(code))
        link(source, *others, **options)

    monkeypatch.setattr(os, "link", refusing)
    storage.copy("b/a", storage, "a", storage.sha256("a"))
    assert (storage.get("b/a"), os.stat(storage.location("a")).st_nlink) == (b"a", 1)
