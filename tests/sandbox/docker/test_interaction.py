"""`imaginator shell` in a container."""

import fcntl
import os
import random
import select
import struct
import subprocess
import termios

import pytest

pytestmark = pytest.mark.extended


@pytest.fixture
def shell(daemon, site):
    site.build("bootstrap/tiny", runtime="native")
    return site.command("shell", "--runtime", "docker", "bootstrap/tiny")


def test_without_a_terminal_bytes_pass_unchanged(shell):
    noise = random.Random(0).randbytes(3_000_000)
    done = subprocess.run([*shell, "sh", "-c", "cat; echo err >&2; exit 7"], input=noise, capture_output=True)
    assert (done.returncode, done.stderr[-4:], done.stdout == noise) == (7, b"err\n", True)


def test_with_a_terminal_it_has_job_control_and_follows_the_window(shell):
    ours, theirs = os.openpty()
    settings = termios.tcgetattr(theirs)

    def resize(rows, columns):
        fcntl.ioctl(ours, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))

    def expect(text):
        seen = b""
        while text not in seen:
            assert select.select([ours], [], [], 120)[0], seen
            seen += os.read(ours, 4096)

    resize(30, 100)
    script = "trap 'exit 5' INT; stty size; until [ \"$(stty size)\" = '40 120' ]; do sleep 0.1; done; "
    script += "echo wider; while :; do sleep 1; done"
    with subprocess.Popen([*shell, "sh", "-c", script], stdin=theirs, stdout=theirs, stderr=theirs) as user:
        try:
            expect(b"30 100")
            resize(40, 120)
            expect(b"wider")
            os.write(ours, b"\x03")
            assert user.wait(120) == 5
        finally:
            user.terminate()
    assert termios.tcgetattr(theirs) == settings
    os.close(ours)
    os.close(theirs)
