"""Bytecode never outlives its source's content."""

import importlib.util
import struct
import time

import pytest

from tests.sites import sh

BYTECODE = "/__pycache__/conf.cpython-311.pyc"


def compiling(flags=0):
    """Shell commands that write a header as Python does when it imports /conf.py."""
    start = "".join(f"\\{byte:o}" for byte in importlib.util.MAGIC_NUMBER + struct.pack("<I", flags))
    stamp = 'for n in 0 8 16 24; do printf "\\\\$(printf %o $(($(stat -c %Y /conf.py) >> n & 255)))"; done'
    return f"mkdir -p /__pycache__; {{ printf '{start}'; {stamp}; }} > {BYTECODE}"


def bytecode_after(site, files, **options):
    site.stream("app", {"files/conf.py": "x = 1\n"} | files)
    site.build("app", **options)
    return site.image("app").entry(BYTECODE)


@pytest.mark.parametrize(
    "files",
    [
        {"scripts/1": sh(compiling()), "scripts/2": sh("echo x = 2 > /conf.py")},
        {"scripts/1": sh(compiling()), "post-scripts-files/conf.py": "x = 2\n"},
        {"scripts/1": sh(compiling(), "echo x = 2 > /conf.py")},
        {"scripts/1": sh(compiling(), "rm /conf.py"), "post-scripts-files/conf.py": "x = 2\n"},
        {"scripts/1": sh(compiling(flags=1)), "scripts/2": sh("echo x = 22 > /conf.py")},
    ],
)
def test_it_goes_when_its_source_is_edited(site, files):
    assert bytecode_after(site, files, source_date_epoch=1000) is None


def test_it_stays_while_its_source_is_the_same(site):
    files = {"scripts/1": sh(compiling()), "scripts/2": sh("chmod 600 /conf.py; touch /other.py")}
    assert bytecode_after(site, files, source_date_epoch=1000)


def test_the_next_script_cannot_edit_a_source_in_the_second_that_its_bytecode_records(site):
    site.build("bootstrap/tiny")
    time.sleep(1.05 - time.time() % 1)
    first = sh("echo x = 1 > /conf.py", compiling(), "stat -c %Y /conf.py > /times")
    image = site.built({"scripts/1": first, "scripts/2": sh("touch /conf.py; stat -c %Y /conf.py >> /times")})
    compiled, edited = map(int, image.text("/times").split())
    assert edited > compiled
