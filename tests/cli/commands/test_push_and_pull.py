"""push and pull."""

import contextlib
import json
import os
import subprocess
import sys

import pytest

from tests.store.commands import Commands
from tests.store.stores import copies_of, damage, flip, noise


@pytest.fixture
def shell(tmp_path):
    with Commands(tmp_path) as commands:
        yield commands


def test_push_to_two_remotes_and_pull(shell, tmp_path):
    base = shell.commit(1, "base")
    app = shell.commit(2, source_image=base.name)
    done = shell.run("push", tmp_path / "a", "app", "--to", tmp_path / "b")
    assert done.stdout.count(f"pushed {base.name}\npushed {app.name}\n") == 2
    assert f"push to {tmp_path}/b: 0 B of " in done.stderr
    pull = ("--store", tmp_path / "new", "pull", tmp_path / "b")
    assert "1 image pulled, 0 present already" in shell.run(*pull, "app", "--no-sources").stdout
    [transfer] = json.loads(shell.run(*pull, "--json").stdout)
    assert (transfer["copied"], transfer["present"]) == ([base.name], [app.name])
    assert "2 images kept" in shell.run("gc", "--remote", tmp_path / "a").stdout


def test_what_succeeded_is_reported_beside_a_failure(shell, tmp_path):
    assert "has no images" in shell.run("push", tmp_path / "a", status=1).stderr
    name = shell.commit(1).name
    done = shell.run("push", shell.store.path, "--to", tmp_path / "a", status=1)
    assert f"pushed {name}" in done.stdout
    assert "a store's own folder cannot be one" in done.stderr
    assert "no remote" in shell.run("--store", tmp_path / "new", "pull", tmp_path / "typo", status=1).stderr
    assert not (tmp_path / "new").exists()


def test_progress_as_json(shell, tmp_path):
    shell.commit(1)
    events = list(
        map(json.loads, shell.run("--log-format", "json", "push", tmp_path / "a").stderr.splitlines())
    )
    assert {event["event"] for event in events} == {"advanced"}
    assert (events[0]["done"], events[-1]["done"]) == (0, events[-1]["total"])


def test_progress_on_a_terminal_is_a_bar(shell, tmp_path):
    shell.commit(1)
    screen, terminal = os.openpty()
    command = [sys.executable, "-m", "imaginator", "--store", shell.store.path, "push", tmp_path / "[bold]"]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "300", "PYTHONIOENCODING": "utf-8"}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=terminal, env=environment) as process:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError), open(screen, "rb", buffering=0) as file:
            while chunk := file.read(4096):
                shown += chunk
    assert process.returncode == 0
    assert "━" in shown.decode()
    assert "/[bold]" in shown.decode()


@pytest.mark.parametrize("streams", [[], ["base", "app", "other"]])
@pytest.mark.parametrize("fault", ["object", "lost object", "lost pack", "record", "expiry"])
def test_a_damaged_image_holds_no_other_back(shell, tmp_path, fault, streams):
    base = shell.commit(1, "base", expires=1.0).name
    sound = {shell.commit(2, source_image=base).name, shell.commit(3, "other").name}
    if fault == "lost pack":
        next(copies_of(shell.store.path, noise(1)))[0].unlink()
    elif "object" in fault:
        damage(shell.store.path, noise(1))
    else:
        flip(next(shell.store.path.glob(f"records/base_*/*.{fault}")), 40)
    if fault == "lost object":
        shell.run("verify", "--repair", status=1)
    assert base in shell.run("push", tmp_path / "a", *streams, status=1).stderr
    [transfer] = json.loads(shell.run("--store", tmp_path / "new", "pull", tmp_path / "a", "--json").stdout)
    assert set(transfer["copied"]) == sound


def test_a_forgotten_or_mistyped_url_makes_no_folder(shell, tmp_path, monkeypatch):
    name = shell.commit(1, "app/web").name
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    for url in ("app/web", "app/web/", name, "s3:/bucket", "s3:bucket", "me@host:/srv"):
        shell.run("push", url, status=2)
    assert not list(here.iterdir())
    shell.run("push", "./app/web")
    shell.run("push", "app/web")
