import types

import pytest

from imaginator.publish.ubuntu import distribution
from tests.publish.ubuntu.aws import running_aws
from tests.publish.ubuntu.builds import Target


@pytest.fixture
def target(tmp_path):
    return Target(tmp_path)


@pytest.fixture
def quick_disks(monkeypatch):
    """In place of a disk, the tree's digest in the first and third blocks. Returns the trees exported."""
    exported = []

    def write(publish_request, _):
        exported.append(tree := publish_request.image.tree)
        publish_request.destination.write_bytes(tree.digest.ljust(1 << 20, b"\0") + tree.digest)

    monkeypatch.setattr(distribution, "formats", types.SimpleNamespace(write=write))
    return exported


@pytest.fixture
def aws(monkeypatch, tmp_path):
    from imaginator.publish.ubuntu.ec2 import accounts, amis

    monkeypatch.setattr(accounts, "RETRY_WAITS", (0, 0))
    monkeypatch.setattr(accounts, "FURTHER_WAITS", (0,))
    monkeypatch.setattr(amis, "POLL_SECONDS", 0)
    with running_aws(monkeypatch, tmp_path) as aws:
        yield aws
