"""A lost or damaged index costs nothing. Any other damage is an error that names the file."""

import io
import random
import shutil

import pytest
from blake3 import blake3

from imaginator import api
from imaginator.errors import StoreError
from imaginator.store.names import key_and_stamp
from imaginator.store.store import Store
from tests.store.stores import exported, flip
from tests.trees import contents, counted, listing, random_tree, sample_tree, tree_of

SMALL = tree_of({"/etc/motd": b"hello " * 20, "/etc/issue": b"Debian"})


@pytest.mark.parametrize("content", [None, b"", b"not a database" * 500], ids=["deleted", "empty", "garbage"])
def test_the_index_is_rebuilt(folder, commit, content):
    trees = [sample_tree(), random_tree(1), random_tree(2)]
    with Store(folder) as store:
        records = [commit(store, tree, "app", variant=str(n)) for n, tree in enumerate(trees)]
    index = folder / "index.sqlite"
    index.unlink()
    if content is not None:
        index.write_bytes(content)
    with Store(folder, create=False) as store:
        assert list(store.images()) == records
        assert store.newest("app", "1") == records[1]
        assert [contents(store.tree(record)) for record in records] == [contents(tree) for tree in trees]
    assert index.read_bytes().startswith(b"SQLite")


def test_packs_and_records_alone_are_a_store(store, tmp_path, commit):
    record = commit(store, SMALL)
    for name in ("packs", "records"):
        shutil.copytree(store.path / name, tmp_path / "copy" / name)
        (tmp_path / "copy" / name / "README").write_text("unknown files are ignored")
    shutil.copy(store.path / "format", tmp_path / "copy")
    with Store(tmp_path / "copy") as copy:
        assert contents(copy.tree(copy.find("app"))) == contents(store.tree(record))


def test_an_index_that_is_deleted_while_in_use_misses_no_image(store, folder, commit):
    first = commit(store, SMALL)
    (folder / "index.sqlite").unlink()
    with Store(folder) as other:
        second = commit(other, random_tree(1))
        third = commit(store, random_tree(2))
        assert list(other.images()) == list(store.images()) == [first, second, third]


def test_an_old_index_does_not_make_a_commit_replace_an_image(folder, commit, monkeypatch):
    monkeypatch.setattr("time.time", lambda: 1_700_000_000)
    with Store(folder) as store:
        commit(store, SMALL)
    old = (folder / "index.sqlite").read_bytes()
    with Store(folder) as store:
        second = commit(store, SMALL, tags={"n": "2"})
    (folder / "index.sqlite").write_bytes(old)
    with Store(folder) as store:
        assert commit(store, SMALL).name.endswith(".2")
        assert store.find(second.name) == second


def test_after_a_rebuild_a_directory_is_trusted_only_once_it_is_checked(store, commit):
    commit(store, tree_of({"/lost": b"in the first pack"}))
    [first] = (store.path / "packs").iterdir()
    tree = tree_of({"/a/b/lost": b"in the first pack", "/a/kept": b"in the second"})
    record = commit(store, tree)
    first.unlink()
    with pytest.raises(StoreError, match=f"{first} is missing"):
        contents(store.tree(record))
    (store.path / "index.sqlite").unlink()
    with pytest.raises(StoreError, match="is missing from the store"):
        contents(store.tree(record))

    again, asked = counted(tree)
    commit(store, again)
    assert asked.files == [tree.get(b"/a/b/lost").digest]
    assert contents(store.tree(record)) == contents(tree)
    again, asked = counted(tree)
    commit(store, again)
    assert asked.directories == []


def test_a_reader_follows_objects_into_another_pack(store, tmp_path, commit):
    tree = store.tree(commit(store, SMALL))
    listing(tree)
    [old] = (store.path / "packs").iterdir()
    with Store(tmp_path / "other") as other:
        commit(other, tree_of({"/more": b"more"}, SMALL))
    shutil.copytree(other.path / "packs", store.path / "packs", dirs_exist_ok=True)
    old.unlink()
    (store.path / "index.sqlite").unlink()
    assert contents(tree) == contents(SMALL)


@pytest.mark.parametrize("rebuild", [False, True])
def test_no_flipped_byte_of_a_pack_gives_wrong_content(folder, commit, rebuild):
    with Store(folder) as store:
        record = commit(store, SMALL)
    [pack] = (folder / "packs").iterdir()
    size, messages = pack.stat().st_size, []
    for offset in random.Random(0).sample(range(size), 60) if rebuild else range(size):
        flip(pack, offset)
        if rebuild:
            (folder / "index.sqlite").unlink()
        with Store(folder) as store:
            try:
                found = contents(store.tree(record)), b"".join(store.log(record))
            except StoreError as error:
                messages.append(error.message)
            else:
                assert found == (contents(SMALL), b"the log\n")
        flip(pack, offset)
    assert len(messages) > 50
    assert all(str(pack) in message or (rebuild and "is missing" in message) for message in messages)


def test_a_damaged_large_file_never_reads_to_its_end(store, commit):
    content = random.Random(3).randbytes(3_000_000)
    tree = store.tree(commit(store, tree_of({"/large": content})))
    [pack] = (store.path / "packs").iterdir()
    flip(pack, 5000)
    read = bytearray()
    with pytest.raises(StoreError, match="does not match its hash"):
        any(map(read.extend, tree.stream(tree.get(b"/large"))))
    assert 0 < len(read) < len(content)


def test_a_pack_that_is_cut_short_is_named(store, commit):
    record = commit(store, SMALL)
    [pack] = (store.path / "packs").iterdir()
    pack.write_bytes(pack.read_bytes()[:30])
    with pytest.raises(StoreError, match=f"{pack} is damaged"):
        contents(store.tree(record))


@pytest.mark.parametrize("rebuild", [False, True])
@pytest.mark.parametrize("damage", ["flipped", "empty", "malformed", "misplaced"])
def test_a_damaged_record_is_named_and_hides_no_other(store, commit, rebuild, damage):
    older, other = commit(store, SMALL), commit(store, SMALL, "other")
    [sound] = store.path.glob("records/app*/*")
    commit(store, SMALL)
    [path] = set(store.path.glob("records/app*/*")) - {sound}
    flip(path, 40)
    replacements = {"empty": b"", "malformed": blake3(b"x").digest() + b"x", "misplaced": sound.read_bytes()}
    path.write_bytes(replacements.get(damage, path.read_bytes()))
    if rebuild:
        (store.path / "index.sqlite").unlink()

    with pytest.raises(StoreError, match=f"{path} is damaged"):
        store.find("app")
    listed = []
    with pytest.raises(StoreError, match=f"{path} is damaged"):
        any(map(listed.append, store.images()))
    assert listed == [older, other]
    store.delete(f"app/{path.stem}")  # As the hint says.
    assert store.find("app") == older


def test_a_damaged_source_stops_only_the_exports_that_read_the_chain(store, commit):
    base = commit(store, SMALL, "base")
    app = commit(store, SMALL, source_image=base.name)
    flip(store.layout.record(*key_and_stamp(base.name)), 0)
    api.export(store, "app", archive := io.BytesIO())
    assert blake3(archive.getvalue()).hexdigest() == exported(store, app)
    with pytest.raises(StoreError, match=f"(?s)is damaged.*imaginator delete {base.name}"):
        api.export(store, "app", io.BytesIO(), "oci-archive")
