import hashlib
import os
import stat
import time

import pytest

from imaginator.errors import StoreError
from imaginator.image.objects import ZERO_CHUNK
from imaginator.image.patching import ComputedFile, Trigger
from imaginator.image.record import Origin, Owners, Package
from imaginator.progress import Notice
from imaginator.srpc import methods
from imaginator.store.journals.decisions import Author, revoke
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.dominator.hashes import ObjectHashes
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.remotes.push.pushing import push
from tests.services.site_certificates import IMAGINATOR_METHODS
from tests.store.stores import PAST, assert_sound, exported, noise, tree_with
from tests.trees import MTIME, random_tree, sample_tree, symlink, tree_of, with_streamed_file


def pushed(store, server, *records, notices=None, named=()):
    def note(event):
        if isinstance(event, Notice) and notices is not None:
            notices.append((event.message, len(server.uploads)))

    [transfer] = push(store, [open_remote(server.url, {})], records, note, named=named)
    return transfer


def inode_at(image, path):
    number, (kind, inode) = None, (methods.DIRECTORY, image["FileSystem"]["DirectoryInode"])
    for name in path.split("/")[1:]:
        [number] = [entry["InodeNumber"] for entry in inode["EntryList"] if entry["Name"] == name]
        kind, inode = image["FileSystem"]["InodeTable"][number]
    return number, kind, inode


def sha512(content):
    return hashlib.sha512(content).digest()


def test_the_whole_image_arrives_as_the_fleet_reads_it_and_comes_back_the_same(store, other, commit, server):
    expires, base = int(time.time()) + 3600, commit(store, tree_with(1), "base/debian")
    record = commit(
        store,
        sample_tree(),
        "team/app",
        expires,
        source_image=base.name,
        tags={"Stage": "prod"},
        filter=("/tmp/.*",),
        triggers=(Trigger("ssh", ("/etc/ssh/.*",), do_reload=True, high_impact=True, sort_name="1"),),
        computed_files=(ComputedFile("/etc/empty", "generator:6972"),),
        packages=(Package("bash", "5.2", 7000),),
        owners=Owners(("ann",), ("ops",)),
        origin=Origin("https://git.example.org/images.git", "main", "c0ffee", False),
    )
    notices = []
    assert pushed(store, server, record, notices=notices).copied == (base.name, record.name)
    image = server.images[record.name]
    trigger = {"Service": "ssh", "SortName": "1", "DoReboot": False, "DoReload": True, "HighImpact": True}
    expected = {
        "BuildBranch": "main",
        "BuildCommitId": "c0ffee",
        "BuildGitUrl": "https://git.example.org/images.git",
        "Filter": {"FilterLines": ["/tmp/.*"]},
        "Triggers": {"Triggers": [trigger | {"MatchLines": ["/etc/ssh/.*"]}]},
        "BuildLog": {"Object": sha512(b"the log\n"), "URL": ""},
        "ExpiresAt": expires,
        "OwnerGroups": ["ops"],
        "OwnerUsers": ["ann"],
        "Packages": [{"Name": "bash", "Size": 7000, "Version": "5.2"}],
        "SourceImage": base.name,
        "Tags": {"Stage": "prod"},
    }
    assert {key: image[key] for key in expected} == expected
    su, times = inode_at(image, "/usr/bin/su"), {"MtimeSeconds": MTIME, "MtimeNanoSeconds": 0}
    assert su == inode_at(image, "/etc/su")
    assert su[2] == {"Mode": 0o104755, "Uid": 0, "Gid": 0, "Size": 6, "Hash": sha512(b"setuid"), **times}
    disk = {"Mode": stat.S_IFBLK | 0o660, "Uid": 0, "Gid": 6, "Rdev": os.makedev(4095, 1048575), **times}
    assert inode_at(image, "/dev/disk")[1:] == (methods.SPECIAL, disk)
    computed = {"Mode": 0o100644, "Uid": 0, "Gid": 0, "Source": "generator:6972"}
    assert inode_at(image, "/etc/empty")[1:] == (methods.COMPUTED, computed)
    assert [entry["Name"] for entry in inode_at(image, "/order")[2]["EntryList"]] == ["a", "a-b", "a.b"]
    losses = [(text.split("cannot hold ")[1].split(" in ")[0], sent) for text, sent in notices]
    assert losses == [  # Only the base's file, log and notes had been sent.
        ("the ACLs of /srv/shared, /srv/with-acl", 3),
        ("the capabilities of /usr/bin/ping", 3),
        ("the extended attributes of /srv/xattrs", 3),
    ]

    assert pull(other, open_remote(server.url, {}), ["team/app"]).copied == (base.name, record.name)
    assert other.find("team/app") == record
    assert exported(other, record) == exported(store, record)
    assert (other.expiry(record), b"".join(other.log(record))) == (expires, b"the log\n")
    assert_sound(other)
    assert pushed(other, server, record).present == (base.name, record.name)


