"""Real commands that are killed, or that fill the disk, harm nothing and succeed when they are run again.

Each runs in a fork of this process, which has imported all that it needs, and dies just after one of its own
calls that may change the disk. So every kill falls inside the work.
"""

import contextlib
import io
import itertools
import multiprocessing
import random
import shutil
import signal
import types

import pytest

from imaginator.cli.main import command_line
from imaginator.store.maintenance.garbage_collection import collect
from imaginator.store.maintenance.retention import KeepRule
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.remotes.push.pushing import push
from imaginator.store.store import Store
from tests.sites import Site, sh
from tests.store import children
from tests.store.stores import PAST, assert_sound, exports, noise
from tests.trees import contents

pytestmark = pytest.mark.extended


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """A store whose older images have expired, and a remote that has those and one that the store lacks."""
    site = Site(tmp_path_factory.mktemp("model"))
    remote = open_remote(str(site.path / "remote"))

    def build(stream, *seeds):
        files = {f"files/{seed}/data": noise(seed).hex() for seed in seeds}
        shutil.rmtree(site.project / "manifests" / stream, ignore_errors=True)
        site.stream(stream, files | {"scripts/1": sh("echo made >/made")})
        site.build(stream)
        return site.store.find(stream)

    for seeds in ((1, 2, 3), (4,), (1, 5)):
        site.store.set_expiry(record := build("app", *seeds), PAST)
        push(site.store, [remote], [record])
    push(site.store, [remote], [theirs := build("theirs", 6, 7, 8)])
    build("app", 1, 9, 10, 11)
    archives = exports(site.store)
    site.store.delete(theirs.name)
    collect(site.store, [KeepRule("*", 10)])
    site.store.close()
    site.edit("app", {"files/new/data": noise(12, 60_000).hex()})
    return types.SimpleNamespace(site=site, archives=archives)


def invoke(site, top, *arguments):
    """Returns the exit status and stderr."""
    options = ["-C", site.project, "--store", top / "store", "--cache-dir", top / "cache"]
    with contextlib.redirect_stderr(io.StringIO()) as errors, contextlib.redirect_stdout(io.StringIO()):
        status = command_line.main([*map(str, (*options, *arguments))], standalone_mode=False)
    return status or 0, errors.getvalue()


class Scene:
    """A copy of the model, for one command. The disk has its store or its remote, whichever it writes."""

    def __init__(self, model, command, top):
        self._model, self._command, self._top = model, command, top
        url = top / "remote"
        self._arguments = {
            "build": ["build", "app"],
            "gc": ["gc"],
            "gc --remote": ["gc", "--remote", url],
            "push": ["push", url],
            "pull": ["pull", url],
        }[command]
        self._is_remote = command in ("push", "gc --remote")

    def reset(self, disk=None):
        shutil.rmtree(self._top, ignore_errors=True)
        self._top.mkdir()
        for name in ("store", "remote"):
            place = self._top / name
            if disk and (name == "remote") == self._is_remote:
                shutil.rmtree(disk / name, ignore_errors=True)
                place.symlink_to(disk / name)
                place = disk / name
            shutil.copytree(self._model.site.path / name, place)
        self._before = self._images()

    def run(self):
        return invoke(self._model.site, self._top, *self._arguments)

    def check_unharmed(self):
        images = self._images()
        assert {name: self._model.archives.get(name, it) for name, it in images.items()} == images
        old_apps = [name for name in self._before if name.startswith("app/")][:-1]
        assert self._before.keys() - images.keys() <= set(old_apps if "gc" in self._command else ())
        return images

    def check_rerun(self):
        status, errors = self.run()
        assert status == 0, errors
        images = self.check_unharmed()
        if "gc" in self._command:
            assert sum(name.startswith("app/") for name in images) == 1
        elif self._command == "build":
            assert len(images) == len(self._before) + 1
            with Store(self._top / "store") as store:
                assert (
                    contents(store.tree(store.find("app")))[b"/new/data"] == noise(12, 60_000).hex().encode()
                )
        else:
            assert images == self._model.archives

    def _images(self):
        """The exports of what the command writes to, after checking that it is sound."""
        shutil.rmtree(self._top / "copy", ignore_errors=True)
        with Store(self._top / ("copy" if self._is_remote else "store")) as store:
            if self._is_remote:
                pull(store, open_remote(str(self._top / "remote")), [])
            assert_sound(store)
            return exports(store)


@pytest.fixture(autouse=True)
def small_transfers(monkeypatch):
    monkeypatch.setattr("imaginator.store.remotes.packs.TRANSFER_PACK_SIZE", 30_000)


def run_watched(scene, watch, in_commit):
    """Calls `watch` at the start, or else only once the build begins to store its image."""
    commit = Store.commit
    if in_commit:
        Store.commit = lambda *arguments, **options: (watch(), commit(*arguments, **options))[1]
    else:
        watch()
    assert scene.run()[0] == 0


def count_writes(scene, in_commit):
    total, calls = multiprocessing.RawValue("i"), itertools.count(1)

    def watch():
        children.after_each_write(lambda: setattr(total, "value", next(calls)))

    scene.reset()
    children.run(run_watched, scene, watch, in_commit)
    return total.value


@pytest.mark.parametrize(
    ("command", "in_commit", "kills"),
    [
        ("build", False, 25),
        ("build", True, 25),
        ("gc", False, 35),
        ("gc --remote", False, 25),
        ("push", False, 45),
        ("pull", False, 45),
    ],
)
def test_kills_at_200_points_lose_nothing(model, tmp_path, command, in_commit, kills):
    scene = Scene(model, command, tmp_path / "scene")
    scene.reset()
    scene.check_rerun()  # Whatever the command imports is now there for its forks.
    total = count_writes(scene, in_commit)
    for point in random.Random(command).sample(range(1, total + 1), total):
        scene.reset()
        child = children.start(run_watched, scene, lambda n=point: children.die_after_write(n), in_commit)
        status = children.status_of(child)
        if status == 0:  # The count varies a little with the timing of threads.
            continue
        assert status == -signal.SIGKILL
        scene.check_unharmed()
        scene.check_rerun()
        if (kills := kills - 1) == 0:
            break
    assert kills == 0


@pytest.mark.parametrize("command", ["build", "gc", "gc --remote", "push", "pull"])
def test_a_full_disk_loses_nothing(model, tmp_path, command):
    def fill_and_run(disk):
        children.mount_tmpfs(disk, 8 << 20)
        scene, failures = Scene(model, command, tmp_path / "scene"), 0
        for pages in (0, 1, 3, 8, 17, 20, 24, 30):
            scene.reset(disk)
            children.fill(disk, pages * 4096)
            status, errors = scene.run()
            failures += status
            assert status == 0 or "No space left on device" in errors or "disk is full" in errors, errors
            scene.check_unharmed()
            (disk / "filler").unlink()
            scene.check_rerun()
        assert failures or "gc" in command  # A collection makes its own room.

    (tmp_path / "disk").mkdir()
    children.run(fill_and_run, tmp_path / "disk")
