import subprocess
from pathlib import Path

import pytest

from imaginator.image.packages.dpkg_stanzas import read_stanzas


def test_this_machines_database_reads_as_dpkg_reads_it():
    names = ("package", "architecture", "version", "maintainer", "source", "status")
    form = "|".join(f"${{{name}}}" for name in names) + "\n"
    expected = subprocess.check_output(["dpkg-query", "--show", f"--showformat={form}"], text=True)
    stanzas = read_stanzas(Path("/var/lib/dpkg/status").read_bytes())
    listed = [stanza for stanza in stanzas if not stanza["status"].endswith("not-installed")]
    found = ["|".join(stanza.get(name, "") for name in names) for stanza in listed]
    assert found
    assert sorted(found) == sorted(expected.splitlines())


@pytest.mark.parametrize(
    ("content", "stanzas"),
    [
        (b"\n\n", []),
        (b"A: 1\n\n\n\nA: 2:3", [{"a": "1"}, {"a": "2:3"}]),
        (b"\xef\xbb\xbfA:1 \r\n \r\na :\t2\r\n", [{"a": "1"}, {"a": "2"}]),
        (b"A: 1\n B: 2\n .\n# C: 3\nD:\n", [{"a": "1\n B: 2\n .", "d": ""}]),
        (b"A: 1\n\n stray\nno field\n", [{"a": "1"}]),
        (b"A: \xff\x0cB: 2\xe2\x80\xa8C: 3\n", [{"a": "\ufffd\x0cB: 2\u2028C: 3"}]),
    ],
)
def test_stanzas(content, stanzas):
    assert read_stanzas(content) == stanzas
