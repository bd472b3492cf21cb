"""The watcher changes nothing that a command sees or makes, and leaves nothing behind."""

import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

from imaginator.engine.progress.events import StepFinished
from imaginator.sandbox.native.lookup_watcher import LookupWatcher
from tests.sites import TINY_COMMAND, sh

SPECIAL = """
"$@"; cd "$4"; mkdir -p srv/shared; chown 33:44 srv/shared; chmod 2770 srv/shared
setfacl -m u:1234:rwx,d:u:1234:rx srv/shared; setfattr -n user.note -v kept srv/shared
echo 'guest:x:1234:1234::/:/bin/sh' >> etc/passwd; touch -d @1000 srv
"""


def test_directories_keep_their_owners_acls_and_xattrs(make_site, monkeypatch):
    script = sh("su guest -c 'echo x > /srv/shared/file'", "test $(du -sx /usr | cut -f1) -gt 1000")
    images = []
    for choice in ("", "off"):
        monkeypatch.setenv("IMAGINATOR_TRACES", choice)
        site = make_site(f"traces-{choice}")
        site.bootstrap("tiny", BootstrapCommand=["sh", "-ec", SPECIAL, "-", *TINY_COMMAND])
        images.append(site.built({"scripts/10": script}))
    watched, plain = images
    assert len(watched.entry("/srv/shared").xattrs) == 3
    assert watched.entry("/srv/shared/file").gid == 44
    assert watched.entry("/srv").mtime == 1000
    assert watched.tree.content_digest == plain.tree.content_digest


def test_steps_are_replayed_in_a_user_namespace(site):
    def build():
        command = ["unshare", "--map-root-user", *site.command("build", "app", "--runtime", "native")]
        return subprocess.run(command, capture_output=True, text=True, check=True).stderr

    scripts = {"scripts/10": sh("mv /srv /moved"), "scripts/20": sh("cat /etc/motd")}
    site.stream("app", {"files/etc/motd": "one", "files/srv/a": "a"} | scripts)
    build()
    site.edit("app", {"files/etc/motd": "two"})
    output = build()
    assert (site.cache / "overlay-user").is_dir()
    assert "run scripts/10: replayed" in output
    assert "run scripts/20 (/etc/motd changed)" in output
    site.edit("app", {"files/srv/a": "b"})
    assert "run scripts/10 (/srv/a changed)" in build()


def test_a_watcher_that_dies_fails_the_step_and_leaves_no_trace(site, monkeypatch):
    whole = LookupWatcher._look_up

    def look_up(watcher, node, name):
        return 1 / 0 if name == b"flag" else whole(watcher, node, name)

    site.stream(
        "app", {"files/etc/flag": "", "scripts/10": "#!/bin/sh\ntest -e /etc/flag && : > /seen; exit 0\n"}
    )
    with monkeypatch.context() as patch:
        patch.setattr(LookupWatcher, "_look_up", look_up)
        assert "the watcher of its files failed" in site.fail("app").message
    assert "run scripts/10" in site.build("app").ran("app")
    assert site.image("app").entry("/seen")


def holding(text):
    """The processes that have it in their command line or among their mounts."""
    found = set()
    for process in Path("/proc").glob("[0-9]*"):
        for name in ("cmdline", "mountinfo"):
            try:
                found |= {process.name} if os.fsencode(text) in (process / name).read_bytes() else set()
            except OSError:
                continue
    return found


@pytest.mark.parametrize(
    "delay", [0, *(pytest.param(n / 100, marks=pytest.mark.extended) for n in (1, 2, 3, 5, 20))]
)
@pytest.mark.parametrize("stopped_first", [False, True])
def test_a_killed_builder_leaves_no_mount_no_process_and_no_trace(site, delay, stopped_first):
    """A builder that is stopped leaves its command in the middle of a look-up."""
    busy = sh(
        "echo begun",
        "n=0; while [ $n -lt 3000 ]; do n=$((n + 1)); test ! -e /etc/$n; done",
        "cp /etc/motd /out",
    )
    site.stream("app", {"files/etc/motd": "one", "scripts/10": busy})
    with subprocess.Popen(site.command("build", "-v", "app"), stderr=subprocess.PIPE, text=True) as builder:
        assert any(("run scripts/10" if delay else "begun") in line for line in builder.stderr)
        time.sleep(delay)
        if stopped_first:
            builder.send_signal(signal.SIGSTOP)
            time.sleep(0.05)
        builder.kill()
    for _ in range(200):
        if not (left := holding(site.cache)):
            break
        time.sleep(0.05)
    assert not left
    site.edit("app", {"files/etc/motd": "two"})
    assert not any(
        event.replayed for event in site.build("app").of(StepFinished) if event.step.startswith("run")
    )
    assert site.image("app").text("/out") == "two"
