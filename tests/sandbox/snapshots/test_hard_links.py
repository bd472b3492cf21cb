"""A hard link from an earlier step behaves as on a plain disk."""

import shutil

import pytest

from tests.sites import sh

# Each acts on a folder with a file of the names a, b and d/c, and an equal one of the names x and y.
CHANGES = [
    "chmod 600 a",
    "chown -R 5 .",
    "echo more >> d/c",
    "chmod 600 a; echo new > b",
    "mv a moved; chmod 600 moved",
    "mv d e; chmod 600 a",
    "ln y z",
    "chmod 600 y; rm a",
    "sed -i s/one/two/ a",
    "cp -a a copy; chmod 600 copy; mv copy a",
    "rm a b; chmod 600 d/c",
    "true >> a",
]
MAKE = "mkdir d; echo one > a; ln a b; ln a d/c; echo one > x; ln x y"


def in_folders(commands):
    return sh(*(f"mkdir -p /w/{number}; cd /w/{number}; {line}" for number, line in enumerate(commands)))


@pytest.mark.parametrize("keeps_cache", [True, False])
def test_the_result_is_that_of_one_script_that_also_made_the_links(site, keeps_cache):
    # For each file, all the names that a later step sees it under.
    look = sh(
        "for f in $(find /w -type f | sort); do",
        "echo $(find ${f%/*} -inum $(stat -c %i $f) | sort)",
        "done > /seen",
    )
    site.stream("plain", {"scripts/1": in_folders(f"{MAKE}; {line}" for line in CHANGES), "scripts/2": look})
    site.stream("base", {"scripts/1": in_folders([MAKE] * len(CHANGES))})
    site.build("plain", "base")
    if not keeps_cache:
        shutil.rmtree(site.cache)
    image, plain = (
        site.built({"scripts/1": in_folders(CHANGES), "scripts/2": look}, source="base"),
        site.image("plain"),
    )
    assert image.text("/seen") == plain.text("/seen")
    assert image.entry("/w").content == plain.entry("/w").content


def test_names_that_get_different_contents_keep_them(site):
    image = site.built({"scripts/1": sh("echo one > a; ln a b"), "scripts/2": sh("echo A > a; echo B > b")})
    assert (image.text("/a"), image.text("/b")) == ("A\n", "B\n")
