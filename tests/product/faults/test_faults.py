"""Seeded kills, full disks, lost files and clock jumps, among real builds, transfers and collections.

FAULTS says how many there are. `make faults` runs a thousand.
"""

# ruff: noqa: T201 - pytest shows the history of a world that fails.

import collections
import contextlib
import errno
import functools
import gc
import json
import os
import random
import signal
from pathlib import Path

import pytest

from imaginator.store.expiry import DamagedExpiryError
from imaginator.store.journals.following import follow
from imaginator.store.remotes.backends.kinds import open_remote
from tests.product.faults.world import World
from tests.store import children

pytestmark = [pytest.mark.extended, children.needs_root]

FAULTS = int(os.environ.get("FAULTS", "50"))
FAULTS_IN_A_WORLD = 25
HOUR, DAY, YEAR = 3600, 86400, 365 * 86400
JUMPS = (12 * HOUR, -12 * HOUR, 2 * DAY, -2 * DAY, YEAR, -YEAR, -20 * YEAR)
WORKS = {
    "build": 3,
    "commit": 4,
    "push": 4,
    "pull": 1,
    "collect": 3,
    "collect_remote": 3,
    "repair": 1,
    "expire": 3,
    "pin": 1,
    "delete": 1,
    "revoke": 1,
}


