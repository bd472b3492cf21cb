import pytest

from imaginator.engine.repositories.listed_pins import listed_pins, requested_after

INSTALLED = {"tool": "1:1.0-3", "gcc": "12.2-1", "gcc-12": "12.2-1"}


@pytest.mark.parametrize(
    "line", ["tool=1:1.0-3", "tool:amd64=1:1.*", "tool-1.0", "tool-1:1.0-3.noarch", "tool = 1.0", "tool < 2"]
)
def test_a_line_that_chose_the_installed_version_is_a_pin(line):
    assert listed_pins([line], INSTALLED) == {"tool": "1:1.0-3"}


@pytest.mark.parametrize("line", ["tool", "tool >= 1.0", "tool=2.0", "tool/backports", "gcc-12", "gone=1"])
def test_other_lines_are_not(line):
    assert listed_pins([line], INSTALLED) == {}


@pytest.mark.parametrize(
    ("inherited", "own", "holding"),
    [
        (["gcc=12.2-1", "a"], ["gcc"], ["a", "gcc"]),
        (["gcc=12.2-1"], ["gcc=13"], ["gcc=13"]),
        (["gcc=12.2-1"], ["gcc-13", "gcc-doc"], ["gcc=12.2-1", "gcc-13", "gcc-doc"]),
        (["tool-1.0"], ["tool-2.0"], ["tool-2.0"]),
        (["tool", "tool-1.0", "a"], ["tool-1.0"], ["tool", "tool-1.0", "a"]),
    ],
)
def test_a_child_overrules_a_pin_by_naming_its_package(inherited, own, holding):
    assert list(requested_after(inherited, INSTALLED, own)) == holding
