import contextlib

import pytest

from imaginator.deadline import Deadline
from imaginator.sandbox.docker.factory import open_docker
from imaginator.sandbox.sandbox import Sandbox
from imaginator.sandbox.snapshots.cache import Cache
from imaginator.sandbox.snapshots.scanning import scan
from imaginator.sandbox.snapshots.snapshots import Snapshots
from tests import tiny_root
from tests.services.dockerd import running_dockerd


@pytest.fixture(scope="session")
def shared_daemon():
    with running_dockerd() as daemon:
        yield daemon


@pytest.fixture
def daemon(shared_daemon, monkeypatch):
    """Every test must leave it as empty as it found it."""
    for name, value in shared_daemon.environment.items():
        monkeypatch.setenv(name, value)
    before = shared_daemon.contents()
    yield shared_daemon
    assert shared_daemon.contents() == before


@pytest.fixture
def open_sandbox(tmp_path):
    """On the daemon that the environment names."""

    @contextlib.contextmanager
    def opened():
        with (
            contextlib.closing(open_docker()) as factory,
            contextlib.closing(Cache(tmp_path / "objects", 1 << 40)) as cache,
            cache.scratch.lease() as scratch,
            contextlib.closing(factory.runtime(cache, scratch, "amd64")) as runtime,
        ):
            yield Sandbox(runtime, Snapshots(cache), scratch, Deadline())

    return opened


@pytest.fixture
def sandbox(daemon, open_sandbox):
    with open_sandbox() as sandbox:
        yield sandbox


@pytest.fixture(scope="session")
def busybox(tmp_path_factory):
    root = tmp_path_factory.mktemp("busybox")
    tiny_root.fill(root)
    return scan(root, Deadline())
