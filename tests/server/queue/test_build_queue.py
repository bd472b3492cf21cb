import errno
import socket

import pytest

from imaginator.errors import ImaginatorError
from imaginator.manifest.project.secrets import Secrets
from imaginator.server import history
from imaginator.server.build_process import BuildProcess
from imaginator.server.queue.build_queue import MAX_ATTEMPTS
from tests.server.servers import eventually, serve_command, serving_site, state_of, tokens_of
from tests.sites import TINY, sh


def test_a_stop_puts_the_running_build_back(site, gate):
    with serving_site(site, builds=1) as api:
        done, running = api.build(TINY), api.request("slow")
        waiting = api.request(TINY)
        api.wait_for_line(running, "waiting")
    gate.open()
    with serving_site(site, builds=1) as api:
        assert api.get(f"builds/{done['id']}") == done
        assert [api.finished(build)["state"] for build in (running, waiting)] == ["succeeded"] * 2
        assert "the server was restarted" in api.ask("GET", f"builds/{running['id']}/log").text
    assert len(site.cli_json("images", "slow")) == 1


@pytest.mark.extended
def test_a_build_that_is_there_whenever_the_server_dies_is_given_up(site, gate):
    for attempt in range(1, MAX_ATTEMPTS + 1):
        with serve_command(site, "--interval", "0") as api:
            build = api.request("slow")
            eventually(lambda: str(api.events(build, False)).count("'line': 'waiting'") == attempt)  # noqa: B023
            api.process.kill()
    with serving_site(site) as api:
        assert "the server died 3 times" in api.finished(build)["error"]["message"]


def test_two_servers_cannot_share_a_state_directory(site):
    with serving_site(site), pytest.raises(ImaginatorError, match="another server"), serving_site(site):
        pass


def test_a_newer_history_is_refused(site, monkeypatch):
    with serving_site(site):
        pass
    monkeypatch.setattr(history, "FORMAT_VERSION", 0)
    with pytest.raises(ImaginatorError, match="format version 1"):
        history.History(state_of(site) / "history.sqlite")


def test_a_port_that_is_taken_is_named(site):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        done = site.cli("serve", "--listen", listen, "--state-dir", state_of(site), status=1)
    assert f"cannot listen on {listen}" in done.stderr


def raising(error):
    def fail(*arguments, **options):
        raise error

    return fail


def test_a_bug_fails_one_build_and_no_thread(site, monkeypatch):
    with serving_site(site, builds=1) as api:
        api.service.loader.secrets = Secrets({"KEY": "hush-hush"})
        with monkeypatch.context() as patch:
            patch.setattr(BuildProcess, "ask", raising(KeyError("hush-hush")))
            patch.setattr(api.service.overview, "outdate", raising(KeyError("in a hook")))
            message = api.finished(api.request(TINY))["error"]["message"]
        assert "KeyError" in message
        assert "hush-hush" not in message
        api.build(TINY)
        api.ask("GET", "/healthz", 200)


def test_a_disk_that_fills_up_during_a_build_ends_nothing(site, gate, monkeypatch):
    with serving_site(site) as api:
        build, service = api.request("slow"), api.service
        api.wait_for_line(build, "waiting")
        with monkeypatch.context() as patch:
            for method in ("save", "add_outcome", "set_note", "forget_old_builds"):
                patch.setattr(service.history, method, raising(ImaginatorError("the disk is full")))
            patch.setattr(service, "_progress", raising(OSError(errno.ENOSPC, "No space left on device")))
            gate.open()
            assert api.finished(build)["state"] == "succeeded"
        api.build(TINY)
        eventually(lambda: api.get("builds", state="running") == [])


def test_requests_that_never_end_hold_up_no_cycle(site, gate):
    with serving_site(site, builds=1) as api:
        api.wait_for_line(api.request("slow"), "waiting")
        assert api.cycle()["state"] == "succeeded"


def test_a_killed_cycle_is_a_trouble_although_a_stream_had_failed(site, gate, monkeypatch):
    site.settings(BindMounts=gate.mounts, ImageStreamsToAutoRebuild=["broken", "slow"])
    site.stream("broken", {"scripts/10-fail": sh("false")})
    processes, ask = [], BuildProcess.ask
    monkeypatch.setattr(BuildProcess, "ask", lambda it, line: processes.append(it) or ask(it, line))
    with serving_site(site, jobs=2) as api:
        cycle = api.ask("POST", "cycles").json()
        eventually(lambda: "stream broken" in api.get("status")["troubles"])
        processes[0]._process.kill()
        gate.open()
        assert api.finished(cycle)["error"]["message"] == "the build's process was ended by signal 9"
        assert "signal 9" in eventually(lambda: api.get("status")["troubles"].get("cycle"))


def test_a_cancel_and_its_author_outlive_the_server(site, gate, monkeypatch):
    token = tokens_of(site).create("ann", is_admin=True)
    with serving_site(site) as server:
        api = server.holding(token)
        api.wait_for_line(build := api.request("slow"), "waiting")
        with monkeypatch.context() as patch:
            patch.setattr(BuildProcess, "stop", lambda _: None)
            assert api.ask("POST", "builds/1/cancel").json()["state"] == "running"
        # As if it had died here: nothing more reaches the history.
        monkeypatch.setattr(server.service.history, "save", raising(ImaginatorError("dead")))
    gate.open()
    with serving_site(site) as server:
        api = server.holding(token)
        ended = api.finished(build)
        assert (ended["state"], ended["cancelled_by"]) == ("cancelled", "ann")
        log = api.ask("GET", f"builds/{api.build('slow')['id']}/log").text
        assert "run scripts/10-wait (it was interrupted last time)" in log
