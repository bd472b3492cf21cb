"""Copying older mtimes, and clamping new ones."""

import os
import py_compile
import struct

from imaginator.engine.execution.mtimes import clamp_mtimes
from imaginator.engine.progress.events import Status
from imaginator.image.editor import TreeEditor
from imaginator.image.tree import Tree
from tests.sites import sh

NAMES = ("same", "edited", "code.py", "own", "linked", "directory")
SCRIPT = sh(
    "mkdir -p /w/directory; cd /w; touch same code.py own linked; ln linked other; echo $YEAR > edited",
    "touch -d $YEAR-01-01 *",
)


def years(site):
    image = site.image("app")
    return {name: 1970 + round(image.entry(f"/w/{name}").mtime / 31556952) for name in NAMES}


def build_twice(site, **manifest):
    for year in ("2001", "2002"):
        site.stream("app", {"scripts/a": SCRIPT.replace("$YEAR", year)}, **manifest)
        site.build("app")
    return {name for name, year in years(site).items() if year == 2002}


def test_only_changed_files_and_python_sources_get_new_mtimes(site):
    assert build_twice(site) == {"edited", "code.py"}
    assert site.image("app").entry("/w/linked") == site.image("app").entry("/w/other")


def test_the_manifest_extends_the_filter_and_hard_links_go_together(site):
    assert build_twice(site, MtimesCopyAddFilterLines=["/w/o"]) == {"edited", "code.py", "own", "linked"}


def test_the_manifest_replaces_the_filter(site):
    assert build_twice(site, MtimesCopyFilterLines=["/w/own"]) == {"edited", "own"}


def test_a_rebuild_that_differs_only_in_mtimes_stores_nothing(site):
    site.stream("app", {"scripts/a": sh("mkdir /d; ln -s x /d/l; touch -d 2001-01-01 /d/f /d")})
    site.build("app")
    site.edit("app", {"scripts/a": sh("mkdir /d; ln -s x /d/l; touch /d/f")})
    assert site.build("app", use_cache=False).statuses["app"] is Status.CONFIRMED


def test_clamping_keeps_valid_bytecode_valid_and_stale_bytecode_stale(tmp_path):
    source = tmp_path / "m.py"
    source.write_text("x = 1\n")
    os.utime(source, (5000, 5000))
    mode = py_compile.PycInvalidationMode.TIMESTAMP
    with open(py_compile.compile(source, invalidation_mode=mode), "rb") as compiled:
        bytecode = compiled.read()
    editor = TreeEditor(Tree.empty(), mtime=5000)
    editor.make_directories(b"/__pycache__")
    editor.put_content(b"/m.py", b"x = 1\n")
    editor.put_content(b"/__pycache__/m.cpython-311.pyc", bytecode)
    editor.put_content(b"/m.pyc", bytecode[:8] + struct.pack("<I", 4000) + bytecode[12:])
    editor.mtime = 10
    editor.put_content(b"/old", b"")
    tree = clamp_mtimes(Tree.empty(), editor.finish(), epoch=100, step_started=4999)
    assert (
        tree.read(b"/__pycache__/m.cpython-311.pyc") == bytecode[:8] + struct.pack("<I", 100) + bytecode[12:]
    )
    assert tree.read(b"/m.pyc")[8:12] == struct.pack("<I", 4000)
    assert {path: entry.mtime for path, entry in tree.walk() if entry.mtime != 100} == {b"/": 0, b"/old": 10}
