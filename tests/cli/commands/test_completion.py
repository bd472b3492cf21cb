"""Completion, by pressing Tab in real shells."""

import os
import pty
import select
import shlex
import socket
import subprocess
import sys

import pytest

from imaginator.deadline import Deadline
from imaginator.image.tree import Tree
from tests.trees import draft_of

PROMPT = b"ready>"
SHELLS = {
    "bash": (["bash", "--norc", "-i"], ""),
    "zsh": (["zsh", "-f", "-i"], "autoload -U compinit; compinit -u -D; "),
}


@pytest.fixture
def environment(site):
    program = site.path / "bin/imaginator"
    program.parent.mkdir()
    program.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m imaginator "$@"\n')
    program.chmod(0o755)
    site.stream("team/web")
    inherited = {name: value for name, value in os.environ.items() if name.startswith("PYTHON")}
    return inherited | {
        "PATH": f"{program.parent}:{os.environ['PATH']}",
        "HOME": str(site.path),
        "TERM": "dumb",
    }


@pytest.fixture
def image(site):
    (site.path / "log").touch()
    return site.store.commit(
        draft_of(Tree.empty(), "kept/app"), Tree.empty(), site.path / "log", Deadline()
    ).name


def last_words(shell, site, environment, *lines):
    """Types each line and Tab, and has the shell write down the last word that it then has."""
    command, preparation = SHELLS[shell]
    script = f'{preparation}eval "$(imaginator completion {shell})"; '
    script += 'note() { printf "%s\\n" "${@: -1}" >> ~/words; }; PS1=rea"dy>"\n'
    ours, theirs = pty.openpty()
    terminal = {"stdin": theirs, "stdout": theirs, "stderr": theirs}
    with subprocess.Popen(["setsid", "-cw", *command], cwd=site.path, env=environment, **terminal) as process:
        try:
            for keys in (
                f"bindkey -e 2>/dev/null; {script}",
                *(f"imaginator {line}\t\x01note \n" for line in lines),
            ):
                before = (site.path / "words").exists() and (site.path / "words").read_text()
                os.write(ours, keys.encode())
                screen = b""
                while not _is_ready(screen, keys, site.path / "words", before):
                    assert select.select([ours], [], [], 120)[0], screen
                    screen += os.read(ours, 4096)
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)
    return (site.path / "words").read_text().splitlines()


def _is_ready(screen, keys, words, before):
    return PROMPT in screen.rpartition(b"\n")[2] and (
        "\t" not in keys or (words.exists() and words.read_text() != (before or ""))
    )


def test_bash(site, environment, image):
    site.stream("odd name;`x`*")
    expected = {
        "-C project build te": "team/web",
        "-C ~/project plan team/web odd": "odd name;`x`*",
        "-C project graph odd\\ n": "odd name;`x`*",
        "-C project init x --from=te": "--from=team/web",
        "-C proj": "project/",
        "--store store images k": "kept/app",
        "--store=store show kept/app/": image,
        f"--store store diff kept/app {image[:-1]}": image,
        "--store project show k": "k",
    }
    assert last_words("bash", site, environment, *expected) == list(expected.values())


@pytest.mark.extended
def test_zsh(site, environment, image):
    lines = ["-C project build te", f"--store store ls {image[:-1]}"]
    assert last_words("zsh", site, environment, *lines) == ["team/web", image]


@pytest.mark.extended
def test_fish(site, environment, image):
    script = "imaginator completion fish | source; complete -C 'imaginator -C project build te'; "
    script += "complete -C 'imaginator --store store cat kept/app/'"
    offered = subprocess.check_output(["fish", "-Nc", script], cwd=site.path, env=environment, text=True)
    assert offered.split() == ["team/web", image]


def test_nothing_is_fetched_and_nothing_is_said(site, environment):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/streams.json"
        site.settings(ImageStreamsUrl=url, Streams={"team/far": {"ManifestUrl": url}}, Wrong=1)
        asking = {
            "_IMAGINATOR_COMPLETE": "bash_complete",
            "COMP_WORDS": "imaginator build t",
            "COMP_CWORD": "2",
        }
        done = subprocess.run(
            ["imaginator"], cwd=site.project, env=environment | asking, capture_output=True, text=True
        )
        assert select.select([server], [], [], 0)[0] == []
    assert (done.stdout, done.stderr) == ("plain,team/far\nplain,team/web\n", "")
