import subprocess

import pytest

from imaginator.manifest.names import closest, host_arch, name_fault, one_slip_from
from imaginator.quoting import quoted


@pytest.mark.parametrize("name", ["base/Debian-12/amd64", "hypervisor+zfs", "a.b", "équipe/web"])
def test_valid_names(name):
    assert name_fault(name) is None


@pytest.mark.parametrize(
    "name",
    [
        "",
        "/a",
        "a/",
        "a//b",
        "..",
        "a/../b",
        ".git",
        "-a",
        "a\n",
        "a\0",
        "\udcff",
        "a /b",
        "a\\b",
        "$A",
        "a" * 256,
    ],
)
def test_invalid_names(name):
    assert name_fault(name)


def test_the_name_of_an_image_names_no_stream():
    assert "image" in name_fault("app/2025-01-02:03:04:05.1")


@pytest.mark.parametrize("word", ["script", "Scripts", "scirpts", "scriptss", "scrapts", "_scripts"])
def test_one_slip(word):
    assert one_slip_from(word, ["files", "scripts"]) == "scripts"


def test_two_slips_are_guessed_only_for_a_word_known_to_be_wrong():
    known = ["base/debian-12", "app/web"]
    assert one_slip_from("bse/debain-12", known) is None
    assert closest("bse/debain-12", known) == "base/debian-12"
    assert closest("database", known) is None
    assert closest("debian-12", ["app/web", "bootstrap/debian-12"]) == "bootstrap/debian-12"


def test_quoted_text_is_one_short_line():
    assert quoted("a\n\x1b[2J") == r'"a\n\x1b[2J"'
    assert len(quoted("x" * 10_000)) < 200


def test_host_arch_is_debians_name_on_common_machines():
    assert host_arch() == subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
