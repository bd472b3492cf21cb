"""The `worker` command, alone and behind `serve --broker`."""

import os
import signal
from collections import Counter

import pytest

from imaginator.manifest.names import host_arch
from imaginator.server.workers.broker import TASK, Broker, queue_of
from imaginator.server.workers.executor import Limits
from imaginator.server.workers.tickets import Ticket
from tests.server.servers import Gate, eventually, serve_command
from tests.server.team import serving_team
from tests.services.git_server import Repository
from tests.sites import TINY, sh

pytestmark = pytest.mark.extended


def test_twenty_streams_get_one_image_each_although_a_worker_is_killed(farm, site, make_site, tmp_path):
    gate = Gate(tmp_path / "gate")
    site.settings(BindMounts=gate.mounts)
    # A binary tree below the bootstrap stream. Only one stream waits at the gate, and it has descendants.
    streams = [TINY, *(f"s{number}" for number in range(1, 20))]
    for number in range(1, 20):
        files = {"scripts/20-mark": sh(f"echo {number} >> /marks")} | (gate.script if number == 6 else {})
        site.stream(streams[number], files, streams[(number - 1) // 2])
    workers = [farm.worker(name) for name in ("one", "two")]

    with serve_command(site, "--interval", "0", "--broker", farm.url, "--push", farm.remote) as api:
        build = api.request(*streams)
        api.wait_for_line(build, "waiting")
        victim, survivor = sorted(workers, key=lambda worker: "s6" not in worker.started())
        victim.kill()
        gate.open()
        events = api.events(build)
        assert api.get(f"builds/{build['id']}")["state"] == "succeeded", events

    assert "s6" in survivor.started()
    assert f"lost the worker {victim.name}" in str(events)
    assert site.image("s13").text("/marks") == "2\n6\n13\n"
    copy = make_site("copy")
    copy.cli("pull", farm.remote)
    for store in (site.store, copy.store):
        assert Counter(image.stream for image in store.images()) == Counter(streams)
    site.cli("verify")


def test_one_signal_lets_a_build_end_and_two_hand_it_over(farm, site, gate):
    hasty = farm.worker("hasty")
    run = farm.start("slow", limits=Limits(lease=4)).at_gate()
    patient = farm.worker("patient")

    hasty.process.terminate()
    hasty.wait_for("stopping once")
    hasty.process.terminate()
    assert hasty.process.wait(120) == 130
    run.at_gate(2)
    os.killpg(patient.process.pid, signal.SIGINT)  # As Ctrl-C does.
    patient.wait_for("stopping once")
    gate.open()

    assert run.succeeded().workers_of("slow") == ["hasty", "patient"]
    assert patient.process.wait(120) == 0


def test_a_worker_reads_the_commit_that_the_server_read(farm, site):
    site.stream("app", {"files/a": "first"})
    repository = Repository(site.project)
    repository.commit()
    site.project = f"file://{repository.path}"
    run = farm.start("app")
    run.wait_until(lambda: run.warnings)
    repository.commit({"manifests/app/files/a": "second"})

    farm.worker("one")
    run.succeeded()
    assert site.image("app").text("/a") == "first"

    repository.commit({"manifests/app/files/a": "third"})
    farm.build("app")
    assert site.image("app").text("/a") == "third"


def test_a_worker_takes_no_pickle(farm, broker):
    worker, client = farm.worker("one"), Broker(broker.url)
    ticket = Ticket(client, host_arch(), 600)
    ticket.post("{}")

    client.app.send_task(TASK, [ticket.name], queue=queue_of(host_arch()), serializer="pickle")
    worker.wait_for("application/x-python-serialize")
    assert ticket.read().worker is None

    ticket.send()
    assert b"cannot read the task" in b"".join(eventually(lambda: ticket.read().lines))
    client.close()


def test_a_worker_does_not_start_without_its_broker(site, stopped_broker, tmp_path):
    done = site.cli("worker", "--broker", stopped_broker.url, "--remote", tmp_path / "remote", status=1)
    assert f"the broker redis://127.0.0.1:{stopped_broker.port}/0 cannot be used" in done.stderr


def test_a_builders_options_stop_at_the_parents_of_others_on_a_worker_too(farm, site):
    with serving_team(site, broker=farm.url, push=(str(farm.remote),)) as team:
        farm.worker("one")
        team["builder"].build("app", source_date_epoch=1)
    # Only what was built with the epoch has other inputs than a build without it.
    assert site.build("app").statuses == {TINY: "current", "app": "confirmed"}
