import pytest

from tests.services.imageserver import imageserver_for_test


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr("imaginator.store.remotes.backends.files.PAUSES", (0, 0))
    with imageserver_for_test(tmp_path, monkeypatch) as running:
        yield running
