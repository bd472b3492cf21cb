"""What a step did that its author may not have meant gets a warning, from the cache too."""

import pytest

from tests.sites import sh

DAEMON = sh(
    "trap 'sleep 0.3; rm /run/pid; exit' TERM", "echo $$ > /run/pid", "while :; do sleep 0.1 || :; done"
)


@pytest.fixture(params=["native", pytest.param("docker", marks=pytest.mark.extended)])
def runtime(request, monkeypatch):
    if request.param == "native":
        yield "native"
        return
    from tests.services.dockerd import running_dockerd

    with running_dockerd() as daemon:
        monkeypatch.setenv("DOCKER_HOST", daemon.url)
        yield "docker"


def test_a_daemon_gets_time_to_stop_and_is_named(site, runtime):
    start = sh("setsid my-daemon >/dev/null 2>&1 &", "until test -e /run/pid; do sleep 0.01; done")
    brief = sh("sleep 0.05 &")
    site.stream("app", {"files/usr/bin/my-daemon": DAEMON, "scripts/a": start, "scripts/b": brief})
    [warning] = site.build("app", runtime=runtime).warnings
    assert "run scripts/a left my-daemon running" in warning
    assert site.image("app").entry("/run/pid") is None


def test_a_process_that_will_not_stop_is_killed_in_the_end(site, monkeypatch):
    monkeypatch.setattr("imaginator.sandbox.processes.STOP_SECONDS", 0.1)
    site.stream("app", {"scripts/a": sh("trap '' TERM; sleep 600 &")})
    assert "left sleep running" in site.build("app").warnings[0]


def test_a_script_that_fails_is_not_waited_for(site):
    site.stream("app", {"scripts/a": sh("trap '' TERM; sleep 600 &", "exit 3")}, BuildTimeout="20s")
    assert "status 3" in site.fail("app").message


def test_a_dot_file_in_the_root_is_warned_of_while_it_ships(site):
    site.stream("app", {"files/.meant": "", "scripts/a": sh("mkdir ~/.ssh; touch /.autorelabel")})
    [warning] = site.build("app").warnings
    assert "ships /.ssh" in warning
    assert "export HOME=/root" in warning
    site.edit("app", {"post-scripts-files/x": ""})
    assert site.build("app").warnings == [warning]
    site.stream("app", FilterLines=["/[.]ssh$"])
    assert site.build("app").warnings == []
