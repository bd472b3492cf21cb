import time

import pytest

from imaginator.errors import ImageNotFoundError, StoreError
from imaginator.image.patching import ComputedFile, Trigger
from imaginator.image.record import Origin
from imaginator.srpc import methods
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.remotes.push.pushing import push
from tests.store.stores import assert_sound, names, noise, tree_with
from tests.trees import contents, listing, sample_tree, tree_of

NAME = "app/2024-05-06:07:08:09"


def pulled(store, server, *references):
    return pull(store, open_remote(server.url, {}), references)


def test_an_image_of_a_go_program_arrives_with_all_that_it_has(store, other, server):
    tree, expires = tree_of({"/lib/ld-linux-aarch64.so.1": b"loader"}, sample_tree()), int(time.time()) + 99
    server.put_foreign("base/2024-01-01:00:00:00", tree_with(1))
    server.put_foreign(
        NAME,
        tree,
        {b"/etc/empty": "generator:6972"},
        SourceImage="base/2024-01-01:00:00:00",
        Triggers={"Triggers": [{"Service": "ssh", "MatchLines": ["/etc/ssh"]}]},
        BuildLog={"Object": server.put_object(b"built by Go\n")},
        ReleaseNotes={"Object": server.put_object(b"somebody's notes")},
        BuildBranch="master",
        BuildCommitId="c0ffee",
        Tags={"Odd": "\udcff"},
        ExpiresAt=expires,
    )
    assert pulled(store, server, "app").copied == ("base/2024-01-01:00:00:00", NAME)
    record = store.find(NAME)
    kept = {
        path: entry._replace(xattrs=(), mtime=0 if entry.is_directory or entry.is_symlink else entry.mtime)
        for path, entry in listing(tree).items()
    }
    kept[b"/etc/empty"] = kept[b"/etc/empty"]._replace(mtime=0)
    assert listing(store.tree(record)) == kept
    assert contents(store.tree(record)) == contents(tree)
    assert record.computed_files == (ComputedFile("/etc/empty", "generator:6972"),)
    assert record.triggers == (Trigger("ssh", ("/etc/ssh",)),)
    assert (record.arch, record.tags) == ("arm64", {"Odd": "\ufffd"})
    assert record.origin == Origin("", "master", "c0ffee", False)
    assert (store.expiry(record), b"".join(store.log(record))) == (expires, b"built by Go\n")
    assert_sound(store)

    pulled(other, server, NAME)
    assert other.find(NAME) == record
    server.images[NAME]["ExpiresAt"] = None
    assert NAME in pulled(store, server, "app").present
    assert store.expiry(record) is None
    assert NAME in push(store, [open_remote(server.url, {})], [record])[0].present


def test_a_name_that_is_no_time_becomes_that_of_the_upload_and_children_keep_it(store, other, commit, server):
    server.put_foreign("base/v2", tree_with(1), CreatedOn=1_700_000_000.25)
    server.put_foreign("base/v1", tree_with(2), CreatedOn=1_700_000_000.5)
    here = "base/2023-11-14:22:13:20.250000"
    assert pulled(store, server, "base/v2").copied == (here,)
    assert pulled(other, server, here).copied == (here,)
    assert pulled(other, server, "base").copied == ("base/2023-11-14:22:13:20.500000",)
    child = commit(store, tree_with(3), source_image=here)
    assert push(store, [open_remote(server.url, {})], [child])[0].copied == (child.name,)
    assert server.images[child.name]["SourceImage"] == "base/v2"


def test_a_stream_means_the_last_upload_that_is_no_trial(store, other, commit, server):
    older, newer = commit(store, tree_with(1), trial=""), commit(store, tree_with(2), trial="")
    trial = commit(store, tree_with(3), trial="ENV=dev")
    for record in (newer, older, trial):
        push(store, [open_remote(server.url, {})], [record], named=[record.name])
    assert pulled(other, server, "app").copied == (older.name,)
    for reference in ("ap", NAME):
        with pytest.raises(ImageNotFoundError, match="there is no image"):
            pulled(other, server, reference)


