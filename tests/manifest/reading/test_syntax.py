"""The JSON and YAML parsers, against the libraries' own loaders and against what people mistype."""

import json
import random

import pytest
import yaml

from imaginator.manifest.reading.json_syntax import parse_json
from imaginator.manifest.reading.text import ReadError
from imaginator.manifest.reading.validation import normalise, parse_document
from imaginator.manifest.reading.yaml_syntax import parse_yaml


def plain(node):
    return normalise(node, {}, [])[0]


def random_value(chance, depth=0):
    def text():
        return "".join(chance.choices("ab #/:,'\"\\\n\t{]é-", k=chance.randint(0, 6)))

    match chance.randrange(6 if depth < 4 else 4):
        case 0:
            return chance.choice([None, True, False])
        case 1:
            return chance.choice([chance.randint(-99, 10**12), chance.randint(-999, 999) / 8])
        case 2 | 3:
            return text()
        case 4:
            return [random_value(chance, depth + 1) for _ in range(chance.randint(0, 4))]
    return {text(): random_value(chance, depth + 1) for _ in range(chance.randint(0, 4))}


def mutated(chance, text):
    at = chance.randrange(len(text))
    insert = chance.choice(
        ["", *"\"',:[]{}\\\n\t-!&*#|0é\x01", "null", "<<: ", "\\u0000", "\\ud800", "1e999"]
    )
    return text[:at] + insert + text[at + chance.randint(0, 3) :]


def test_both_read_what_the_libraries_write():
    chance = random.Random(1)
    for _ in range(400):
        value = [random_value(chance)]
        assert plain(parse_json(json.dumps(value, indent=chance.choice([None, 1, "\t"])))) == value
        assert plain(parse_yaml(yaml.safe_dump(value, default_flow_style=chance.random() < 0.5))) == value


def test_json_accepts_nothing_that_the_library_refuses():
    chance, accepted = random.Random(2), 0
    for _ in range(3000):
        text = mutated(chance, json.dumps({"k": random_value(chance)}, indent=1))
        try:
            node = parse_json(text)
        except ReadError as error:
            line = error.line
        else:
            line, accepted = node.line, accepted + 1
            assert plain(node) == json.loads(text)
        assert 1 <= line <= text.count("\n") + 1
    assert 300 < accepted < 2700


