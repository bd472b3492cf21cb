"""A worker builds what the server planned, or nothing."""

import json

import pytest

from imaginator.deadline import Deadline
from imaginator.engine.cache.freshness import Freshness
from imaginator.engine.execution.job import EarlierImages, job_for
from imaginator.engine.request import Request
from imaginator.engine.run import valid_graph
from imaginator.errors import BuildError
from imaginator.server.workers.tasks import VERSION, WorkerTask, check_inputs, node_for, task_for
from tests.sites import TINY, sh


def job_of(site, project, node, request):
    return job_for(
        node, None, request, Freshness(0, 0), project, site.store, site.cache, Deadline(), EarlierImages()
    )


def task_from(site, stream="app", **options):
    project, request = site.load(), Request((stream,), **options)
    node = valid_graph(project, site.store, site.cache, request, lambda event: None).nodes[-1]
    return WorkerTask.decode(task_for(job_of(site, project, node, request), "a reason", project).encode())


def take(site, task):
    project = site.load()
    job = job_of(site, project, node_for(task, project), task.request())
    check_inputs(task, job)
    return job


@pytest.fixture
def sites(make_site):
    pair = make_site("server"), make_site("worker")
    for site in pair:
        site.secrets = {"TOKEN": "hunter2-token"}
        site.stream("app", {"scripts/10": sh("true"), "tags.json": {"colour": "$COLOUR"}}, Secrets=["TOKEN"])
    return pair


@pytest.mark.parametrize(
    "options", [{}, {"variables": {"COLOUR": "red"}}, {"arch": "riscv64"}, {"source_date_epoch": 5}]
)
def test_a_copy_of_the_project_gives_the_same_job(sites, options):
    server, worker = sites
    task = task_from(server, **options)
    job = take(worker, task)
    assert (job.inputs, job.draft.variant) == (task.inputs, task.variant)
    assert job.draft.tags.get("colour") == options.get("variables", {}).get("COLOUR")


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda site: site.edit("app", {"scripts/10": sh("false")}), "in the files or the definition"),
        (lambda site: site.edit("app", {"scripts/20": sh("true")}), "only one of them has the step"),
        (lambda site: site.edit("app", {"tags.json": {"a": "b"}}), "in its tags"),
        (lambda site: site.secrets.update(TOKEN="another-token"), "in the secrets"),
        (lambda site: site.settings(BindMounts=["/srv"]), "in BindMounts or Cache"),
        (lambda site: site.edit("app", {"manifest": "{"}), "cannot read app from its project"),
    ],
)
def test_a_difference_is_named(sites, change, complaint):
    server, worker = sites
    change(worker)
    with pytest.raises(BuildError, match=complaint):
        take(worker, task_from(server))


@pytest.mark.parametrize("value", ["a hunter2-token b", "https://me:pass@example.org/"])
def test_a_variable_with_a_secret_is_not_sent(sites, value):
    with pytest.raises(BuildError, match="must not pass through the broker"):
        task_from(sites[0], variables={"COLOUR": value})


def test_a_variable_that_is_not_trusted_reaches_no_bootstrap_command(site):
    task = task_from(site, TINY)._replace(variables={"A": "b"}, is_swayed=True, trusted=False)
    with pytest.raises(BuildError, match="would reach the bootstrap stream"):
        take(site, task)


def test_a_newer_task_asks_for_an_upgrade():
    with pytest.raises(BuildError) as caught:
        WorkerTask.decode(json.dumps({"version": VERSION + 1}))
    assert "upgrade" in caught.value.hint


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"version": "1"}', '{"version": 1}'])
def test_a_broken_task_is_refused(text):
    with pytest.raises(BuildError, match="cannot read the task"):
        WorkerTask.decode(text)
