import random
import stat
import subprocess
import sys
import time

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import CancelledError, ImageNotFoundError, StoreError, TimeLimitError
from imaginator.image.objects import CHUNK_SIZE
from imaginator.image.patching import ComputedFile, Trigger
from imaginator.image.record import Owners, Package
from imaginator.image.tree import Tree
from imaginator.store.names import key_and_stamp
from imaginator.store.packs import packing
from imaginator.store.records import read_record
from imaginator.store.store import Store
from tests.trees import (
    contents,
    counted,
    draft_of,
    file,
    listing,
    random_tree,
    sample_tree,
    tree_of,
    with_streamed_file,
)

SMALL = tree_of({"/etc/motd": b"hello"})


def set_clock(monkeypatch, seconds):
    monkeypatch.setattr(time, "time", lambda: seconds)


def test_an_image_reads_back_whole_in_another_store_object(store, folder, commit):
    tree = sample_tree()
    record = commit(
        store,
        tree,
        "team/app",
        source_image="base/2024-01-01:00:00:00",
        tags={"é": "\udcff"},
        filter=(),
        triggers=(Trigger("nginx", ("/etc/nginx/.*",), do_reload=True),),
        computed_files=(ComputedFile("/etc/issue", "server:1"),),
        packages=(Package("bash", "5.2", 7),),
        owners=Owners(("ann",), ("ops",)),
        extra={"Notes": [1, {"a": None}]},
        variant="\udcfe",
        inputs="abc",
        confirmed=1_700_000_000.123456789,
    )
    with Store(folder, create=False) as other:
        assert other.find("team/app") == other.find(record.name) == record
        assert other.newest("team/app", "\udcfe") == record
        assert listing(other.tree(record)) == listing(tree)
        assert contents(other.tree(record)) == contents(tree)
        assert b"".join(other.log(record)) == b"the log\n"


def test_random_generations_all_read_back(store, commit):
    tree, images = Tree.empty(), []
    for seed in range(25):
        tree = random_tree(seed, base=tree)
        record = commit(store, tree)
        images.append((record, listing(tree), contents(tree)))
        tree = store.tree(record)
    for record, entries, files in images:
        assert (listing(store.tree(record)), contents(store.tree(record))) == (entries, files)


def test_an_empty_tree_with_an_empty_log_needs_no_pack(store, folder, commit, log):
    log.write_bytes(b"")
    record = commit(store, Tree.empty())
    assert list(store.tree(record).walk()) == [(b"/", record.root)]
    assert b"".join(store.log(record)) == b""
    assert list((folder / "packs").iterdir()) == []


def test_a_one_file_edit_reads_and_stores_one_path(store, commit):
    noise = random.Random(1).randbytes
    base = commit(store, tree_of({f"/d{a}/e{b}/f": noise(500) for a in range(20) for b in range(20)}))
    before = set((store.path / "packs").iterdir())
    edited, asked = counted(tree_of({"/d3/e4/f": b"edited"}, store.tree(base)))
    record = commit(store, edited)
    assert (len(asked.directories), len(asked.files)) == (3, 1)
    [pack] = set((store.path / "packs").iterdir()) - before
    assert pack.stat().st_size < 4000
    assert store.tree(record).read(b"/d3/e4/f") == b"edited"


def test_a_tree_that_is_stored_is_not_read_again(store, commit):
    commit(store, sample_tree())
    again, asked = counted(sample_tree())
    commit(store, again, "other")
    assert asked.directories == asked.files == []


def test_equal_contents_are_stored_once_and_compressed(store, commit):
    noise = random.Random(2).randbytes(300_000)
    copies = {f"/{n}/{n}": noise for n in range(10)}
    commit(store, tree_of({**copies, "/text": b"compressible\n" * 500_000}))
    assert 300_000 < store.disk_usage() < 450_000


