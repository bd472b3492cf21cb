"""What reaches a terminal."""

import sys

from imaginator.cli.views.text import answer_content


def test_a_character_that_spans_two_chunks_stays_whole(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    answer_content([b"caf\xc3", b"\xa9\x07\n"])
    assert capsys.readouterr().out == "café\\x07\n"
