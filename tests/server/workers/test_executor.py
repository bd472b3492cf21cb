"""What is built on workers, and what comes back."""

import base64
import json
import re

import pytest

from imaginator.engine.progress.events import Status
from imaginator.manifest.names import host_arch
from imaginator.manifest.project.secrets import Secrets
from imaginator.server.workers.executor import Limits
from imaginator.store.store import Store
from tests.server.workers.farms import PASSWORD
from tests.sites import TINY, sh

pytestmark = pytest.mark.extended

SECRET = "hunter2-is-the-secret"


def test_a_worker_gets_the_images_that_a_stream_copies_from(farm, site):
    site.write({"lib/word": "lent\n"})
    site.stream("tools", {"files/out": "copied\n"})
    site.build("tools")
    copies = [{"Image": "tools", "From": "/out", "To": "/in"}]
    site.stream(
        "app", {"scripts/1": sh("cat /in /.build/lib/word > /seen")}, CopyFrom=copies, BuildFiles=["lib"]
    )
    worker = farm.worker("one")

    farm.build("app")

    assert list(worker.started()) == ["app"]
    assert site.image("app").text("/seen") == "copied\nlent\n"
    assert [it.name for it in site.image("app").record.copied_from] == [site.image("tools").record.name]


def test_a_worker_makes_the_image_that_a_local_build_makes(farm, site, make_site):
    local = make_site("local")
    for each in (site, local):
        each.stream("app", {"files/etc/motd": "hi\n", "scripts/10": sh("echo $COLOUR | tee /colour")})
    worker = farm.worker("one", project=farm.copy_of_project())
    options = {"variables": {"COLOUR": "red"}, "source_date_epoch": 1_000_000}

    run = farm.build("app", **options)
    local.build("app", **options)

    assert run.statuses == {TINY: Status.BUILT, "app": Status.BUILT}
    ours, theirs = site.store.find("app"), local.store.find("app")
    assert (ours.digest, ours.packages, ours.variant) == (theirs.digest, theirs.packages, theirs.variant)
    assert site.image("app").text("/colour") == "red\n"
    assert "red" in run.output()
    log = b"".join(site.store.log(ours)).decode().splitlines()
    assert {"On the worker one", "red"} <= set(log)
    assert site.build("app", **options).statuses == {TINY: Status.CURRENT, "app": Status.CURRENT}
    with Store(worker.store) as store:
        assert [image.name for image in store.images()] == [ours.source_image]

    again = farm.build("app", max_source_age=0, **options)
    assert again.statuses == {TINY: Status.CONFIRMED, "app": Status.CONFIRMED}
    assert site.store.find("app").name == ours.name
    assert site.store.find("app").confirmed > ours.confirmed


def test_redis_carries_json_and_no_secret(farm, site, broker, tmp_path):
    site.secrets = {"TOKEN": SECRET}
    (tmp_path / "variables").write_text(json.dumps(site.secrets))
    for name, status in (("good", 0), ("bad", 1)):
        script = sh('echo "it is $(cat /run/secrets/TOKEN)"', f"exit {status}")
        site.stream(name, {"scripts/10": script}, Secrets=["TOKEN"])
    site.build(TINY)

    with broker.monitored() as commands:
        worker = farm.worker("one", "--variables-file", tmp_path / "variables", "-j2")
        run = farm.start("good", "bad").ended()
        refusal = farm.fail("good", variables={"STATUS": SECRET})

    assert (run.statuses["good"], run.statuses["bad"]) == (Status.BUILT, Status.FAILED)
    assert run.output().count("it is ***") == 2
    assert "must not pass through the broker" in refusal.message
    traffic = "\n".join(commands)
    assert "it is ***" in traffic
    for form in Secrets({"TOKEN": SECRET, "PASSWORD": PASSWORD}).forms:
        assert form not in traffic + worker.output.read_text()
    sent = [json.loads(text.split(" ", 2)[2]) for text in commands if text.startswith("LPUSH imaginator:q")]
    assert {message["content-type"] for message in sent} == {"application/json"}
    for message in sent:
        [ticket], options, _ = json.loads(base64.b64decode(message["body"]))
        assert re.fullmatch("[0-9a-f]{32}", ticket)
        assert options == {}


def test_a_failure_comes_back_once_with_its_log(farm, site):
    site.stream("bad", {"scripts/10": sh("echo about to fail", "exit 3")})
    site.stream("child", source="bad")
    site.stream("endless", {"scripts/10": sh("sleep 600")}, BuildTimeout="1s")
    site.build(TINY)
    worker = farm.worker("one")

    run = farm.start("child").ended()

    assert (run.statuses["bad"], run.statuses["child"]) == (Status.FAILED, Status.SKIPPED)
    assert run.failure.output == ("about to fail",)
    assert b"about to fail\n" in b"".join(site.store.failure_log("bad"))
    assert "time limit of 1s" in farm.fail("endless").message
    assert worker.started() == ["bad", "endless"]
    assert site.store.newest("bad") is None


def test_a_worker_that_is_set_up_wrongly_says_how(farm, site, tmp_path):
    site.stream("app", {"files/a": "old"})
    site.build(TINY)
    farm.worker("one", project=farm.copy_of_project())

    site.edit("app", {"files/a": "new"})
    assert "on one: the worker's app differs from the server's" in farm.fail("app").message

    site.edit("app", {"files/a": "old"})
    farm.remote = tmp_path / "another"
    assert "--remote must be the server's first --push" in farm.fail("app").hint
    assert site.store.newest("app") is None


def test_each_architecture_has_its_queue(farm, site, broker):
    other = "arm64" if host_arch() != "arm64" else "amd64"
    native = farm.worker("native").ready()

    failure = farm.fail(TINY, arch=other, limits=Limits(patience=0.2))

    assert f"no worker for {other} is connected" in failure.message
    assert f"worker --arch {other}" in failure.hint
    assert broker.client.llen(f"imaginator:queue:{other}") == 1

    run = farm.start(TINY, arch=other)
    foreign = farm.worker("foreign", "--arch", other)
    # Whether it can then build depends on this machine's emulation.
    assert run.ended().workers_of(TINY) == ["foreign"]
    assert (native.started(), len(foreign.started())) == ([], 1)
