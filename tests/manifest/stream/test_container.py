import json

import pytest


def load(site, table):
    manifest = f"SourceImage: base\ncontainer:\n{table}"
    return site.project({"app/manifest": None, "app/manifest.yaml": manifest}).load("app")


def test_the_table_reaches_the_record_with_text_as_it_was_written(site):
    loaded = load(site, "  cmd: [sleep, 010]\n  Env: {DEBUG: no, V: 1.10}\n  Ports: [80, 53/udp]\n")

    assert loaded.problems == ()
    assert loaded.stream.metadata.extra == {
        "Container": {"Cmd": ["sleep", "010"], "Env": {"DEBUG": "no", "V": "1.10"}, "Ports": [80, "53/udp"]}
    }


def test_every_fault_is_reported_with_its_line(site):
    faults = [
        ("Entrypiont: [a]", 'did you mean "Entrypoint"'),
        ('Ports: ["8080:80"]', '"8080:80" is not a port'),
        ("StopSignal: SIGSTPO", "is not a signal"),
        ("Env: [NAME]", "is not NAME=value"),
        ("WorkingDir: srv", "is not an absolute path"),
        ("Volumes: [/]", "is the root directory"),
        ("User: a b", "is not a user"),
        ("Command: [b]", "Cmd and Command mean the same"),
    ]

    problems = load(site, "  Cmd: [a]\n" + "".join(f"  {line}\n" for line, _ in faults)).problems

    assert [problem.location.line for problem in problems] == list(range(4, 4 + len(faults)))
    assert all(words in str(problem) for problem, (_, words) in zip(problems, faults, strict=True))


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ({"Url": "host"}, "has no Layout"),
        ({"Layout": "oci"}, "has no Url"),
        ({"Layout": "oci", "Url": "/srv/images"}, "is not a registry"),
        ({"Layout": "oci", "Url": "host/team:v1"}, "list it under Tags"),
        ({"Layout": "oci", "Url": "host", "Tags": []}, "Tags is empty"),
        ({"Layout": "oci", "Url": "host", "Tags": ["$TMIE"]}, 'did you mean "TIME"'),
    ],
)
def test_faults_of_a_publish_target(site, target, words):
    assert words in site.problem({"imaginator.yaml": json.dumps({"PublishTargets": {"team": target}})})
