"""A machine without a cache confirms the team's images by what travels with them."""

import itertools

import pytest

from imaginator.engine.progress.events import Status, StepFinished
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.push.pushing import push
from tests.sites import TINY, sh

STAMP = "cat /proc/sys/kernel/random/uuid >"


@pytest.fixture
def runner_for(make_site, tmp_path):
    """Pushes a site's app, and gives a new machine with the same project."""
    numbers = itertools.count()

    def make(site):
        runner = make_site(f"runner-{next(numbers)}")
        runner.project, runner.remote = site.project, str(tmp_path / "remote")
        push(site.store, [open_remote(runner.remote)], [site.image("app").record])
        return runner

    return make


def refresh(runner):
    return runner.build("app", pull_from=runner.remote, max_source_age=0)


def work_of(run):
    steps = (event.step.split()[0] for event in run.of(StepFinished) if not event.reused)
    return set(steps) - {"pull", "confirm"}


def test_offline_scripts_need_no_run_until_their_max_step_age(site, runner_for):
    site.built({"scripts/10": sh(f"{STAMP} /stamp")})
    runner = runner_for(site)
    run = refresh(runner)
    assert (run.statuses["app"], run.ran("app")[1:]) == (Status.CONFIRMED, ["confirm"])
    assert runner.image("app").record.name == site.image("app").record.name
    assert refresh(runner).ran("app") == ["confirm"]
    site.settings(MaxStepAge="0.001s")
    assert "run scripts/10" in refresh(runner_for(site)).ran("app")


def test_evidence_follows_a_confirmation_for_new_inputs(site, runner_for):
    site.built({"scripts/10": sh("true")})
    site.edit("app", {"scripts/10": sh("true # a comment")})
    assert site.build("app").statuses["app"] is Status.CONFIRMED
    assert refresh(runner_for(site)).ran("app")[1:] == ["confirm"]


@pytest.mark.parametrize(
    "evidence", ["", "[", "[1, 2]", '[1, "other inputs", []]', '[1, "INPUTS", [[1]]]', '[1, "INPUTS", []]']
)
def test_evidence_that_is_missing_or_unsound_only_costs_a_build(site, evidence):
    record = site.built({"scripts/10": sh("true")}).record
    evidence = evidence.replace("INPUTS", record.inputs[:16]) or " "
    site.store.confirm(record, record.inputs, record.confirmed, evidence)
    site.cache = site.path / "another cache"
    run = site.build("app", max_source_age=0)
    assert ("run scripts/10" in run.ran("app"), run.statuses["app"]) == (True, Status.CONFIRMED)


@pytest.mark.debian
def test_a_new_runner_confirms_a_chain_against_the_repository(apt_site, repository, runner_for):
    for name in ("tool", "extra"):
        repository.release(name, "1.0")
    apt_site.stream("base", {"package-list": "tool", "scripts/10": sh(f"{STAMP} /stamp")})
    apt_site.stream("app", {"scripts/10": sh("apt-get install extra")}, "base")
    apt_site.build("app")

    runner = runner_for(apt_site)
    forecasts = runner.cli_json("plan", "app", "--pull-from", runner.remote, "--max-source-age", "0")
    assert [forecast["action"] for forecast in forecasts] == ["pull"] * 3
    assert not list(runner.store.images())
    run = refresh(runner)
    assert (set(run.statuses.values()), work_of(run)) == ({Status.CONFIRMED}, set())
    assert runner.image("app").record.name == apt_site.image("app").record.name

    repository.release("unrelated", "1.0")
    run = refresh(runner_for(apt_site))
    assert [run.ran(stream)[1:] for stream in (TINY, "base")] == [["confirm"]] * 2
    assert "run scripts/10" in run.ran("app")

    repository.release("tool", "2.0")
    assert refresh(runner).statuses[TINY] is Status.CONFIRMED
    assert runner.image("app").record.versions["tool"] == "2.0"


@pytest.mark.debian
@pytest.mark.extended
@pytest.mark.parametrize(
    "later",
    [
        "apt-mark hold tool",
        "printf 'Package: tool\\nPin: version 1.0\\nPin-Priority: 1001\\n' > /etc/apt/preferences",
    ],
)
def test_what_a_later_step_holds_back_hides_no_update(apt_site, repository, runner_for, later):
    repository.release("tool", "1.0")
    apt_site.built({"package-list": "tool", "scripts/10": sh(later)}, ScriptReuse="inputs")
    repository.release("tool", "2.0")
    refresh(runner := runner_for(apt_site))
    assert runner.image("app").record.versions["tool"] == "2.0"


@pytest.mark.debian
def test_a_new_runner_notices_a_package_that_is_published_again(apt_site, repository, runner_for):
    repository.release("tool", "1.0", files={"content": "first"})
    apt_site.built({"package-list": "tool"})
    repository.release("tool", "1.0", files={"content": "again"})
    refresh(runner := runner_for(apt_site))
    assert runner.image("app").text("/content") == "again"
