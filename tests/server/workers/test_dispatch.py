"""Workers and brokers that come and go."""

import logging
import os
import signal
from pathlib import Path

import pytest
import redis

from imaginator.engine.progress.events import Status
from imaginator.errors import CancelledError
from imaginator.server.workers.executor import Limits
from imaginator.server.workers.worker import log_line
from tests.server.servers import eventually
from tests.sites import TINY

pytestmark = pytest.mark.extended


def children_of(pid):
    files = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for file in files for child in file.read_text().split()]


def build_process(worker):
    [pool] = children_of(worker.process.pid)
    [build] = children_of(pool)
    return build


def test_a_build_that_outlasts_the_visibility_timeout_runs_once(farm, site, broker, gate):
    first = farm.worker("first")
    run = farm.start("slow").at_gate()
    [message] = broker.client.zrange("imaginator:unacked-index", 0, -1)

    # As if it was delivered in 1970. A worker that starts puts such messages back in their queue.
    broker.client.zadd("imaginator:unacked-index", {message: 1})
    broker.client.delete("imaginator:unacked-mutex")
    broker.client.config_resetstat()
    second = farm.worker("second")
    eventually(lambda: "cmdstat_hmget" in broker.client.info("commandstats"))  # It has tried to claim it.
    second.process.terminate()
    second.process.wait(120)
    gate.open()

    assert run.succeeded().output() == ["waiting", "through"]
    assert (first.started(), second.started()) == (["slow"], [])


def test_a_worker_that_comes_back_too_late_makes_no_second_image(farm, site, gate):
    frozen = farm.worker("frozen")
    run = farm.start("slow", limits=Limits(lease=4)).at_gate()
    # Its build goes on and pushes its files, as it would if only the way to the broker were cut.
    os.killpg(frozen.process.pid, signal.SIGSTOP)
    farm.worker("other")
    gate.open()

    assert run.succeeded().workers_of("slow") == ["frozen", "other"]
    os.killpg(frozen.process.pid, signal.SIGCONT)
    frozen.wait_for("slow: stopped before its end")

    assert len(list(site.store.images("slow"))) == 1
    assert len(list(farm.remote.glob("records/*/*.record"))) == len([TINY, "slow"])


def test_cancelling_stops_the_build_and_frees_the_worker(farm, site, broker, gate):
    site.stream("queued")
    site.stream("next")
    worker = farm.worker("one")
    running = farm.start("slow").at_gate()
    process = build_process(worker)
    queued = farm.start("queued")
    eventually(lambda: broker.client.keys("imaginator:queue:*"))

    for run in (queued, running):
        run.deadline.cancel()
        with pytest.raises(CancelledError):
            run.ended()

    farm.build("next")
    assert not Path(f"/proc/{process}").exists()
    assert worker.started() == ["slow", "next"]
    assert {image.stream for image in site.store.images()} == {TINY, "next"}
    assert broker.client.keys("imaginator:[tlm]*") == []


def test_a_build_that_keeps_dying_is_given_up(farm, gate):
    worker = farm.worker("one")
    run = farm.start("slow", limits=Limits(attempts=2))

    for attempt in (1, 2):
        run.at_gate(attempt)
        os.kill(build_process(worker), signal.SIGKILL)

    assert run.ended().failure.message == "the build lost its worker 2 times: one, one"


def test_a_build_survives_a_broker_that_forgets_everything_three_times(farm, site, broker, gate):
    worker = farm.worker("one")
    run = farm.start("slow").at_gate()

    for attempt in (2, 3, 4):
        broker.stop()
        run.wait_until(lambda: any("cannot be used" in warning for warning in run.warnings))
        broker.start()
        run.at_gate(attempt)
    gate.open()

    assert not any("lost the worker" in warning for warning in run.warnings)
    assert "Traceback" not in worker.output.read_text()
    assert run.succeeded().statuses["slow"] is Status.BUILT
    assert len(list(site.store.images("slow"))) == 1


def test_without_a_broker_only_what_is_current_succeeds(farm, site, broker):
    site.stream("app")
    site.build(TINY)
    broker.stop()

    run = farm.start("app", limits=Limits(patience=0.2)).ended()

    assert run.statuses == {TINY: Status.CURRENT, "app": Status.FAILED}
    assert run.failure.message.startswith(f"the broker redis://127.0.0.1:{broker.port}/0 cannot be used")


def test_a_wrong_password_is_not_waited_for(farm, broker):
    farm.url = f"redis://:wrong@127.0.0.1:{broker.port}"
    run = farm.start(TINY).ended()
    assert run.failure.message.endswith("refuses the login")
    assert run.warnings == []


def test_only_a_bug_is_logged_with_its_traceback(broker):
    def logged(work):
        with pytest.raises((redis.ConnectionError, ZeroDivisionError)) as raised:
            work()
        fault = (raised.type, raised.value, raised.tb)
        return log_line(
            logging.LogRecord("kombu.transport.redis", logging.CRITICAL, "", 0, "failed", (), fault)
        )

    broker.stop()
    assert logged(redis.Redis("127.0.0.1", broker.port, retry=None).ping) == "failed"
    assert "Traceback" in logged(lambda: 1 / 0)