def test_disk_usage_is_what_du_counts(store, commit):
    commit(store, sample_tree())
    assert store.disk_usage() == int(subprocess.check_output(["du", "-sB1", store.path]).split()[0])


def test_a_file_of_zeros_takes_almost_no_room(store, commit):
    zeros = bytes(CHUNK_SIZE)
    record = commit(store, with_streamed_file(SMALL, b"/sparse", lambda: iter([zeros] * 300 + [b"end"])))
    [pack] = (store.path / "packs").iterdir()
    assert pack.stat().st_size < 2500
    tree = store.tree(record)
    assert sum(map(len, tree.stream(tree.get(b"/sparse")))) == 300 * CHUNK_SIZE + 3


@pytest.mark.parametrize(("limit", "value"), [("FULL_PACK_SIZE", 3000), ("MAX_OBJECTS", 3)])
def test_a_large_commit_makes_several_packs(store, commit, monkeypatch, limit, value):
    monkeypatch.setattr(packing, limit, value)
    tree = tree_of({f"/{n}": random.Random(n).randbytes(1000) for n in range(12)})
    record = commit(store, tree)
    assert len(list((store.path / "packs").iterdir())) >= 4
    assert contents(store.tree(record)) == contents(tree)


@pytest.mark.parametrize("actual", [b"HELLO", b"hell", b"hello!", b""])
def test_content_that_does_not_match_its_entry_is_refused(store, commit, actual):
    tree = tree_of({"/etc/motd": b"hello"})
    tree.objects.files[tree.get(b"/etc/motd").digest] = lambda: iter([actual])
    with pytest.raises(StoreError, match="/etc/motd does not match its hash"):
        commit(store, tree)
    assert list(store.images()) == list((store.path / "unfinished").iterdir()) == []
    assert contents(store.tree(commit(store, SMALL))) == contents(SMALL)


def test_a_wrong_size_or_directory_is_refused(store, commit):
    entry = SMALL.get(b"/etc/motd")
    with pytest.raises(StoreError, match="/etc/motd does not match"):
        commit(store, tree_of({"/etc/motd": entry._replace(size=6)}, SMALL))
    tree = tree_of({"/etc/motd": file()})
    tree.objects.directories[tree.get(b"/etc").digest] = SMALL.objects.read_directory(
        SMALL.get(b"/etc").digest
    )
    with pytest.raises(StoreError, match="/etc does not match"):
        commit(store, tree)


def test_a_commit_stops_when_cancelled_in_the_middle_of_a_file(store, log):
    deadline, given = Deadline(), []

    def chunks():
        for number in range(50):
            given.append(number)
            if len(given) == 60:  # The first fifty were for its digest.
                deadline.cancel()
            yield b"x" * CHUNK_SIZE

    tree = with_streamed_file(SMALL, b"/large", chunks)
    with pytest.raises(CancelledError):
        store.commit(draft_of(tree), tree, log, deadline)
    assert len(given) == 60
    assert list(store.images()) == list((store.path / "unfinished").iterdir()) == []


def test_a_missing_log_is_named(store, tmp_path):
    with pytest.raises(StoreError, match=r"absent\.log: No such file"):
        store.commit(draft_of(SMALL), SMALL, tmp_path / "absent.log", Deadline())


def test_names_count_within_a_second_and_sort_as_numbers(store, commit, monkeypatch):
    set_clock(monkeypatch, 1_700_000_000.9)
    names = [commit(store, SMALL).name for _ in range(12)]
    assert names == ["app/2023-11-14:22:13:20", *(f"app/2023-11-14:22:13:20.{n}" for n in range(1, 12))]
    set_clock(monkeypatch, 1_700_000_001)
    last = commit(store, SMALL)
    assert (last.name, last.created) == ("app/2023-11-14:22:13:21", 1_700_000_001)
    assert [record.name for record in store.images("app")] == [*names, last.name]


