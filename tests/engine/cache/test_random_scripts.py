"""Random scripts and random edits: whatever is reused or replayed, the image is that of running them all."""

import random

import pytest

from imaginator.engine.progress.events import StepFinished
from imaginator.engine.steps import script
from imaginator.image import trace
from tests.sites import Link, sh
from tests.trees import listing

FOLDERS = ["/w/a", "/w/b", "/w/a/c"]
FILES = [f"{folder}/{name}" for folder in FOLDERS for name in "xyz"]
ACTIONS = {
    "read": "cat {file} > {out}",
    "test": "test -e {file} && echo yes > {out}",
    "mode": "stat -c '%a %h' {file} > {out}",
    "list": "echo {folder}/* > {out}",
    "follow": "cat /w/link > {out}",
    "append": "echo more >> {file}",
    "link": "ln {file} {out}",
    "rename": "mv {folder} {out}",
    "move": "mv {file} {out}",
    "delete": "rm -f {file}",
    "rmdir": "rm -rf {folder}",
    "count": "stat -c %h /w/linked > {out}",
    "index": "cat /var/lib/apt/lists/index > {out}",
    "mount": "cat {site}/data > {out}",
}
# All that the builder needs to take it for apt. Its one index comes from the bind mount.
APT = sh('[ "$1" != update ] || cp {site}/index /var/lib/apt/lists/index')


class Trial:
    def __init__(self, make_site, seed):
        self.rng, self.replays, self.rounds = random.Random(seed), 0, 0
        self.cached, self.uncached = make_site(f"cached-{seed}"), make_site(f"uncached-{seed}")
        self.mounted = self.cached.path / "mounted"
        self.mounted.mkdir()
        for name in ("data", "index"):
            (self.mounted / name).write_text("first")
        files = {f"files{path}": "first\n" for path in self.rng.sample(FILES, 6)}
        files |= {f"files{folder}/keep": "" for folder in FOLDERS} | {"files/w/linked": ""}
        files |= {
            "files/usr/bin/apt-get": APT.format(site=self.mounted),
            "files/etc/apt/sources.list": "deb x",
        }
        files |= self.links()
        actions = self.rng.sample(list(ACTIONS), len(ACTIONS))
        # Those that take whole folders away go last, or the others would have little to look at.
        actions.sort(key=lambda action: action in ("rename", "rmdir"))
        for number in range(7):
            lines = [self.line(action) for action in actions[2 * number : 2 * number + 2]]
            files[f"scripts/{number}"] = (
                "#!/bin/sh\n" + "".join(f"{line} 2>/dev/null\n" for line in lines) + "true\n"
            )
        for site in (self.cached, self.uncached):
            site.settings(
                BindMounts=[str(self.mounted)],
                PackagerTypes={"toy": {"UpdateCommand": ["apt-get", "update"]}},
            )
            site.stream("app", files)

    def line(self, action):
        places = {"file": self.rng.choice(FILES), "folder": self.rng.choice(FOLDERS), "site": self.mounted}
        return ACTIONS[action].format(out=f"/{action}", **places)

    def links(self):
        lines = (f"ln /w/linked /opt-{n}" for n in range(self.rng.randint(1, 4)))
        return {"pre-install-scripts/links": sh(*lines)}

    def edit(self):
        rng, path = self.rng, f"files{self.rng.choice(FILES)}"
        text = f"text {rng.random()}\n"
        match rng.choice(["write", "write", "add", "remove", "mode", "link", "hard link", "data", "index"]):
            case "write":
                edit = {path: text}
            case "add":
                edit = {f"files{rng.choice(FOLDERS)}/new-{self.rounds}": text}
            case "remove":
                edit = {path: None}
            case "mode":
                edit = {path: "#!" + text}
            case "link":
                edit = {"files/w/link": Link(rng.choice(FILES))}
            case "hard link":
                edit = self.links()
            case name:
                (self.mounted / name).write_text(text)
                edit = {}
        for site in (self.cached, self.uncached):
            site.edit("app", edit)

    def differences(self, monkeypatch):
        self.rounds += 1
        run = self.cached.build("app", max_source_age=0)
        self.replays += sum(event.replayed for event in run.of(StepFinished))
        # A new value of a variable is a new key for every script.
        with monkeypatch.context() as patch:
            patch.setenv("IMAGINATOR_TRACES", "off")
            self.uncached.build("app", variables={"ROUND": str(self.rounds)}, max_source_age=0)
        cached, uncached = self.image(self.cached), self.image(self.uncached)
        return {
            p: (cached.get(p), uncached.get(p)) for p in cached | uncached if cached.get(p) != uncached.get(p)
        }

    def image(self, site):
        tree = site.image("app").tree
        return {path: entry._replace(mtime=0) for path, entry in listing(tree).items()}


def first_wrong_image(make_site, monkeypatch, seeds, rounds):
    for seed in seeds:
        trial = Trial(make_site, seed)
        for _ in range(rounds):
            if differences := trial.differences(monkeypatch):
                return seed, trial.rounds, differences
            for _ in range(3):
                trial.edit()
        assert trial.replays > rounds
    return None


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.extended) for seed in (1, 2))])
def test_a_cached_build_equals_an_uncached_one(make_site, monkeypatch, seed):
    assert first_wrong_image(make_site, monkeypatch, [seed], 5 if seed == 0 else 12) is None


def without_mounts(monkeypatch):
    whole = script.script_use
    monkeypatch.setattr(script, "script_use", lambda done, before, _, *rest: whole(done, before, (), *rest))


def without_indexes(monkeypatch):
    whole = script.script_use
    monkeypatch.setattr(script, "script_use", lambda *arguments: whole(*arguments)._replace(indexes=None))


ROWS = {
    "names": lambda monkeypatch: monkeypatch.setattr(trace, "_seen", lambda versions, name: b""),
    "hard links": lambda monkeypatch: monkeypatch.setattr(trace, "_hard_links", lambda tree: {}),
    "listings": lambda monkeypatch: monkeypatch.setattr(trace, "_listing", lambda versions: {}),
    "indexes": without_indexes,
    "mounts": without_mounts,
}


@pytest.mark.extended
@pytest.mark.parametrize("row", ROWS)
def test_no_row_of_a_trace_can_be_left_out(make_site, monkeypatch, row):
    ROWS[row](monkeypatch)
    found = first_wrong_image(make_site, monkeypatch, range(3), 8)
    assert found
