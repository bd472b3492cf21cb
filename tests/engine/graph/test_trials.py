"""A stream's name is safe to follow, whatever else is built."""

import subprocess
import sys

import pytest
from click.testing import CliRunner

from imaginator.cli.main import command_line
from imaginator.engine.progress.events import Status
from imaginator.store.journals.decisions import Author, revoke
from tests.services.git_server import Repository
from tests.services.registries import MemoryRegistry, answering
from tests.sites import sh, wait_for_new_names

SCRIPT = {"scripts/1": sh('echo "${ENV:-production}" > /env')}


class Team:
    """Cron and a developer, each with a store, one remote, one registry and one machine."""

    def __init__(self, make_site, tmp_path, registry):
        self.cron, self.developer = make_site("cron"), make_site("developer")
        self.registry, self.remote, self.root = registry, tmp_path / "remote", tmp_path / "root"
        self.root.mkdir()
        for site in (self.cron, self.developer):
            target = {"Layout": "oci", "Url": f"http://{registry.host}"}
            site.settings(ImageStreamsToAutoRebuild=["app"], PublishTargets={"registry": target})
            site.stream("app", SCRIPT | {"files/version": "1"}, PublishTo=["registry"])

    def run(self, site, *arguments, status=0):
        result = CliRunner().invoke(command_line, site.command(*arguments)[3:], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    def build(self, site, *arguments):
        return self.run(site, "build", *arguments, "--push", self.remote, "--publish")

    def tag(self, tag="latest"):
        return self.registry.tags("app")[tag]

    def followed(self):
        """By the machine, which must agree with the registry."""
        self.said = self.run(self.cron, "patch", "app", "--root", self.root, "--pull-from", self.remote)
        assert self.tag() in self.said.splitlines()[-1]
        return self.tag()


@pytest.fixture
def team(make_site, tmp_path, monkeypatch):
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path))
    registry = MemoryRegistry()
    with answering(registry) as registry.host:
        yield Team(make_site, tmp_path, registry)


@pytest.mark.parametrize(
    "route", ["variable", *(pytest.param(it, marks=pytest.mark.extended) for it in ("branch", "child"))]
)
@pytest.mark.parametrize("who", ["developer", pytest.param("cron", marks=pytest.mark.extended)])
def test_the_machine_and_latest_stay_on_crons_image(team, route, who):
    site = getattr(team, who)
    team.build(team.cron, "--auto")
    crons = team.followed()
    team.run(site, "pull", team.remote)
    if route == "variable":
        team.build(site, "app", "--var", "ENV=dev")
    elif route == "branch":
        (repository := Repository(site.project)).commit()
        repository.git("switch", "-c", "topic")
        site.edit("app", {"files/version": "2"})
        team.build(site, "app")
    else:
        site.stream("child", source="app", SourceImageBuildVariables={"ENV": "dev"})
        team.build(site, "child")
    assert team.followed() == crons != site.store.find("app").name
    why = "branch topic" if route == "branch" else "ENV=dev"
    assert f"passing over {site.store.find('app').name}, a trial ({why})" in team.said
    assert (team.root / "env").read_text() == "production\n"


@pytest.mark.parametrize("choice", ["app", "--auto"])
@pytest.mark.extended
def test_a_team_whose_every_build_has_a_variable_gets_its_updates(team, choice):
    for version, site in (("1", team.cron), ("2", team.cron), ("3", team.developer)):
        site.edit("app", {"files/version": version})
        wait_for_new_names()
        team.build(site, choice, "--var", "MIRROR=near")
        assert (team.followed(), (team.root / "version").read_text()) == (
            site.store.find("app").name,
            version,
        )
        assert ("only trials" in team.said) == (choice == "app")


def test_a_revocation_takes_the_machine_and_latest_back_and_holds_the_stream(team):
    cron = team.cron
    team.build(cron, "--auto")
    good = team.followed()
    cron.edit("app", {"files/version": "2"})
    team.build(cron, "--auto")
    bad = team.followed()
    for image in (good, bad):
        team.run(cron, "channel", "set", "app@prod", image)
        team.run(cron, "publish", "app@prod", "--to", "registry")
        assert team.tag("prod") == image
    team.run(team.developer, "revoke", bad, "--reason", "logins fail", "--remote", team.remote)
    assert "revoked: logins fail" in team.build(cron, "--auto")
    team.run(cron, "publish", "app@prod", "--to", "registry")
    assert team.followed() == team.tag("prod") == good
    assert "cannot publish" in team.run(cron, "publish", bad, "--to", "registry", status=1)
    team.run(cron, "channel", "close", "app@prod")
    team.run(cron, "delete", bad)
    assert "app is held" in team.build(cron, "--auto")
    assert (team.followed(), cron.store.find("app").name > bad) == (good, True)
    cron.edit("app", {"files/version": "3"})
    team.build(cron, "--auto")
    assert team.followed() == cron.store.find("app").name
    team.run(cron, "expire", good, "--in", "0")
    for place in ((), ("--remote", team.remote)):
        team.run(cron, "push", team.remote)
        assert f"spared {good}: lately published to registry" in team.run(cron, "gc", *place)


@pytest.mark.extended
def test_which_builds_are_trials(site, tmp_path):
    site.stream("base")
    site.stream("app", source="base")
    repository = Repository(site.project)
    repository.commit()
    repository.git("branch", "-M", "main")
    repository.git("branch", "topic")

    def trials(**options):
        for name in ("base", "app"):
            site.edit(name, {"files/n": str(len(list(site.store.images())))})
        site.build("app", **options)
        return [site.store.find(name).trial for name in ("base", "app")]

    assert trials() == ["", ""]
    assert trials(trial=True) == ["--trial", "--trial"]
    assert trials(variables={"A": "b"}) == ["", "A=b"]
    assert trials(variables={"A": "b"}, trial=False) == ["", ""]
    assert trials(ref="topic") == ["", "ref topic"]
    assert trials(ref="main") == ["", ""]
    assert trials(manifests={"app": site.project / "manifests/app"}) == ["", "--manifest"]
    repository.git("switch", "-c", "develop")
    assert trials() == ["branch develop"] * 2
    repository.git("symbolic-ref", "refs/remotes/origin/HEAD", "refs/remotes/origin/develop")
    assert trials() == ["", ""]


def test_after_a_merge_the_tried_image_is_followed_without_a_build(site):
    site.built({"files/version": "1"})
    repository = Repository(site.project)
    repository.commit()
    repository.git("switch", "-c", "topic")
    tried = site.built({"files/version": "2"}).record
    site.build("app")
    assert site.store.follow("app") != tried
    repository.git("switch", "-C", "main")
    assert (site.build("app").statuses["app"], site.store.follow("app")) == (Status.CURRENT, tried)


@pytest.mark.extended
def test_children_go_back_with_a_revoked_parent(site):
    site.stream("base", {"files/version": "1"})
    site.built(source="base")
    site.edit("base", {"files/version": "2"})
    site.build("app")
    revoke(site.store, site.store.find("base"), Author("ann", "bad"))
    assert "base is held" in site.build("app").warnings[0]
    assert site.image("app").text("/version") == "1"
    assert {it["reason"] for it in site.cli_json("plan", "app", "--offline")} == {None}


def test_a_plain_build_with_nothing_to_do_imports_no_journal_and_no_signing(site):
    site.built()
    command = [sys.executable, "-X", "importtime", *site.command("build", "app")[1:]]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "imaginator.store.store" in imported
    assert [word for word in ("journals", "provenance", "cryptography", "remotes") if word in imported] == []
