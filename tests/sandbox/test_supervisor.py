"""Output that is far more than a log holds."""

import pytest

from imaginator.sandbox import supervisor
from imaginator.sandbox.supervisor import TAIL_LINES, LineSplitter
from tests.sites import sh


def lines_of(data, size=1000):
    splitter = LineSplitter((lines := []).append)
    for start in range(0, len(data), size):
        splitter.feed(data[start : start + size])
    splitter.flush()
    return lines


@pytest.mark.parametrize("limit", ["HEAD_BYTES", "HEAD_LINES"])
def test_only_whole_lines_of_the_head_and_the_tail_are_handed_on(monkeypatch, limit):
    monkeypatch.setattr(supervisor, limit, 2000)
    given = [f"line {number}" for number in range(100_000)]
    lines = lines_of("\n".join(given).encode())
    head, (full, left_out), tail = (
        lines[: -TAIL_LINES - 2],
        lines[-TAIL_LINES - 2 : -TAIL_LINES],
        lines[-TAIL_LINES:],
    )
    assert (head, tail) == (given[: len(head)], given[-TAIL_LINES:])
    assert 100 < len(head) < 2200
    assert "the log is full" in full
    assert left_out.endswith("MB of output is left out]")


def test_output_that_just_passes_the_head_loses_nothing(monkeypatch):
    monkeypatch.setattr(supervisor, "HEAD_BYTES", 5)
    assert [line for line in lines_of(b"one\ntwo\nthree\n", 5) if line[0] != "["] == ["one", "two", "three"]


def test_the_end_of_one_endless_line_is_kept(monkeypatch):
    monkeypatch.setattr(supervisor, "HEAD_BYTES", 2000)
    assert lines_of(b"." * 10**6 + b"error\n")[-1].endswith(".error")


@pytest.mark.extended
def test_the_log_of_a_script_that_prints_500_mb_has_its_error(site):
    flood = f"yes {'x' * 4000} | head -c 500000000"
    site.stream("app", {"scripts/loud": sh("echo the start", flood, "echo; echo the cause >&2", "exit 1")})
    run = site.attempt("app")
    log = b"".join(site.store.failure_log("app"))
    assert run.failure.output[-1] == "the cause"
    assert log.index(b"the start") < log.index(b"MB of output is left out]") < log.index(b"the cause")
    assert sum(map(len, run.output())) < len(log) < 64 << 20