class History:
    def __init__(self, world, seed):
        self.world, self.rng = world, random.Random(seed)
        self.counts = collections.Counter()
        self._writes = {}
        self._versions = iter(range(100, 10**6))
        for kind in ("build", "build", "commit", "commit", "push"):
            self.succeed(kind)

    def run(self, faults):
        while self.counts.total() < faults:
            self.succeed(self.rng.choice(["commit", "expire", "push"]))
            fault = self.rng.choice(
                [self.kill, self.kill, self.fill_a_disk, self.fill_a_disk, self.lose, self.jump]
            )
            if fault():
                self.counts[fault.__name__] += 1
            assert self.world.is_called_sound()
            self.world.check_store()
            self.world.check_remote()

    def kill(self):
        kind = self._any_work()
        die = lambda: os.kill(os.getpid(), signal.SIGKILL)  # noqa: E731
        outcome = self.attempt(kind, at_write=self._point_in(kind), fault=die)
        assert outcome.error in ("", "killed")
        return outcome.error

    def fill_a_disk(self):
        """It counts only if the work is stopped by it."""
        kind, free = self._any_work(), self.rng.choice([0, 0, 0, 4096, 16384])
        disk = self.world.disks[kind in ("push", "collect_remote")]
        at_write = self._point_in(kind)
        outcome = self.attempt(kind, at_write=at_write, fault=lambda: children.fill(disk, free))
        assert outcome.error == "" or os.strerror(errno.ENOSPC) in outcome.error
        assert self.world.is_called_sound()
        (disk / "filler").unlink(missing_ok=True)
        return outcome.error

    def jump(self):
        kind, seconds = (
            self.rng.choice(["build", "commit", "commit", self._any_work()]),
            self.rng.choice(JUMPS),
        )
        self.attempt(kind, clock=seconds)
        if self.rng.random() < 0.5:
            self.attempt("push", clock=seconds)
        if kind == "build":
            names = [self.succeed("build", is_edited=False).value]
        else:
            names = [self.succeed("commit", stream=stream).value for stream in ("base", "child")]
        notices = self.succeed("push").notices
        for name in names:
            followed = follow(open_remote(self.world.url), name.rpartition("/")[0]).name
            assert followed == name or any(f"do not get {name}," in notice for notice in notices)
        return True

    def lose(self):
        return self.rng.choice([self._lose_here, self._lose_here, self._lose_there])()

    def _lose_here(self):
        world = self.world
        pushed = self.succeed("push").value
        for record in list(world.store.images()):
            if record.name not in pushed:  # It is dated wrongly, so nothing could bring it back.
                assert not self._delete(record.name).error
        path = self._lose_one_of(world.store.path)
        if world.is_called_sound():
            world.check_store()
        if path.name == "format":
            path.write_text("imaginator store 1\n")  # As the error says.
        # Before anybody repairs it, work goes on. It may fail, but not succeed with an image that is harmed.
        for kind in self.rng.sample(["build", "commit", "collect", "push", "pull"], 3):
            if not self.attempt(kind, is_edited=False).error and (kind, path.suffix) == ("pull", ".pack"):
                world.check_store()
        assert self.succeed("repair").value
        return True

    def _lose_there(self):
        world = self.world
        with world.copy_of_remote() as copy:
            path = self._lose_one_of(Path(world.url))
            if path.name == "format":
                path.write_text("imaginator remote 1\n")
            world.push(copy)
        return True

    def _lose_one_of(self, top):
        """It draws a kind of file first, or the rare ones would never be lost."""
        kinds = collections.defaultdict(list)
        for path in sorted(top.rglob("*")):
            if path.is_file():
                kinds[path.relative_to(top).parts[0], path.suffix.strip(".0123456789abcdef")].append(path)
        weights = [{"packs": 8, "records": 3}.get(folder, 1) for folder, _ in kinds]
        path = self.rng.choice(self.rng.choices([*kinds.values()], weights)[0])
        print("lost", path)
        self.world.store.close()
        path.unlink()
        return path

    def _point_in(self, kind):
        """The first time, it is past the end, which tells how many writes there are."""
        return self.rng.randint(1, self._writes[kind] * 9 // 8 + 1) if kind in self._writes else 10**9

    def _any_work(self):
        return self.rng.choices([*WORKS], [*WORKS.values()])[0]

    def succeed(self, kind, **options):
        outcome = self.attempt(kind, **options)
        assert not outcome.error, outcome.error
        return outcome

    def attempt(self, kind, *, is_edited=True, stream=None, **conditions):
        """Does the work, and notes what is owed. What it may let go is not owed even if it fails."""
        world, attempt = self.world, functools.partial(self.world.attempt, **conditions)
        if kind == "build":
            if is_edited:
                self._version = next(self._versions)
                world.edit(self._version)
            outcome = self._stored(attempt(lambda: world.build(self._version)))
        elif kind == "commit":
            stream = stream or self.rng.choice(["base", "child"])
            seeds = [next(self._versions), *self.rng.sample(range(6), 2)]
            work = lambda: world.commit(stream, seeds, self._source_of(stream))  # noqa: E731
            outcome = self._stored(attempt(work))
        elif kind in ("expire", "pin", "delete", "revoke"):
            outcome = self._decide(kind, attempt)
        else:
            outcome = attempt(getattr(world, kind))
            if kind == "push" and not outcome.error:
                world.kept_there |= outcome.value & world.kept
        print(kind, conditions.get("clock", ""), conditions.get("at_write", ""), outcome)
        if outcome.writes and not outcome.error:
            self._writes[kind] = outcome.writes
        return outcome

    def _source_of(self, stream):
        base = self.world.store.newest("base") if stream == "child" else None
        return base and base.name

    def _stored(self, outcome):
        if not outcome.error:
            store = self.world.store
            record = store.find(outcome.value.rpartition("/")[0])
            assert record.name == outcome.value
            self.world.check_image(store, record, set())
            with contextlib.suppress(DamagedExpiryError):  # A build may keep an image whose expiry is lost.
                if store.expiry(record) is None:
                    self.world.kept.add(record.name)
        return outcome

    def _decide(self, kind, attempt):
        world = self.world
        names = [it.name for it in world.store.images() if kind != "revoke" or "seeds" in it.tags]
        name = self.rng.choice(names)
        if kind == "delete":
            return self._delete(name, attempt)
        if kind == "expire":
            for owed in (world.kept, world.kept_there, world.pinned):
                owed.discard(name)
        outcome = attempt(lambda: getattr(world, kind)(name))
        if not outcome.error:
            for owed in {"pin": (world.kept, world.pinned), "revoke": (world.revoked,)}.get(kind, ()):
                owed.add(name)
        return outcome

    def _delete(self, name, attempt=None):
        self.world.kept.discard(name)
        self.world.pinned.discard(name)
        return (attempt or self.world.attempt)(lambda: self.world.store.delete(name))


@pytest.mark.parametrize("seed", range(FAULTS // FAULTS_IN_A_WORLD))
def test_nothing_is_lost_and_nothing_is_wrongly_called_sound(tmp_path, seed, record_property):
    top, counts = tmp_path / "world", tmp_path / "counts.json"

    def live():
        top.mkdir()
        children.mount_tmpfs(top, 256 << 20)  # Syncs cost nothing there.
        history = History(World(top), seed)
        gc.freeze()  # Or each fork would copy all that pytest has made.
        history.run(FAULTS_IN_A_WORLD)
        counts.write_text(json.dumps(history.counts))

    process = children.start(live, daemon=False)
    assert children.status_of(process, 600) == 0, "see the traceback on stderr"
    record_property("faults", json.loads(counts.read_text()))
