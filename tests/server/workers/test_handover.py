import pytest

from imaginator.deadline import Deadline
from imaginator.errors import StoreError, UsageError
from imaginator.image.record import Record
from imaginator.progress import silent
from imaginator.server.workers.handover import accept, offer, open_shared_remote


def test_a_tree_travels_without_becoming_an_image(site, make_site, tmp_path):
    image, server = site.built({"files/a": "text"}), make_site("server")
    remote, received = open_shared_remote(str(tmp_path / "remote")), []
    remote.working(silent, Deadline()).create()
    server.store.layout.prepare_for_writing()
    draft = Record("app", image.tree.root, image.record.arch)
    before = list(site.store.images())

    def receive():
        with server.store.keeping_objects(Deadline(), silent):
            tree = accept(server.store, remote, draft, Deadline())
            received.append(tree.read(b"/a"))

    with pytest.raises(StoreError):
        receive()
    offer(site.store, remote, draft, image.tree, Deadline(), receive)

    assert received == [b"text"]
    assert list(site.store.images()) == before
    assert list(server.store.images()) == list((tmp_path / "remote").glob("records/*/*")) == []


def test_a_server_is_no_shared_remote():
    with pytest.raises(UsageError, match="a server cannot be the remote that workers share"):
        open_shared_remote("HTTPS://images.example.org")
