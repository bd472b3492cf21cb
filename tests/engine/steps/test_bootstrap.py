"""Bootstrap streams from any command."""

import shlex

import pytest

from imaginator.engine.progress.events import Status
from tests.sites import TINY, TINY_COMMAND, sh


def test_a_bootstrap_image_gets_a_packager_and_loses_the_hosts_resolver_and_name(site):
    site.bootstrap("tiny", FilterLines=["/etc/group"])
    site.build(TINY)
    image = site.image(TINY)
    assert image.entry("/usr/bin/generic-packager").mode == 0o755
    assert (image.text("/etc/resolv.conf"), image.text("/etc/hostname")) == ("", "localhost\n")
    assert image.entry("/etc/resolv.conf").mode == 0o644
    assert image.entry("/etc/group") is None
    assert (image.record.source_image, image.record.versions) == (None, {"busybox": "1.35"})


def test_a_root_without_a_shell_needs_no_packager(site):
    site.bootstrap(
        "bare",
        PackagerType="none",
        BootstrapCommand=["sh", "-c", 'echo "$2" > "$1/word"', "-", "$dir", "$WORD"],
    )
    site.build("bootstrap/bare", variables={"WORD": "$(stays) text"})
    assert site.image("bootstrap/bare").text("/word") == "$(stays) text\n"


def test_editing_the_projects_own_bootstrap_script_rebuilds(site):
    site.bootstrap("own", BootstrapCommand=["./tools/fill", "$dir"])
    for word in ("one", "two"):
        site.write({"tools/fill": sh(f'{shlex.join(TINY_COMMAND[:-1])} "$1"', f'echo {word} > "$1/word"')})
        assert site.build("bootstrap/own").statuses["bootstrap/own"] is Status.BUILT
        assert site.image("bootstrap/own").text("/word") == f"{word}\n"


@pytest.mark.parametrize(
    ("command", "message", "output"),
    [
        (["sh", "-c", "echo no mirror >&2; exit 4", "$dir"], "exited with status 4", "no mirror"),
        (["no-such-tool", "$dir"], "exited with status 127", "no-such-tool"),
        (["echo", "$dir"], "left its directory empty", "scratch"),
    ],
)
def test_a_failing_command_is_reported(site, command, message, output):
    site.bootstrap("tiny", BootstrapCommand=command)
    failure = site.fail(TINY)
    assert failure.step == "bootstrap"
    assert message in failure.message
    assert output in failure.output[-1]


def test_what_the_command_mounts_is_not_taken_or_left(site):
    script = f'{shlex.join(TINY_COMMAND[:-1])} "$1" && mount -t tmpfs none "$1/run" && touch "$1/run/x"'
    site.bootstrap("tiny", BootstrapCommand=["sh", "-c", script, "-", "$dir"])
    site.build(TINY)
    assert site.image(TINY).names("/run") == []
    with open("/proc/self/mountinfo") as mounts:
        assert str(site.path) not in mounts.read()