def test_random_trees_come_back(store, other, commit, server):
    records = [commit(store, random_tree(seed), f"app/{seed}") for seed in range(12)]
    pushed(store, server, *records)
    pull(other, open_remote(server.url, {}), [])
    assert list(other.images()) == list(store.images())
    assert_sound(other)


@pytest.mark.parametrize(("ours", "theirs"), [(None, None), ((), {"FilterLines": ()})])
def test_no_filter_and_an_empty_one_stay_apart(store, other, commit, server, ours, theirs):
    record = commit(store, tree_with(1), filter=ours)
    pushed(store, server, record)
    assert server.images[record.name]["Filter"] == theirs
    server.images[record.name]["ReleaseNotes"] = None
    pull(other, open_remote(server.url, {}), ["app"])
    assert other.find("app").filter == ours


def test_a_computed_file_is_found_through_links(store, commit, server):
    tree = tree_of({"/lib": symlink(b"usr/lib"), "/usr/lib/x": b""})
    record = commit(store, tree, computed_files=(ComputedFile("/lib/x", "generator:1"),))
    pushed(store, server, record)
    assert inode_at(server.images[record.name], "/usr/lib/x")[1] == methods.COMPUTED


@pytest.mark.parametrize("way", ["CheckObjects", "counted refusals", "first refusal"])
def test_only_missing_objects_are_sent_and_each_is_hashed_once(store, commit, server, monkeypatch, way):
    if way == "CheckObjects":
        monkeypatch.setenv("IMAGINATOR_DOMINATOR_CERTS", str(server.authority.issue("root", ["*.*"])))
    server.counts_unknown_objects = way != "first refusal"
    files = {f"/srv/{number}": b"content %d" % number for number in range(700)}
    elsewhere = {server.put_object(content) for content in list(files.values())[100:160:3]}
    pushed(store, server, commit(store, tree_of(files)))
    assert len(server.uploads) == len(set(server.uploads)) == 700 - len(elsewhere) + 2
    assert elsewhere.isdisjoint(server.uploads)
    assert bool(server.calls["CheckObjects"]) == (way == "CheckObjects")

    server.uploads.clear()
    hashed, work_out = [], ObjectHashes.work_out
    monkeypatch.setattr(ObjectHashes, "work_out", lambda *given: hashed.append(1) or work_out(*given))
    record = commit(store, tree_of(files | {"/srv/345": b"edited"}))
    pushed(store, server, record)
    assert server.uploads == [sha512(b"edited"), server.images[record.name]["ReleaseNotes"]["Object"]]
    assert len(hashed) == 1


def test_a_file_with_huge_holes_is_refused_by_its_name(store, commit, server):
    record = commit(store, with_streamed_file(tree_with(1), b"/lastlog", lambda: iter([ZERO_CHUNK] * 1100)))
    with pytest.raises(StoreError, match="/lastlog has over a gigabyte of holes"):
        pushed(store, server, record)


def test_a_damaged_file_of_hashes_costs_only_time(store, commit, server):
    pushed(store, server, commit(store, tree_with(1)))
    (store.layout.remotes / "sha512.sqlite").write_bytes(noise(0))
    assert pushed(store, server, commit(store, tree_with(1, 2))).copied


def test_objects_that_are_collected_before_the_image_is_added_are_sent_again(store, commit, server):
    server.collections = 2
    record = commit(store, tree_with(1))
    assert pushed(store, server, record).copied == (record.name,)
    assert server.uploads.count(sha512(noise(1))) == 3


def test_what_must_not_become_the_latest_goes_only_by_its_full_name(store, commit, server):
    old, revoked, good = (commit(store, tree_with(seed), trial="") for seed in range(3))
    trial = commit(store, tree_with(4), trial="ENV=dev")
    revoke(store, revoked, Author("ann", "it does not boot"))
    pushed(store, server, good)
    notices = []
    assert pushed(store, server, old, revoked, trial, notices=notices).copied == ()
    reasons = [f"the place of the newer {good.name}", "it is revoked", "it is a trial (ENV=dev)"]
    assert all(reason in text for reason, (text, _) in zip(reasons, notices, strict=True))
    assert server.latest("app") == good.name
    assert pushed(store, server, trial, named=[trial.name]).copied == (trial.name,)