@pytest.mark.parametrize(("syntax", "dump"), [("json", json.dumps), ("yaml", yaml.safe_dump)])
def test_any_damage_to_a_manifest_gives_a_value_or_a_located_error(syntax, dump):
    chance = random.Random(3)
    text = dump(
        {"SourceImage": "a", "FilterLines": ["/a"], "FileAttributes": {"/a": {"Mode": "0644"}}}, indent=2
    )
    for _ in range(500):
        parsed = parse_document(mutated(chance, mutated(chance, text)).encode(), "manifest", syntax)
        errors = [finding for finding in parsed["findings"] if not finding.warning]
        assert all(error.line and error.hint for error in errors)
        assert errors or isinstance(parsed["value"]["SourceImage"], str)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ('{\n"SourceImage": "a",\n}', ":2: JSON allows no trailing comma"),
        ('{\n"SourceImage": \u201ca\u201d}', ":2: \u201c is a curly quote"),
        ("{\n'SourceImage': 'a'}", ":2: JSON needs a key"),
        ('{"A": 1\n"B": 2}', "is a comma missing on line 1?"),
        ('{\n"SourceImage": "a" // why\n}', ":2: a comment must be a whole line"),
        ('{\n"FilterLines": ["/a\\.b"]}', ":2: JSON does not know this backslash escape"),
        ('{\n"SourceImage": "a\n}', ":2: text has no closing quote"),
        ('{\n"SourceImage": "a"\n\n', ":1: the bracket on this line is never closed"),
        ('{"SourceImage": "a"}\n}', ":2: JSON needs the end of the file"),
        ('{"A": True}', "write it as true"),
        ('{"A": NaN}', 'not "NaN"'),
        ('{"A": 0440}', 'not "0440"'),
        ('{"A": "\\u0000"}', "cannot hold \\u0000"),
        ('{"A": "\\ud800"}', "cannot hold \\ud800"),
        ("SourceImage: a", "ends in .yaml"),
        ('{"SourceImage": "a",\n"sourceimage": "b"}', ':2: "sourceimage" is given twice, first on line 1'),
        pytest.param("[" * 1_000_000, "nested more than 32 deep", id="deep"),
        pytest.param("[" + "0," * 200_000 + "0]", "more than 100,000 values", id="wide"),
    ],
)
def test_json_slips(site, text, says):
    assert says in site.problem({"app/manifest": text})


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(20))
TOWER = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("A:\n\t- b", ":2: YAML cannot be indented with a tab"),
        ("A:\n\u00a0\u00a0B: c", ":2: U+00A0 looks like a space"),
        ("A: 1\nSourceImage: \u201ca\u201d", ":2: \u201c is a curly quote"),
        ("SourceImage: a\nSourceImage: b", ':2: "SourceImage" is given twice'),
        ("SourceImage: a\n---\nSourceImage: b", ":3: a second YAML document"),
        ("A: 1\nB: !!python/object:os.system x", ":2: the YAML tag"),
        ("A: &a [*a]", 'no finished value has the anchor "a"'),
        ("A: 1\nB: 'open\nC: 2\n", ":2: this is not valid YAML"),
        ('A: "\\."', "use single quotes"),
        ("A: 1\nB: \x07", ":2: YAML does not allow the character U+0007"),
        ("[a]: b", "a key must be text"),
        pytest.param(LAUGHS, "more than 100,000 values", id="laughs"),
        pytest.param(TOWER, "nested more than 32 deep", id="tower"),
        pytest.param("[" * 1_000_000, "nested more than 32 deep", id="deep"),
        pytest.param(f"a: &a {'x' * 10**6}\nb: [{'*a,' * 9}]", "aliases expand", id="long"),
    ],
)
def test_yaml_slips(site, text, says):
    assert says in site.problem({"app/manifest": None, "app/manifest.yaml": text})


def test_yaml_text_is_read_as_written(site):
    text = """---
SourceImage: 20.10
SourceImageBuildVariables: {A: 20.10, B: 0440, C: no, D: 2025-01-02, E: 1:30, F: true, 1.10: 1e3}
FilterLines:
  - !
  - /boot
HermeticScripts: yes
TestTimeout: 90
FileAttributes:
  /a: &a {Mode: 0440, Owner: 010}
  /b: {<<: *a, Mode: 755}
  /c/:
Other: [20.10, 0440, 2.5, 7, true, null, 2025-01-02]
"""
    stream = site.stream({"app/manifest": None, "app/manifest.yaml": text})
    assert stream.source.stream == "20.10"
    written = {
        "A": "20.10",
        "B": "0440",
        "C": "no",
        "D": "2025-01-02",
        "E": "1:30",
        "F": "true",
        "1.10": "1e3",
    }
    assert stream.source.build_variables == written
    assert (stream.filter_lines, stream.hermetic_scripts, stream.test_timeout) == (("!", "/boot"), True, 90)
    attributes = [(a.path, a.is_directory, a.mode, a.owner) for a in stream.file_attributes]
    assert attributes == [("/a", False, 0o440, 10), ("/b", False, 0o755, 10), ("/c", True, None, None)]
    assert stream.metadata.extra == {"Other": ["20.10", "0440", 2.5, 7, True, None, "2025-01-02"]}


def test_json_in_a_yaml_file(site):
    text = '{\n\t// why\n\t"SourceImage": 20.10,\n\t"Note": "\\ud83d\\ude00"\n}'
    stream = site.stream({"app/manifest": None, "app/manifest.yaml": text})
    assert (stream.source.stream, stream.metadata.extra) == ("20.10", {"Note": "\U0001f600"})


@pytest.mark.parametrize("name", ["imaginator.yaml", "app/triggers", "app/package-list", "app/filter"])
def test_a_fence_that_was_pasted_along_is_named(site, name):
    assert ":2: ``` is left over from Markdown" in site.problem({name: "\n```json\n[]\n```\n"})
