"""/etc/default/grub is read as a shell reads it, or said not to be."""

import subprocess

import pytest

from imaginator.export.disks.grub_defaults import read_defaults
from tests.trees import tree_of


def read(script, **more):
    files = {f"/etc/default/grub.d/{name}.cfg": text.encode() for name, text in more.items()}
    return read_defaults(tree_of({"/etc/default/grub": script.encode()} | files))


@pytest.mark.parametrize(
    "script",
    [
        "A=plain # it's a comment\n#A=no",
        "export A='one $B \"two\"'",
        'B=1; A="$B ${B}x \\$B \\"q\\" a\\;b #c"',
        'A="one \\\n two\nthree"',
        "B=1 A=a\\ b'c'\"d\"#e",
        'B=\nA="${B:-x} ${B-y} ${C:+z}${B+w} ${C:-$B.}"',
        "D=`lsb_release -i -s 2> /dev/null || echo Debian`\nA=1",
        "D=\"$(sed 's, release .*$,,g' /etc/system-release)\"\nA=1",
        "D=`( . /etc/os-release && echo ${NAME} )`\nA=1",
        'if [ -e /x ]; then\n  B=1\nfi\nA="é"',
        "A=$(echo 1)\nA=2",
        "A=1\nunset A",
    ],
)
def test_a_value_is_what_the_shell_gives(script):
    expected = subprocess.run(
        ["sh", "-c", f'{script}\nprintf %s "$A"'], capture_output=True, text=True
    ).stdout
    for saved in (script, "\ufeff" + script.replace("\n", "\r\n") + "\r\n"):
        values, unsure = read(saved)
        assert (values.get("A", ""), {"A", "*"} & unsure.keys()) == (expected, set())


@pytest.mark.parametrize(
    "script",
    [
        'A="x $(hostname)"',
        "B=`hostname`\nA=$B",
        'A="${B#x}"',
        "if true; then A=1; fi",
        "if true\nthen\n  A=1\nfi",
        "case $(uname -m) in\n x86_64)\n  A=1;;\nesac",
        "[ -e /x ] && A=1",
        "true &&\n  A=1",
        'A="never closed',
        ". /etc/more",
    ],
)
def test_what_needs_a_shell_is_known_to(script):
    unsure = read(script).unsure
    assert unsure.get("A", unsure.get("*")) == "/etc/default/grub"


def test_later_files_build_on_earlier_ones():
    assert read("A=1", b='A="$A 3"', a='A+=" 2"', **{".hidden": "A=0"}).values == {"A": "1 2 3"}
