"""A remote whose hashes are all right can still hold what no store should take."""

import pytest

from imaginator.errors import StoreError
from imaginator.store.names import key_and_stamp
from imaginator.store.remotes.listing import confirmation_file, record_id
from imaginator.store.remotes.pull.pulling import pull
from tests.store.remotes.forgery import NAME, RECORDS, TREES, Forge
from tests.store.stores import assert_sound, names
from tests.trees import directory, tree_of


@pytest.fixture
def forge(remote):
    return Forge(remote)


def test_the_forge_itself_makes_sound_images(store, remote, forge):
    children = {b"a": forge.nest(directory(), 199), b"b": forge.nest(forge.file(), 20, (b"a", b"b"))}
    encoded = forge.image(forge.directory(children), unknown="kept")
    remote.files.write(confirmation_file(*key_and_stamp(NAME), record_id(encoded)), b'{"inputs": 1}')
    assert pull(store, remote, []).copied == (NAME,)
    assert [path.read_bytes() for path in store.path.glob("records/*/*.*")] == [encoded]
    assert_sound(store)


@pytest.mark.parametrize("case", TREES)
def test_an_unsound_tree_is_refused_and_stops_no_other_image(store, remote, forge, commit, case):
    stored, (children, fault) = commit(store, tree_of({"/x": b"stored"}), "local"), TREES[case]
    forge.image(forge.nest(forge.file(b"sound"), 1), "sound/2025-01-01:00:00:00")
    forge.image(forge.directory(children(forge)))
    with pytest.raises(StoreError, match=fault):
        pull(store, remote, [])
    assert names(store) == [stored.name, "sound/2025-01-01:00:00:00"]
    assert_sound(store)


@pytest.mark.parametrize("case", RECORDS)
def test_an_unsound_record_is_refused(store, remote, forge, case):
    fields, fault = RECORDS[case]
    forge.image(directory(), **fields)
    with pytest.raises(StoreError, match=fault):
        pull(store, remote, [])
    assert names(store) == []


def test_a_loop_of_sources_is_refused_even_in_two_pulls(store, remote, forge):
    other = "base/2025-01-01:00:00:00"
    forge.image(directory(), source_image=other)
    pull(store, remote, [])
    forge.image(directory(), other, source_image=NAME)
    with pytest.raises(StoreError, match="has no end"):
        pull(store, remote, ["base"], with_sources=False)
    assert names(store) == [NAME]