def test_the_last_image_is_the_newest_after_the_clock_steps_back(store, commit, monkeypatch):
    set_clock(monkeypatch, 1_700_000_000)
    commit(store, SMALL)
    set_clock(monkeypatch, 1_699_990_000)
    last = commit(store, SMALL)
    assert (last.name, last.created) == ("app/2023-11-14:22:13:20.1", 1_699_990_000)
    assert store.newest("app") == last
    (store.path / "index.sqlite").unlink()
    assert store.newest("app") == last


def test_streams_never_collide(store, commit):
    streams = ["base", "base/x", "Base", "base-x", "a/" * 900 + "z", "日本", "\udcff", "../up", "x'%_+"]
    records = {stream: commit(store, SMALL, stream) for stream in streams}
    for stream, record in records.items():
        assert store.find(stream) == store.find(record.name) == record
        assert list(store.images(stream)) == [record]
    assert [record.stream for record in store.images()] == sorted(streams)
    assert sorted(path.name for path in store.path.parent.iterdir()) == ["build.log", "store"]


def test_newest_tells_variants_apart(store, commit):
    plain, first, second = (commit(store, SMALL, variant=variant) for variant in ("", "a", "a"))
    other = commit(store, SMALL, variant="b")
    assert first != second
    assert [store.newest("app", v) for v in (None, "", "a", "c")] == [other, plain, second, None]
    assert store.newest("other") is None


def test_newest_opens_one_record_however_many_there_are(store, commit):
    *older, last = (commit(store, SMALL) for _ in range(20))
    for record in older:
        [path] = store.path.glob(f"records/*/{record.name.removeprefix('app/')}.record")
        path.write_bytes(b"unreadable")
    assert store.newest("app") == last


def test_an_unknown_image_gets_a_hint(store, commit):
    record = commit(store, SMALL, "base/debian-12")
    for reference, hint in [
        ("base/debain-12", 'did you mean "base/debian-12"'),
        ("base/debian-12/2001-01-01:00:00:00", record.name),
        ("base/debian-12/latest", record.name),
        ("other", "build it first"),
        ("", "build it first"),
        ("a\0/2001-01-01:00:00:00.99999999999999999999", "build it first"),
    ]:
        with pytest.raises(ImageNotFoundError) as raised:
            store.find(reference)
        assert hint in raised.value.hint


@pytest.mark.parametrize("moment", [1_700_000_000.8588169, 1_700_000_000.8588173])
def test_the_index_and_the_records_file_agree_on_when_it_was_confirmed(store, commit, moment):
    record = commit(store, SMALL, inputs="old", confirmed=moment)
    assert store.find(record.name) == read_record(store.layout, *key_and_stamp(record.name))


def test_a_confirmation_shows_everywhere_and_changes_no_record(store, folder, commit):
    record = commit(store, SMALL, inputs="old", confirmed=1.0)
    [path] = folder.glob("records/*/*")
    before = path.read_bytes()
    confirmed = store.confirm(record, "new", 2.5)
    assert confirmed == record._replace(inputs="new", confirmed=2.5)
    with Store(folder) as other:
        assert [other.find(record.name), other.newest("app", ""), *other.images()] == [confirmed] * 3
    assert path.read_bytes() == before
    with pytest.raises(ImageNotFoundError):
        store.confirm(record._replace(name="app/2001-01-01:00:00:00"), "new", 3.0)


@pytest.mark.parametrize("text", [b"", b"failed\n", b"line \xff\n" * 500_000], ids=len)
def test_the_last_failure_log_is_kept(store, log, text):
    assert store.failure_log("a/b") is None
    store.keep_failure_log("a/b", log)
    log.write_bytes(text)
    store.keep_failure_log("a/b", log)
    assert b"".join(store.failure_log("a/b")) == text
    assert store.failure_log("a") is None
    assert store.disk_usage() < 100_000


