import pytest

from imaginator.server.pages.text import legible, shortened
from imaginator.server.queue.logs import as_on_a_terminal


def test_what_cannot_be_seen_or_sent_is_escaped():
    assert legible("é\t\n\x00\x1b\u202e\udce9") == "é\t\n" + r"\x00\x1b\u202e\udce9"


@pytest.mark.parametrize(
    ("line", "seen"),
    [("\x1b[1;31mred\x1b[0m", "red"), ("10%\r50%\r100%\r", "100%"), ("x" * 5000, "x" * 2000 + "…")],
    ids=["colour", "meter", "long"],
)
def test_output_reads_as_on_a_terminal(line, seen):
    assert as_on_a_terminal(line) == seen


@pytest.mark.parametrize(
    ("name", "label"), [("app/web", "app/web"), ("apps/web", "…ps/web"), ("日本語版", "…本語版")]
)
def test_a_long_name_keeps_its_end(name, label):
    assert shortened(name, 7) == label
