"""A changeset is held against a model that knows only a flat table of paths."""

import random

import pytest

from imaginator.image import paths
from imaginator.image.changeset import Changeset, Edit
from imaginator.image.objects import file_digest
from tests.trees import contents, directory, file, listing, random_tree, symlink, tree_of

NAMES = [b"a", b"a-b", b"b", b"c c", b"new"]


def random_changeset(rng, directories):
    texts, edits = {}, []

    def fill(path, origin, depth):
        edits.append(Edit(path, directory(rng.choice([0o755, 0o700]), mtime=rng.randrange(99)), origin))
        for name in rng.sample(NAMES, rng.randrange(4) if depth < 3 else 0):
            below, text = paths.join(path, name), rng.randbytes(9)
            texts[file_digest(text)] = text
            written = file()._replace(digest=file_digest(text), size=len(text))
            match rng.choice("ddnmfhlr"):
                case "d":
                    fill(below, origin and paths.join(origin, name), depth + 1)
                case "n":
                    fill(below, b"", depth + 1)
                case "m":
                    fill(below, rng.choice(directories), depth + 1)
                case "f":
                    edits.append(Edit(below, written))
                case "h":
                    linked = written._replace(link_group=b"inode %d" % len(edits))
                    edits.extend([Edit(below, linked), Edit(below + b".link", linked)])
                case "l":
                    edits.append(Edit(below, symlink(b"/a")))
                case "r":
                    edits.append(Edit(below, None))

    fill(paths.ROOT, paths.ROOT, 0)
    return Changeset(edits, lambda digest: iter([texts[digest]])), texts


def modelled(changeset, base):
    before = listing(base)
    table = dict(before)
    for path, entry, origin, _ in changeset.edits:
        table = {p: e for p, e in table.items() if not paths.is_within(p, path)}
        if origin in before and before[origin].is_directory:
            inside = (p for p in before if p != origin and paths.is_within(p, origin))
            table |= {paths.join(path, p[len(origin) :].lstrip(b"/")): before[p] for p in inside}
        table |= {path: entry} if entry else {}
    return table


def comparable(table):
    """With each file's names in place of the name of its group."""
    names = {p: sorted(q for q in table if table[q].link_group == e.link_group) for p, e in table.items()}
    return {p: (e._replace(link_group=b""), names[p] if e.link_group else [p]) for p, e in table.items()}


@pytest.mark.parametrize("seed", range(60))
def test_it_does_the_same_to_any_tree_and_brings_its_own_content(seed):
    rng, first = random.Random(seed), random_tree(seed)
    directories = [path for path, entry in first.walk() if entry.is_directory and path != paths.ROOT]
    made, texts = random_changeset(rng, directories or [b"/a"])
    changeset = Changeset.decode(made.encode(), made.read_file)
    for base in (first, random_tree(seed + 100, 10, first), random_tree(seed + 200), tree_of({})):
        applied = changeset.apply(base)
        assert comparable(listing(applied)) == comparable(modelled(made, base))
        known = {*texts.values(), *contents(base).values()}
        for path, text in contents(applied).items():
            assert text in known
            assert file_digest(text) == applied.get(path).digest


def test_an_mtime_that_the_command_left_alone_is_that_of_the_other_tree():
    edits = [
        Edit(b"/", directory(mtime=1), b"/", keeps_mtime=True),
        Edit(b"/etc", directory(mtime=2), b"/etc"),
    ]
    changeset, base = Changeset(edits, None), tree_of({"/etc/motd": b"x"})
    tree = changeset.with_mtimes_of(base, changeset.apply(base))
    assert (tree.root.mtime, tree.get(b"/etc").mtime) == (base.root.mtime, 2)