def test_notes_that_imagetool_has_passed_on_are_ignored(store, other, commit, server):
    record = commit(store, tree_with(1))
    push(store, [open_remote(server.url, {})], [record])
    server.put_foreign("copy/one", tree_with(2), ReleaseNotes=server.images[record.name]["ReleaseNotes"])
    pulled(other, server, "copy")
    assert contents(other.tree(other.find("copy"))) == contents(tree_with(2))
    server.images[record.name]["FileSystem"] = server.images["copy/one"]["FileSystem"]
    with pytest.raises(StoreError, match="not those that its release notes describe"):
        pulled(other, server, "app")


def test_only_what_the_store_lacks_is_fetched_also_after_a_cut(store, server):
    server.put_foreign("app/one", tree_with(*range(10)))
    server.cuts["GetObjects"] = 3
    with pytest.raises(StoreError, match=r"was cut in ObjectServer\.GetObjects"):
        pulled(store, server, "app")
    assert names(store) == []
    assert 4 * 20_000 < pulled(store, server, "app").size < 5 * 20_000
    server.put_foreign("app/two", tree_with(*range(11)))
    assert 20_000 < pulled(store, server, "app").size < 2 * 20_000
    assert_sound(store)


def rename(name):
    return lambda root, folder, file: folder["EntryList"][0].update(Name=name)


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        *((rename(it), "invalid or repeated name") for it in ("..", "", "a/b", "\0", "x" * 256, "twin")),
        (lambda root, folder, file: folder["EntryList"][0].update(InodeNumber=1), "is /etc again"),
        (lambda root, folder, file: folder["EntryList"][0].update(InodeNumber=99), "has no inode"),
        (lambda root, folder, file: file.update(Mode=0o40755), "invalid mode"),
        (lambda root, folder, file: root.update(Mode=0o100644), "invalid mode"),
        (lambda root, folder, file: file.update(Uid=2**32), "invalid owner"),
        (lambda root, folder, file: file.update(Hash=None), "has no hash"),
        (lambda root, folder, file: file.update(Hash=b"x" * 64), "unknown object"),
        (lambda root, folder, file: file.update(Size=3), "has a wrong size"),
        (lambda root, folder, file: file.update(Size=2**50), "more than 1 TiB"),
    ],
)
def test_an_unsound_image_is_refused_and_stops_no_other(store, server, spoil, fault):
    files = server.put_foreign(NAME, tree_of({"/etc/file": b"content", "/etc/twin": b"other"}))["FileSystem"]
    server.put_foreign("sound/2024-01-01:00:00:00", tree_with(1))
    spoil(files["DirectoryInode"], files["InodeTable"][1][1], files["InodeTable"][2][1])
    with pytest.raises(StoreError, match=fault):
        pulled(store, server)
    assert names(store) == ["sound/2024-01-01:00:00:00"]


def test_a_tree_that_is_too_deep_is_refused(store, server):
    files = server.put_foreign(NAME, tree_of({"/a/file": b""}))["FileSystem"]
    for number in range(1, 5000):
        entries = [{"Name": "a", "InodeNumber": number + 1}]
        files["InodeTable"][number] = (methods.DIRECTORY, {"Mode": 0o40755, "EntryList": entries})
    with pytest.raises(StoreError, match="more than 200 directories deep"):
        pulled(store, server, "app")


def test_content_that_does_not_match_its_hash_is_refused(store, server):
    server.put_foreign(NAME, tree_with(1))
    server.object_path(*server.sizes).write_bytes(noise(2))
    with pytest.raises(StoreError, match="does not match its hash"):
        pulled(store, server, "app")
    assert names(store) == []


@pytest.mark.parametrize(
    ("name", "fields", "fault"),
    [
        ("../app/one", {}, "invalid name"),
        ("alone", {}, "in no directory"),
        (NAME, {"Filter": {"FilterLines": ["("]}}, 'expression "[(]" is invalid'),
        (NAME, {"FileSystem": None}, "it has no files"),
        ("app/9999-01-01:00:00:00", {}, "ahead of this machine's clock"),
    ],
)
def test_unsound_metadata_is_refused(store, server, name, fields, fault):
    server.put_foreign(name, tree_with(1), **fields)
    with pytest.raises(StoreError, match=fault):
        pulled(store, server)


def test_a_loop_of_source_images_is_refused(store, server):
    other = "app/2024-05-06:07:08:10"
    server.put_foreign(NAME, tree_with(1), SourceImage=other)
    server.put_foreign(other, tree_with(2), SourceImage=NAME)
    with pytest.raises(StoreError, match="has no end"):
        pulled(store, server, "app")
