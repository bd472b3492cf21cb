import random
import subprocess
from itertools import combinations

import pytest

from imaginator.errors import UsageError
from imaginator.image.packages.versions import dpkg_order, is_below, parse_bound, rpm_order

PIECES = ["0", "00", "1", "01", "2", "10", "9" * 22, "a", "b", "Z", "rc", ".", ".", "+", "~", "~"]


def pairs(seed, pieces, number):
    """The two of a pair are near each other, so that their ends decide."""
    rng = random.Random(seed)

    def some():
        return "".join(rng.choices(pieces, k=rng.randrange(3)))

    for _ in range(number):
        stem, revision = rng.choice("12") + some(), rng.choice(pieces)
        epochs = rng.choice([[""], [""], ["1:"], ["", "0:", "2:", "10:"]])
        shared = rng.random() < 0.5
        yield [
            rng.choice(epochs)
            + stem
            + ("" if shared else some())
            + rng.choice(["", *[f"-{revision}{some()}"] * 3])
            for _ in range(2)
        ]


def test_the_order_is_that_of_dpkg():
    edges = [
        "1",
        "1-0",
        "0:1",
        "1.",
        "1.0",
        "1~",
        "1~~",
        "1~~a",
        "1a",
        "1+",
        "1-1-1",
        "1-~",
        "1:1:1",
        "1:1.1",
    ]
    versions = [*pairs(1, PIECES, 500), *pairs(3, [*PIECES, "-1", "-a"], 300), *combinations(edges, 2)]
    cases = [(a, ("lt", "eq", "gt")[dpkg_order(a, b) + 1], b) for a, b in versions]
    assert {relation for _, relation, _ in cases} == {"lt", "eq", "gt"}
    script = 'while read -r a is b; do dpkg --compare-versions "$a" $is "$b" || echo "$a $is $b"; done'
    lines = "".join(" ".join(case) + "\n" for case in cases)
    assert subprocess.check_output(["sh", "-c", script], input=lines, text=True) == ""


@pytest.mark.parametrize("text", ["", "a:1", "1 2", "1_2", "1\n", "\u0661"])
def test_what_dpkg_would_refuse_has_no_order(text):
    assert (dpkg_order(text, "1"), dpkg_order("1", text)) == (None, None)


def test_a_number_may_have_any_length():
    assert dpkg_order("9" * 5000, "1" + "0" * 5000) == -1


def test_the_order_is_that_of_rpm(tmp_path):
    cases = list(pairs(2, [*PIECES, "^", "^", "_"], 5000))
    (tmp_path / "pairs").write_text("".join(f"{a} {b}\n" for a, b in cases))
    lua = """for line in io.lines("pairs") do
        local a, b = line:match("([^ ]+) ([^ ]+)")
        a, b = rpm.ver(a), rpm.ver(b)
        print(a < b and "-1 " or b < a and "1 " or "0 ")
    end"""
    answers = subprocess.check_output(["rpm", "--eval", f"%{{lua:{lua}}}"], cwd=tmp_path, text=True).split()
    assert set(answers) == {"-1", "0", "1"}
    assert [c for c, answer in zip(cases, answers, strict=True) if rpm_order(*c) != int(answer)] == []


@pytest.mark.parametrize(
    ("installed", "bound", "order", "below"),
    [
        ("3.0.17-1~deb12u3", "3.0.18", dpkg_order, True),
        ("3.0.9-1", "3.0.18", dpkg_order, True),
        ("3.0.18-0~ppa1", "3.0.18", dpkg_order, False),
        ("3.0.18~rc1-1", "3.0.18", dpkg_order, True),
        ("3.0.18-1~deb12u1", "3.0.18-1~deb12u2", dpkg_order, True),
        ("3.0.18-1~deb12u2", "3.0.18-1~deb12u2", dpkg_order, False),
        ("1:9.2p1-2+deb12u3", "9.8p1", dpkg_order, True),
        ("1:9.2p1-2+deb12u2", "9.2p1-2+deb12u3", dpkg_order, True),
        ("9.9-1", "1:9.2", dpkg_order, True),
        ("2:1.0-1", "1:9.2", dpkg_order, False),
        ("1.0-1", "1.0-1.el9_2", dpkg_order, None),
        ("1:3.0.7-27.el9", "3.0.7-28.el9_4", rpm_order, True),
        ("1:3.0.7-27.el9", " 3.0.7-27.el9.x86_64.rpm", rpm_order, False),
        ("1\udcff2-1", "1.3", rpm_order, True),
        ("1.0^git1-1", "1.0", rpm_order, False),
        ("1.0^git1-1", "1.0.1", rpm_order, True),
    ],
)
def test_a_version_from_an_advisory(installed, bound, order, below):
    assert is_below(installed, parse_bound(bound), order) is below


@pytest.mark.parametrize("text", ["", "v3.0", "<3", "1 2", "1:", "1.0-", "openssl-3.0", "1\x1b", "9" * 5000])
def test_what_is_no_version_is_refused(text):
    with pytest.raises(UsageError, match="is not a version"):
        parse_bound(text)
