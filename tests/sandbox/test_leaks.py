"""A secret is found wherever a command leaves it."""

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import BuildError
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import CHUNK_SIZE
from imaginator.image.tree import Tree
from imaginator.sandbox.leaks import refuse_leaks
from imaginator.sandbox.snapshots.object_layers import write_objects

SECRET = b"hunter2-hunter2"


def check(tmp_path, edit):
    editor = TreeEditor(Tree.empty())
    edit(editor)
    tree = editor.finish()
    refuse_leaks(
        [SECRET], Tree.empty(), tree, write_objects(tmp_path, Tree.empty(), tree, Deadline()), Deadline()
    )


@pytest.mark.parametrize(
    "edit",
    [
        lambda editor: editor.put_content(b"/f", b"x" * (CHUNK_SIZE - 5) + SECRET),
        lambda editor: editor.put_content(b"/f" + SECRET, b""),
        lambda editor: editor.put(b"/f", Entry(Kind.SYMLINK, 0o777, target=SECRET)),
        lambda editor: editor.put(b"/f", Entry(Kind.FIFO, 0o600, xattrs=((b"user.x", SECRET),))),
    ],
)
def test_a_leak_is_named_without_the_secret(tmp_path, edit):
    with pytest.raises(BuildError, match="left a secret in /f") as caught:
        check(tmp_path, edit)
    assert SECRET.decode() not in str(caught.value)


def test_a_part_of_a_secret_is_no_leak(tmp_path):
    assert check(tmp_path, lambda editor: editor.put_content(b"/f", SECRET[:-1])) is None