def test_a_stream_has_one_builder_at_a_time(store, folder):
    waits = []
    with store.lock_stream("a", Deadline(), lambda: waits.append("first")), Store(folder) as other:
        with other.lock_stream("a/b", Deadline(), lambda: waits.append("another stream")):
            pass
        brief = Deadline().within(0.05, "the build", "wait")
        with pytest.raises(TimeLimitError), other.lock_stream("a", brief, lambda: waits.append("second")):
            pass
    with pytest.raises(FileNotFoundError), store.lock_stream("a", Deadline(), lambda: waits.append("third")):
        (folder / "the build's own error").read_bytes()
    assert waits == ["second"]


@pytest.mark.parametrize("exists", [False, True])
def test_a_store_that_is_not_created_is_empty_until_somebody_makes_it(folder, commit, exists):
    if exists:
        folder.mkdir()
    with Store(folder, create=False) as store:
        assert (list(store.images()), store.newest("app"), store.failure_log("app")) == ([], None, None)
        store.clear_leftovers()
        with pytest.raises(ImageNotFoundError):
            store.find("app")
        with pytest.raises(StoreError, match="no image store"):
            commit(store, SMALL)
        assert (folder.exists(), list(folder.glob("*"))) == (exists, [])
        with Store(folder) as other:
            record = commit(other, SMALL)
        assert store.find("app") == record


@pytest.mark.parametrize("exists", [False, True])
def test_a_new_store_is_private(tmp_path, exists):
    folder = tmp_path / "a" / "store"
    if exists:
        (folder / "lost+found").mkdir(parents=True)
    Store(folder).close()
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


@pytest.mark.parametrize("create", [False, True])
@pytest.mark.parametrize(
    ("name", "text", "says"),
    [
        ("store/notes.txt", "mine", "not empty and is not an image store"),
        ("store/format", "A4", "not the format file"),
        ("store/format", "imaginator store 2\n", "format version 2"),
        ("store", "a file", "Not a directory"),
    ],
)
def test_what_is_not_a_usable_store_is_refused_and_untouched(tmp_path, create, name, text, says):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(text)
    before = {path: path.stat().st_mode for path in tmp_path.rglob("*")}
    with pytest.raises(StoreError, match=says):
        Store(tmp_path / "store", create=create)
    assert {path: path.stat().st_mode for path in tmp_path.rglob("*")} == before


def test_looking_up_an_image_imports_nothing_slow(store, commit):
    commit(store, SMALL)
    program = """
import sys, pathlib
from imaginator.store.names import key_and_stamp
from imaginator.store.records import read_record
from imaginator.store.store import Store
print(Store(pathlib.Path(sys.argv[1])).newest("app").stream, *sys.modules)
"""
    stream, *modules = subprocess.check_output([sys.executable, "-c", program, store.path], text=True).split()
    assert stream == "app"
    assert not {"zstandard", "concurrent.futures", "difflib", "logging"} & set(modules)


def test_memory_does_not_grow_with_a_file(tmp_path):
    program = """
import itertools, os, pathlib, sys
from imaginator.deadline import Deadline
from imaginator.api import export
from imaginator.store.names import key_and_stamp
from imaginator.store.records import read_record
from imaginator.store.store import Store
from tests.trees import Tree, draft_of, with_streamed_file
noise, null = os.urandom(1 << 20), pathlib.Path(os.devnull)
tree = with_streamed_file(Tree.empty(), b"/large", lambda: (noise[1:] + b"x" for _ in range(300)))
store = Store(pathlib.Path(sys.argv[1]))
record = store.commit(draft_of(tree), tree, null, Deadline())
export(store, record.name, null, "tar.lz4")
print(store.disk_usage(), pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
os.unlink(*store.path.glob("packs/*"))
"""
    repository = __file__.rsplit("/", 3)[0]
    output = subprocess.check_output([sys.executable, "-c", program, tmp_path / "store"], cwd=repository)
    stored, peak_kib = map(int, output.split())
    assert stored > 300 << 20
    assert peak_kib < 150 << 10
