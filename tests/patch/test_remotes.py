"""--pull-from, on each kind of remote."""

import shutil

import pytest

from imaginator.errors import ImageNotFoundError, ImaginatorError
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.push.pushing import push
from imaginator.store.store import Store
from tests.patch.machines import Machine, entries, trigger
from tests.server.servers import serving_site
from tests.store.children import needs_root
from tests.store.remotes.backends.test_s3 import URL, s3  # noqa: F401
from tests.store.stores import damage, noise
from tests.trees import tree_of

pytestmark = needs_root
SIZE = 400_000


@pytest.fixture
def builder(tmp_path):
    return Machine(tmp_path / "builder")


@pytest.fixture
def directory(tmp_path):
    return str(tmp_path / "remote")


@pytest.fixture
def bucket(s3):  # noqa: F811
    return URL


@pytest.fixture
def server(site, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("IMAGINATOR_TOKEN", raising=False)
    with serving_site(site) as api:
        yield api.url


def publish(builder, url, files, **fields):
    name = builder.image(files, **fields)
    with Store(builder.store) as store:
        push(store, [open_remote(url)], [store.find(name)])
    return name


@pytest.mark.parametrize(
    "kind", ["directory", *(pytest.param(kind, marks=pytest.mark.extended) for kind in ("bucket", "server"))]
)
def test_only_what_the_root_lacks_is_fetched(machine, builder, request, kind):
    url = request.getfixturevalue(kind)
    old = {f"/usr/{seed}": noise(seed, SIZE) for seed in range(6)}
    publish(builder, url, old)
    assert machine.patch("app", pull_from=url).received_bytes > 6 * SIZE

    new = old | {"/usr/0": noise(10, SIZE), "/moved": old["/usr/0"], "/copied": old["/usr/1"]}
    name = publish(builder, url, new)
    foreseen = machine.attempt("app", pull_from=url, dry_run=True)
    assert (foreseen.image, foreseen.fetch_files, foreseen.fetch_bytes) == (name, 1, SIZE)
    assert foreseen.received_bytes < SIZE / 4
    assert SIZE < machine.patch("app", pull_from=url).received_bytes < 1.25 * SIZE
    assert machine.entries() == entries(tree_of(new))

    (machine.root / "usr/3").write_text("drift")
    assert SIZE < machine.patch(name, pull_from=url).received_bytes < 1.25 * SIZE
    assert machine.entries() == entries(tree_of(new))
    machine.patch(None)
    assert machine.text("usr/3") == "drift"
    assert machine.drift(machine.attempt(None, dry_run=True).old_image).keys() == {"/usr/3"}
    assert not machine.store.exists()
    with pytest.raises(ImageNotFoundError, match='no image "other"'):
        machine.attempt("other", pull_from=url)


def test_what_the_machines_store_has_is_not_fetched(machine, builder, directory):
    machine.image({"/elsewhere": noise(1, SIZE)}, stream="other")
    publish(builder, directory, {"/a": noise(1, SIZE), "/b": b"new"})
    report = machine.patch("app", pull_from=directory)
    assert (report.fetch_bytes, (machine.root / "a").read_bytes()) == (3, noise(1, SIZE))


def test_damage_on_the_remote_changes_nothing_and_what_was_fetched_is_kept(machine, builder, directory):
    machine.install({"/version": b"1"})
    files = {"/a": noise(1, SIZE), "/b": noise(2, SIZE), "/c": noise(3, SIZE), "/version": b"2"}
    publish(builder, directory, files, triggers=(trigger("web"),))
    damage(directory, files["/b"])
    with pytest.raises(ImaginatorError, match="damaged"):
        machine.attempt("app", pull_from=directory)
    assert (set(machine.entries()), machine.calls()) == ({b"/", b"/version"}, [])
    shutil.rmtree(directory)
    publish(builder, directory, files)
    assert machine.patch("app", pull_from=directory).fetch_bytes < 3 * SIZE
    assert machine.entries() == entries(tree_of(files))


def test_a_remote_inside_the_root_survives(machine, builder):
    url = str(machine.root / "srv/remote")
    (machine.root / "srv").mkdir()
    publish(builder, url, {"/a": b"a"})
    machine.patch("app", pull_from=url, force=True)
    assert [record.stream for record in open_remote(url).images()] == ["app"]
