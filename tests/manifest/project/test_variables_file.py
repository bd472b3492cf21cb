import json
import random

import pytest

from imaginator.errors import UsageError
from imaginator.manifest.project.secrets import parse_variables, read_secrets


@pytest.mark.parametrize(
    "data",
    [
        b'// comment\n{"A": "x = y", "B": "", "C": null}',
        b"# comment\r\nA=x = y\r\n\r\nB=\r\n",
        "export A = \"x = y\"\nB=''".encode("utf-16"),
    ],
)
def test_the_forms_of_a_variables_file(tmp_path, data):
    (tmp_path / "v").write_bytes(data)
    assert read_secrets(tmp_path / "v").values == {"A": "x = y", "B": ""}


def test_a_hash_is_part_of_a_value_unless_it_could_be_a_comment(tmp_path):
    (tmp_path / "v").write_text('A=x#y\nB="x # y"\n')
    assert read_secrets(tmp_path / "v").values == {"A": "x#y", "B": "x # y"}
    (tmp_path / "v").write_text("A=x\nB=y  # checked\n")
    with pytest.raises(UsageError, match="line 2: a # after a space"):
        read_secrets(tmp_path / "v")


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ('{"A": "hush",\n}', "line 1: JSON allows no trailing comma"),
        ('{\n"A": hush}', "line 2: JSON needs a value here"),
        ('{"A": "x"hush"}', "is a comma missing"),
        ('{"A": \u201chush\u201d}', "is a curly quote"),
        ('{"A": ["hush"]}', 'line 1: the value of "A" is not text'),
        ('{"A": "hush",\n" A": "hush"}', 'line 2: "A" is given twice, first on line 1'),
        ('{"A": "hush\\ud800"}', "cannot hold"),
        ('{"A": "hush\\u0000"}', "cannot hold"),
        ('["hush"]', "it is a list"),
        ("A=1\nhush", "line 2: this is not NAME=value"),
        ("A=hush\nexport A=hush", 'line 2: "A" is given twice, first on line 1'),
        ("A=\u201chush\u201d", "line 1: \u201c is a curly quote"),
        ('A="hush\nhush=="', "line 1: the value has no closing quote"),
    ],
)
def test_an_error_names_its_cause_and_quotes_no_value(tmp_path, text, says):
    (tmp_path / "v").write_text(text)
    with pytest.raises(UsageError, match=says) as caught:
        read_secrets(tmp_path / "v")
    assert "hush" not in str(caught.value).replace(str(tmp_path), "")


def test_both_forms_read_back_any_value():
    chance = random.Random(0)
    for _ in range(300):
        values = {
            name: "".join(chance.choices("a \t\"'#=$\\\u00e9\u201c", k=chance.randrange(6))) for name in "AB"
        }
        lines = "".join(f"{name}='{value}'\n" for name, value in values.items())
        encoding = chance.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32-be"])
        assert parse_variables(lines.encode(encoding)) == values
        assert parse_variables(json.dumps(values).encode(encoding)) == values
