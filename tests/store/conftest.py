import types

import pytest

from imaginator.deadline import Deadline
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.store import Store
from tests.trees import draft_of


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def store(folder):
    with Store(folder) as opened:
        yield opened


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "build.log"
    path.write_bytes(b"the log\n")
    return path


@pytest.fixture
def commit(log):
    def commit(store, tree, stream="app", expires=None, **fields):
        return store.commit(draft_of(tree, stream, **fields), tree, log, Deadline(), expires)

    return commit


@pytest.fixture
def other(tmp_path):
    """Another machine's store."""
    with Store(tmp_path / "other") as opened:
        yield opened


@pytest.fixture
def remote(tmp_path):
    return open_remote(str(tmp_path / "remote"))


@pytest.fixture
def clock(monkeypatch):
    """Stands still unless `now` is changed."""
    clock = types.SimpleNamespace(now=1_700_000_000.0)
    monkeypatch.setattr("time.time", lambda: clock.now)
    return clock
