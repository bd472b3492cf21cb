"""Secrets reach the scripts that list them, and nothing else."""

import itertools
import os
import random
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from imaginator.engine.progress.build_log import LineMasker
from imaginator.engine.progress.events import Status
from imaginator.engine.secrets.secret_files import clear_leftover_secrets
from imaginator.errors import InvalidProjectError
from imaginator.manifest.project.secrets import Secrets
from tests.sites import files_holding, sh

KEY = "first-s3cret-line\nsecond/s3cret&line\n"


@pytest.fixture
def memory(monkeypatch):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as name:
        monkeypatch.setenv("XDG_RUNTIME_DIR", name)
        yield Path(name)


def test_a_script_sees_only_its_own_secrets_and_they_are_kept_nowhere(site, memory):
    site.secrets = {"KEY": KEY, "OTHER": "other-s3cret"}
    script = sh("ls /run/secrets > /names", "wc -c < /run/secrets/KEY > /size", "cat /run/secrets/KEY", "env")
    site.stream("base", {"scripts/a": script}, Secrets=["KEY"])
    site.stream("app", {"scripts/a": sh("test ! -e /run/secrets")}, source="base")
    run = site.build("app")
    image = site.image("base")
    assert (image.text("/names"), int(image.text("/size"))) == ("KEY\n", len(KEY))
    assert image.entry("/run/secrets") is None
    log = b"".join(site.store.log(image.record)).decode()
    assert "\n***\n***\n" in log
    assert "s3cret" not in log + str(run.events)
    assert files_holding(site.path, "s3cret") == list(memory.iterdir()) == []

    site.secrets["OTHER"] = "changed"
    assert site.build("base").statuses["base"] is Status.CURRENT
    site.secrets["KEY"] = "changed"
    assert site.build("base").reasons("base")["run scripts/a"] == "a secret changed"


def test_a_script_that_leaves_a_secret_in_the_image_fails(site):
    site.secrets = {"KEY": KEY}
    site.stream(
        "app",
        {"scripts/a": sh("cat /run/secrets/KEY", "tail -n 1 /run/secrets/KEY > /left")},
        Secrets=["KEY"],
    )
    failure = site.fail("app")
    assert "/left" in failure.message
    assert "s3cret" not in str(failure) + b"".join(site.store.failure_log("app")).decode()
    assert files_holding(site.path, "s3cret") == []


def test_a_missing_secret_stops_a_build_but_not_validation(site):
    site.stream("app", Secrets=["KEY"])
    with pytest.raises(InvalidProjectError, match="the secret KEY has no value"):
        site.attempt("app")
    site.cli("validate")
    assert (
        "KEY has no value"
        in site.cli("validate", "--variables-file", "/dev/stdin", input="A=b", status=2).stderr
    )


def test_a_password_in_a_variable_gets_a_warning(site):
    site.stream("app", {"scripts/a": sh("echo $MIRROR")})
    run = site.build("app", variables={"MIRROR": "http://me:s3cret@127.0.0.1/debian"})
    [warning] = run.warnings
    assert "the variable MIRROR holds a password" in warning
    assert "s3cret" not in str(run.events)


def test_the_files_go_when_the_builder_is_killed(site, memory):
    site.stream("app", {"scripts/a": sh("echo waiting", "sleep 600")}, Secrets=["KEY"])
    site.write({"../secrets": {"KEY": KEY}})
    command = site.command("--variables-file", site.path / "secrets", "build", "-v", "app")
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any("| waiting" in line for line in process.stderr)
            (memory / "imaginator-secrets-abandoned/secrets").mkdir(parents=True)
            clear_leftover_secrets()
            assert (len(os.listdir(memory)), len(files_holding(memory, KEY))) == (1, 1)
        finally:
            process.kill()
    for _ in range(3000):
        if not os.listdir(memory):
            break
        time.sleep(0.02)
    assert os.listdir(memory) == []


@pytest.mark.parametrize("seed", range(20))
def test_a_secret_is_masked_however_its_line_is_cut(seed):
    text, lines = "one QWQWERTY two QWQ\x1b[1mWERTY\x1b[m three", []
    masker = LineMasker(Secrets({"A": "QWQWERTY"}), lines.append)
    cuts = [0, *sorted(random.Random(seed).sample(range(1, 20), 6)), len(text)]
    for start, end in itertools.pairwise(cuts):
        masker.feed(text[start:end])
    masker.flush()
    assert (len(lines), "".join(lines).replace("*", "")) == (7, "one  two  three")
