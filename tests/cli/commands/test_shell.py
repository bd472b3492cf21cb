"""A shell in an image, and where a build failed."""

import os
import pty
import subprocess

from tests.sites import sh


class Terminal:
    def __init__(self, command):
        self._ours, theirs = pty.openpty()
        self.process = subprocess.Popen(
            ["setsid", "--ctty", *command], stdin=theirs, stdout=theirs, stderr=theirs
        )
        os.close(theirs)
        self._unread = ""

    def expect(self, text):
        """Reading fails once the command has ended."""
        while text not in self._unread:
            self._unread += os.read(self._ours, 4096).decode(errors="replace")
        self._unread = self._unread.partition(text)[2]

    def type(self, keys):
        os.write(self._ours, keys.encode())

    def status(self):
        status = self.process.wait(60)
        os.close(self._ours)
        return status


def test_a_command_gets_stdin_and_its_changes_are_dropped(site):
    site.built({"files/greeting": "hello "})
    done = site.cli(
        "shell", "app", "sh", "-c", "cat /greeting -; rm /greeting; exit 7", input="world", status=7
    )
    assert done.stdout == "hello world"
    assert site.cli("shell", "app", input="cat /greeting").stdout == "hello "


def test_a_terminal_has_job_control(site):
    site.built()
    terminal = Terminal(site.command("shell", "app"))
    terminal.expect("# ")
    terminal.type("sh -c 'echo sleep$((1+1)); exec sleep 600'\n")
    terminal.expect("sleep2")
    terminal.type("\x03")
    terminal.expect("# ")
    terminal.type("exit 3\n")
    assert terminal.status() == 3


def test_an_image_without_a_shell_says_so(site):
    site.built({"files/boot/kernel": ""}, FilterLines=["!", "/boot"])
    assert "has no /bin/bash or /bin/sh" in site.cli("shell", "app", status=1).stderr


def test_a_failure_opens_a_shell_on_what_the_script_left(site):
    site.stream("app", {"scripts/broken": sh("echo half$((1+1)) > /done", "echo no widget; false")})
    terminal = Terminal(site.command("build", "app", "--shell-on-failure", "--var", "V=seen"))
    terminal.expect("no widget")
    terminal.expect("# ")
    terminal.type("echo $V $(cat /done; ls /.scripts); exit\n")
    terminal.expect("seen half2 broken")
    terminal.expect("1 failed")
    assert terminal.status() == 1
    assert site.store.newest("app") is None


def test_shell_on_failure_needs_a_terminal(site):
    assert "needs a terminal" in site.cli("build", "app", "--shell-on-failure", status=2, input="").stderr
