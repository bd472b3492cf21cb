import random
import subprocess
from pathlib import Path

import pytest

from imaginator.manifest.stream.scripts import version_key

CLEAN = "#!/bin/sh\necho é\n"
NUMBERED = {"app/scripts/2-a": CLEAN, "app/scripts/10-b": CLEAN, "app/scripts/.hidden": CLEAN}


def names(project):
    return [script.name for script in project.load("app").stream.scripts]


def test_order_is_lexical_with_a_warning_where_that_may_surprise(site):
    assert 'warning: "10-b" runs before "2-a"' in site.problem(NUMBERED)
    assert names(site.project()) == ["10-b", "2-a"]


@pytest.mark.parametrize(("order", "expected"), [("lexical", ["10-b", "2-a"]), ("Version", ["2-a", "10-b"])])
def test_a_chosen_order_has_no_warning(site, order, expected):
    assert site.stream(NUMBERED | {"imaginator.yaml": f"ScriptOrder: {order}"})
    assert names(site.project()) == expected
    manifest = f'{{"SourceImage": "a", "ScriptOrder": "{order}"}}'
    assert (
        names(site.project({"imaginator.yaml": "ScriptOrder: version", "app/manifest": manifest})) == expected
    )


def test_the_go_imaginators_settings_bring_its_order(site):
    site.write(NUMBERED | {"conf.json": "{}", "conf": "# note\n{}", "other.yaml": "{}"})
    assert names(site.project(config="conf.json")) == names(site.project(config="conf")) == ["2-a", "10-b"]
    assert names(site.project(config="other.yaml")) == ["10-b", "2-a"]


def test_version_order_is_byte_order_once_numbers_are_padded():
    chance = random.Random(1)
    parts = [[(chance.randint(0, 120), chance.choice("-._aZ")) for _ in range(2)] for _ in range(300)]
    padded = {"".join(f"{n}{c}" for n, c in name): "".join(f"{n:03}{c}" for n, c in name) for name in parts}
    assert sorted(padded, key=version_key) == sorted(padded, key=padded.get)


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        f"\n {CLEAN}".encode(),
    ],
)
def test_a_script_runs_as_its_clean_form(site, saved):
    assert site.problem({"app/scripts/10": saved}).startswith("scripts/10:1: warning: ")
    assert site.project().load("app").stream.scripts[0].text == CLEAN.encode()


def test_later_crs_are_kept_with_a_warning(site):
    text = b"#!/bin/sh\ncat <<E\na\r\nE\n"
    assert site.problem({"app/scripts/10": text}).startswith("scripts/10:3: warning: ")
    assert site.project().load("app").stream.scripts[0].text == text


def test_programs_and_payloads_are_untouched(site):
    files = {"app/scripts/1": Path("/bin/true").read_bytes(), "app/scripts/2": b"#!/bin/sh\nexit\n\0\xff\r\n"}
    assert [script.text for script in site.stream(files).scripts] == list(files.values())


def test_a_script_without_an_interpreter_runs(site, tmp_path):
    [script] = site.stream({"app/post-cleanup-scripts/10": "echo ran"}).post_cleanup_scripts
    (tmp_path / "script").write_bytes(script.text)
    (tmp_path / "script").chmod(0o755)
    assert subprocess.check_output([tmp_path / "script"]) == b"ran\n"


@pytest.mark.parametrize(
    "name",
    [
        "10-x~",
        "10-x.orig",
        "10-x.sh.bak",
        "#10-x#",
        "10-x - Copy.sh",
        "10-x (1)",
        "README",
        "a.md",
        "lib/a",
        "10-x.bak2",
        "10-x.bak.sh",
        "10-x.save.1",
        "10-x.~1~",
        "10-x.ucf-old",
        "10-x___jb_tmp___",
        "10-x~HEAD",
        "10-x_BACKUP_4711.sh",
        "10-x.sync-conflict-20250102-101112-ABC.sh",
        "README.de.txt",
        "CHANGELOG",
    ],
)
def test_leftovers_do_not_run_and_say_so(site, name):
    assert "warning" in site.problem({f"app/scripts/{name}": "reboot", "app/scripts/20-copy": CLEAN})
    assert names(site.project()) == ["20-copy"]


def test_what_cannot_be_a_script(site):
    assert "neither a script" in site.problem({"app/scripts/a": b"\x1f\x8b\x08\0"})
    assert r"scripts/a\nb: its name" in site.problem({"app/scripts/a": None, "app/scripts/a\nb": CLEAN})


def test_the_limit_on_size(site):
    text = b"#" * (17 << 20)
    assert "limit of 32 MiB" in site.problem({"app/scripts/1": text, "app/scripts/2": text})


def test_scripts_that_only_resemble_leftovers_run(site):
    names = ["10-backup", "20-db.backup.sh", "30-set_local_2", "40-copy", "readme-maker"]
    stream = site.stream({f"app/scripts/{name}": "#!/bin/sh\n" for name in names})
    assert [script.name for script in stream.scripts] == names
