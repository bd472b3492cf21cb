"""A builder and its remote on small disks of their own, the work that is done on them, and what they owe."""

import contextlib
import itertools
import pickle
import shutil
import signal
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.engine.progress import events
from imaginator.errors import BuildError, ImaginatorError
from imaginator.progress import Notice
from imaginator.store.journals.decisions import Author, revoke
from imaginator.store.maintenance.garbage_collection import collect
from imaginator.store.maintenance.repair import repair
from imaginator.store.maintenance.verification import verify
from imaginator.store.names import key_and_stamp
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.garbage_collection import collect_remote
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.remotes.push.pushing import push
from imaginator.store.store import Store
from tests.sites import Site, sh
from tests.store import children
from tests.store.stores import PAST, tree_with
from tests.trees import contents, draft_of

DISK_SIZE = 48 << 20
FILE_SIZE = 3000


class Outcome(NamedTuple):
    value: object = None
    error: str = ""
    """That of a failure which was reported as it should be, or "killed"."""
    writes: int = 0
    notices: tuple[str, ...] = ()


class World:
    """Make it in a process of its own, since it mounts disks. Work that meets a fault is forked."""

    def __init__(self, top: Path):
        self.disks = [top / "builder", top / "shared"]
        for disk in self.disks:
            disk.mkdir(parents=True)
            children.mount_tmpfs(disk, DISK_SIZE)
        self.top, self.url = top, str(top / "shared/remote")
        self.site = Site(top / "builder")
        self.site.project = Path(shutil.move(self.site.project, top))  # The project is no subject here.
        self.store = self.site.store
        self.kept: set[str] = set()
        """The images that the store has accepted, and that nobody has let go."""
        self.kept_there: set[str] = set()
        self.revoked: set[str] = set()
        self.pinned: set[str] = set()
        """Those that were told never to expire."""
        self._roots = {}
        self._checked_remote = None
        self._ahead = 0.0
        self._notices: list[str] = []
        real = time.time
        time.time = lambda: real() + self._ahead

    def attempt(self, work, *, clock=0, at_write=0, fault=None) -> Outcome:
        """`fault` is called just after that call of the work's which may change a disk."""
        self._ahead += 10  # As between real commands, so that images get names of their own.
        self.store.close()
        if not fault:
            return self._outcome_of(work, clock)
        answer = self.top / "answer"

        def child():
            writes = itertools.count(1)
            children.after_each_write(lambda: next(writes) == at_write and fault())
            outcome = self._outcome_of(work, clock)
            sys.setprofile(None)
            threading.setprofile(None)
            answer.write_bytes(pickle.dumps(outcome._replace(writes=next(writes) - 1)))

        status = children.status_of(children.start(child))
        assert status in (0, -signal.SIGKILL), "the work crashed: see its traceback on stderr"
        return Outcome(error="killed") if status else pickle.loads(answer.read_bytes())

    def _outcome_of(self, work, clock):
        self._ahead += clock
        self._notices = []
        try:
            return Outcome(work(), notices=tuple(self._notices))
        except ImaginatorError as error:
            return Outcome(error=str(error))
        except OSError as error:  # The command line reports these too.
            return Outcome(error=str(ImaginatorError.from_os_error(error)))
        finally:
            self._ahead -= clock

    def progress(self, event):
        self._notices += [event.message] if isinstance(event, Notice) else []

    def build(self, version):
        run = self.site.attempt("app")
        for event in run.of(events.StreamFinished):
            if event.failure:
                raise BuildError(
                    "\n".join([*event.failure.output, event.failure.message]), event.failure.hint
                )
        image = self.site.image("app")
        assert image.text("/made") == f"{version}\n"
        return image.record.name

    def edit(self, version):
        self.site.stream("app", {"files/version": f"{version}\n", "scripts/make": sh("cat /version >/made")})

    def commit(self, stream, seeds, source):
        tree = tree_with(*seeds, size=FILE_SIZE)
        draft = draft_of(tree, stream, source_image=source, tags={"seeds": " ".join(map(str, seeds))})
        (log := self.top / "log").write_text(f"{seeds}\n")
        return self.store.commit(draft, tree, log, Deadline()).name

    def push(self, store=None):
        store = store or self.store
        [transfer] = push(store, [open_remote(self.url)], list(store.images()), self.progress)
        return {*transfer.copied, *transfer.present}

    def pull(self, store=None):
        pull(store or self.store, open_remote(self.url), [], self.progress)

    def collect(self):
        collect(self.store)

    def collect_remote(self):
        collect_remote(open_remote(self.url), abandoned_after=-60)

    def repair(self):
        return repair(self.store, [open_remote(self.url)]).is_sound

    def expire(self, name):
        self.store.set_expiry(self.store.find(name), PAST)

    def pin(self, name):
        self.store.set_expiry(self.store.find(name), None)

    def revoke(self, name):
        revoke(self.store, self.store.find(name), Author("test", "a fault"))

    def is_called_sound(self):
        try:
            with Store(self.store.path) as store:
                return verify(store).is_sound
        except ImaginatorError:
            return False

    def check_store(self):
        """All that it owes, read without the help of `verify`."""
        images = self._check_images(self.store, self.kept)
        assert self.revoked <= {it.image for journal in self.store.journals() for it in journal.revocations}
        for name in self.pinned:
            assert self.store.layout.expiry(*key_and_stamp(name)).exists()
            assert self.store.expiry(images[name]) is None

    def check_image(self, store, record, seen):
        """Reads each object that is not among `seen`. A read checks the hash."""
        tree, pending = store.tree(record), [record.root]
        if record.name not in self._roots and "seeds" in record.tags:
            seeds = map(int, record.tags["seeds"].split())
            assert contents(tree) == contents(tree_with(*seeds, size=FILE_SIZE))
        assert self._roots.setdefault(record.name, record.root) == record.root
        list(store.log(record))
        while pending:
            if (entry := pending.pop()).digest and entry.digest not in seen:
                seen.add(entry.digest)
                if entry.is_directory:
                    pending += tree.children(entry).values()
                else:
                    list(tree.stream(entry))

    def _check_images(self, store, owed):
        images, seen = {record.name: record for record in store.images()}, set()
        assert owed <= images.keys()
        for record in images.values():
            self.check_image(store, record, seen)
        return images

    @contextlib.contextmanager
    def copy_of_remote(self):
        """A new machine's store, whose clock is so far on that it passes over nothing."""
        folder = self.top / "new"
        shutil.rmtree(folder, ignore_errors=True)
        self._ahead += (lead := 30 * 365 * 86400)
        try:
            with Store(folder) as store:
                self.pull(store)
                yield store
        finally:
            self._ahead -= lead

    def check_remote(self):
        state = sorted(Path(self.url).rglob("*")), set(self.kept_there)
        if state != self._checked_remote:
            with self.copy_of_remote() as store:
                self._check_images(store, self.kept_there)
        self._checked_remote = state