def test_a_trial_there_holds_up_no_image_and_a_trial_source_stays_here(store, commit, server):
    variant = commit(store, tree_with(1), "base", trial="A=1")
    good = commit(store, tree_with(2), source_image=variant.name, trial="")
    trial = commit(store, tree_with(3), trial="branch topic")
    pushed(store, server, trial, named=[trial.name])
    assert pushed(store, server, good).copied == (good.name,)


def test_a_streams_images_go_oldest_first(store, commit, server):
    first, second = commit(store, tree_with(1)), commit(store, tree_with(2))
    assert pushed(store, server, second, first).copied == (first.name, second.name)


def test_a_newer_image_of_the_go_imaginator_stays_the_latest(store, commit, server):
    record = commit(store, tree_with(1))
    theirs = server.put_foreign("app/2001-01-01:00:00:00", tree_with(2), CreatedOn=time.time() + 60)
    assert pushed(store, server, record).copied == ()
    theirs["CreatedOn"] -= 600
    assert pushed(store, server, record).copied == (record.name,)


def test_an_expiry_is_put_off_and_never_shortened(store, commit, server):
    now, notices = int(time.time()), []
    record = commit(store, tree_with(1), expires=now + 100)
    for ours, theirs in [(now + 100, now + 100), (now + 900, now + 900), (now + 50, now + 900), (None, None)]:
        store.set_expiry(record, ours)
        pushed(store, server, record, notices=notices)
        assert server.images[record.name]["ExpiresAt"] == theirs
    assert ["cannot shorten" in text for text, _ in notices] == [True]


def test_an_image_that_the_server_drops_as_expired_is_no_success(store, commit, server):
    server.clock_ahead = 7200
    for expires in (PAST, time.time() + 3600):
        record = commit(store, tree_with(1), expires=expires)
        with pytest.raises(StoreError, match="has expired"):
            pushed(store, server, record, named=[record.name])


def test_another_image_of_the_same_name_is_a_conflict(store, commit, server):
    record = commit(store, tree_with(1))
    server.put_foreign(record.name, tree_with(2))
    with pytest.raises(StoreError, match="is one image in this store and another on dominator://"):
        pushed(store, server, record)


def test_a_denied_method_is_named_and_a_better_certificate_finishes(store, commit, server, monkeypatch):
    record = commit(store, tree_with(1))
    with monkeypatch.context() as patched:
        allowed = [it for it in IMAGINATOR_METHODS if "AddImage" not in it]
        patched.setenv("IMAGINATOR_DOMINATOR_CERTS", str(server.authority.issue("ann", allowed)))
        with pytest.raises(StoreError, match=r"does not let this certificate call ImageServer\.AddImage"):
            pushed(store, server, record)
    assert pushed(store, server, record).copied
    assert len(server.uploads) == 3


def test_a_certificate_that_may_only_upload_is_enough(store, commit, server, monkeypatch):
    allowed = [it for it in IMAGINATOR_METHODS if "GetObjects" not in it]
    monkeypatch.setenv("IMAGINATOR_DOMINATOR_CERTS", str(server.authority.issue("ann", allowed)))
    first, second = commit(store, tree_with(1)), commit(store, tree_with(1, 2))
    assert pushed(store, server, first).copied
    assert pushed(store, server, first, second)[1:3] == ((second.name,), (first.name,))


def test_a_replica_names_its_master_and_takes_images_into_directories_that_it_has(store, commit, server):
    server.master, record = "master.example.org:6971", commit(store, tree_with(1))
    with pytest.raises(StoreError, match="is a replica") as caught:
        pushed(store, server, record)
    assert caught.value.hint == "push to dominator://master.example.org:6971"
    server.directories.add("app")
    assert pushed(store, server, record).copied


def test_a_name_that_was_deleted_is_an_error_unless_it_is_only_a_source(store, commit, server):
    base = commit(store, tree_with(1), "base")
    pushed(store, server, base)
    server.delete(base.name)
    with pytest.raises(StoreError, match="never takes a name again"):
        pushed(store, server, base)
    child = commit(store, tree_with(2), source_image=base.name)
    assert pushed(store, server, child).copied == (child.name,)


def test_pushing_again_finishes_what_a_cut_connection_left(store, commit, server):
    record = commit(store, tree_with(*range(10)))
    server.cuts["AddObjects"] = 3
    with pytest.raises(StoreError, match=r"was cut in ObjectServer\.AddObjects"):
        pushed(store, server, record)
    assert not server.images
    server.cuts["AddImage"] = 1
    assert pushed(store, server, record).copied == (record.name,)
    assert len(server.uploads) == 12
