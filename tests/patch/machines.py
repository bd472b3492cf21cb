"""A root in a test's folder, with a store, a cache and a service manager of its own."""

import os
import subprocess
import time

from imaginator.deadline import Deadline
from imaginator.image.patching import Trigger
from imaginator.image.tree import Tree
from imaginator.patch.report import PatchRequest
from imaginator.patch.run import patch
from imaginator.patch.settings import PatchSettings
from imaginator.store.store import Store
from tests.store import children
from tests.trees import draft_of, listing, read_tree, tree_of

# Notes its arguments and the root's /version. A file `fail ARGUMENTS` beside it holds the status to end with,
# and a file `do ARGUMENTS` is run first.
RECORDER = """#!/bin/sh
here=${0%/*}
[ ! -f "$IMAGINATOR_ROOT/version" ] || read -r version < "$IMAGINATOR_ROOT/version"
echo "$*${version:+ at $version}" >> "$here/calls"
[ ! -e "$here/do $*" ] || . "$here/do $*"
[ ! -e "$here/fail $*" ] || { read -r status < "$here/fail $*"; echo broken >&2; exit "$status"; }
"""


def trigger(service, *match_lines, **fields):
    return Trigger(service, match_lines or ("/version",), **fields)


def entries(tree):
    """What a patch answers for: not its own folder, the mtimes of directories, or who shares an inode."""
    return {
        path: entry._replace(link_group=b"", mtime=0 if entry.is_directory else entry.mtime)
        for path, entry in listing(tree).items()
        if not path.startswith(b"/.imaginator")
    }


def let_ctimes_age():
    """A scan remembers nothing about a file that changed in the last 50 ms."""
    time.sleep(0.07)


def boot_again(monkeypatch):
    now = os.urandom(4).hex()
    for module in ("run", "apply.update"):
        monkeypatch.setattr(f"imaginator.patch.{module}.boot_id", lambda: now)


def in_own_mounts(machine, test):
    def child():
        (machine.path / "scratch").mkdir()
        children.mount_tmpfs(machine.path / "scratch", 4096)
        test()

    children.run(child)


def bind(source, point):
    subprocess.run(["mount", "--bind", source, point], check=True)


class Machine:
    def __init__(self, path):
        self.path, self.root, self.cache = path, path / "root", path / "cache"
        self.store, self.manager = path / "store", path / "manager"
        self.root.mkdir(parents=True)
        self.manager.mkdir()
        recorder = self.program("record")
        self.settings = PatchSettings(service_command=(recorder,), reboot_command=(recorder, "reboot"))
        self.notices = []

    def program(self, name, text=RECORDER):
        (self.manager / name).write_text(text)
        (self.manager / name).chmod(0o755)
        return str(self.manager / name)

    def configure(self, **settings):
        self.settings = self.settings._replace(**settings)

    def image(self, files, stream="app", filter=(), **fields):
        """Stores an image and returns its name. Its filter is empty, so it deletes."""
        tree = files if isinstance(files, Tree) else tree_of(files)
        (log := self.path / "log").touch()
        draft = draft_of(tree, stream, filter=filter)._replace(**fields)
        with Store(self.store) as store:
            return store.commit(draft, tree, log, Deadline()).name

    def attempt(self, image, **options):
        """None rolls back."""
        with Store(self.store, create=False) as store:
            request = PatchRequest(self.root, image, **options)
            return patch(request, store, self.cache, self.settings, self.notices.append)

    def patch(self, image, **options):
        report = self.attempt(image, **options)
        assert (list(report.refusals), list(report.failures)) == ([], []), (report.refusals, report.failures)
        return report

    def install(self, files, **fields):
        """Brings the root to a new image, whatever it takes, and forgets the calls that this made."""
        name = self.image(files, **fields)
        self.patch(name, force=True, allow_disruption=True)
        self.calls()
        return name

    def refusal(self, image, **options):
        """Why the update is refused, once it is seen that nothing happened."""
        before = self.entries()
        report = self.attempt(image, **options)
        assert (report.applied, self.entries(), self.calls()) == (False, before, [])
        return "\n".join(refusal.message for refusal in report.refusals)

    def drift(self, image):
        report = self.attempt(image, dry_run=True)
        return {os.fsdecode(change.path): change.aspects for change in report.changes}

    def entries(self):
        return entries(read_tree(self.root))

    def text(self, path):
        return (self.root / path).read_text()

    def calls(self):
        """Since it was last asked."""
        log = self.manager / "calls"
        lines = log.read_text().splitlines() if log.exists() else []
        log.unlink(missing_ok=True)
        return lines

    def fail(self, call, status=1):
        """Returns the file that makes it so."""
        (path := self.manager / f"fail {call}").write_text(f"{status}\n")
        return path

    def kill_at(self, call, signal="KILL"):
        """The patch gets the signal when it next makes this call."""
        (self.manager / f"do {call}").write_text(f'rm "$here/do {call}"; kill -{signal} $PPID\n')
