import click
import pytest

from imaginator.cli.commands.releases.prune import prune
from imaginator.cli.completers import attach_completers
from tests.services.registries import MemoryRegistry, answering


@pytest.fixture
def registry(tmp_path, monkeypatch):
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path))
    registry = MemoryRegistry()
    with answering(registry) as registry.host:
        yield registry


def test_a_dry_run_a_release_and_no_change(site, registry):
    site.settings(PublishTargets={"team": {"layout": "OCI", "Url": f"{registry.host}/team"}})
    name = site.built(Container={"command": ["serve"]}).record.name

    assert f"{name}: would publish" in site.cli("publish", "app", "--to", "team", "--dry-run").stdout
    assert registry.writes() == []
    first = site.cli("publish", "app", "--to", "team")
    [again] = site.cli_json("publish", "app", "--to", f"docker://{registry.host}/team/app")["releases"]

    assert "upload bootstrap/tiny" in first.stderr
    assert first.stdout.split("\n")[1:] == [*(f"  {each}" for each in (*again["names"], again["digest"])), ""]
    assert (again["status"], again["images"], again["uploaded"]) == ("unchanged", [name], 0)
    assert any(b'"Cmd":["serve"]' in blob for blob in registry.blobs.values())


def test_an_unknown_target_gets_a_hint(site):
    site.settings(PublishTargets={"team": {"Layout": "oci", "Url": "localhost"}})

    assert 'did you mean "team"' in site.cli("publish", "app", "--to", "taem", status=2).stderr


RELEASE = {"OS": "tiny", "Version": "1.0"}


def metal(url):
    return {"Layout": "metal", "Url": url}


def test_a_release_is_published_resolved_and_pruned(site):
    site.settings(PublishTargets={"metal": metal("www")})
    site.built(Release=RELEASE)
    for day in ("2020-01-01", "2020-01-02"):
        site.cli("publish", "app", "--to", "metal", "--date", day)
    (site.path / "used").write_text("tiny-1.0.20200101\n")

    assert site.cli("resolve", "tiny-1", "--in", "metal").stdout.split("\n")[:2] == [
        "tiny-1.0.20200102",
        f"  {site.project}/www/tiny/1.0/20200102/img.tar.lz4",
    ]
    assert (
        site.cli("prune", "--in", "metal", "--in-use", "used", cwd=site.path).stdout == "nothing to prune\n"
    )
    assert site.cli("prune", "--in", "metal", "--dry-run").stdout.startswith("would remove tiny-1.0.20200101")
    pruned = site.cli_json("prune", "--in", "metal")
    assert [(each["name"], each["action"]) for each in pruned.pop("releases")] == [
        ("tiny-1.0.20200101", "removed")
    ]
    assert pruned == {"target": "metal", "dry_run": False, "failures": []}
    assert "has no release" in site.cli("resolve", "tiny-1.0.20200101", "--in", "metal", status=1).stderr


def test_what_a_layout_does_not_have_is_refused(site):
    site.settings(PublishTargets={"metal": metal("www")})

    assert (
        "it has publish, resolve, prune"
        in site.cli("promote", "a", "--in", "metal", "--to", "b", status=2).stderr
    )
    assert "does not take --region" in site.cli("prune", "--in", "metal", "--region", "a", status=2).stderr
    assert "future" in site.cli("publish", "app", "--to", "metal", "--date", "2999-01-01", status=2).stderr
    assert "it is empty" in site.cli("prune", "--in", "metal", "--in-use", "", status=2).stderr


def test_a_failed_target_stops_no_other_and_the_next_run_makes_up_for_it(site):
    site.settings(
        PublishTargets={"broken": metal("blocked/www"), "sound": metal("www")},
        ImageStreamsToAutoRebuild=["app"],
    )
    site.write({"blocked": "a file"})
    site.stream("app", Release=RELEASE, PublishTo=["broken", "sound"])

    assert "error: broken: app/" in site.cli("build", "--auto", "--publish", status=1).stderr
    assert len(list(site.project.glob("www/tiny/1.0/*/*"))) == 3
    site.write({"blocked": None})
    second = site.cli("build", "--auto", "--publish").stderr
    assert ("broken: app/" in second, "sound" in second) == (True, False)
    assert len(list(site.project.glob("blocked/www/tiny/1.0/*/*"))) == 3
    third = site.cli("build", "--auto", "--publish")
    assert (third.stdout, third.stderr) == ("", "")


def test_a_failed_remote_stops_no_target_nor_a_failed_target_a_remote(site, tmp_path):
    site.settings(PublishTargets={"broken": metal("blocked/www"), "sound": metal("www")})
    site.write({"blocked": "a file"})
    site.stream("app", Release=RELEASE, PublishTo=["sound"])
    unusable = site.project / "blocked/remote"
    assert str(unusable) in site.cli("build", "app", "--publish", "--push", str(unusable), status=1).stderr
    assert len(list(site.project.glob("www/tiny/1.0/*/*"))) == 3

    site.stream("app", Release=RELEASE, PublishTo=["broken"])
    said = site.cli("build", "app", "--publish", "--push", str(tmp_path / "remote"), status=1).stderr
    assert said.index("images pushed") < said.index("error: broken: app/")


def test_targets_are_completed(site):
    site.settings(PublishTargets={"metal": metal("www"), "other": metal("www")})
    context = prune.make_context("prune", [], click.Context(click.Group()), resilient_parsing=True)
    context.parent.params = {"project": site.project, "config": None, "store": "s", "cache_dir": site.cache}
    attach_completers(prune)

    assert [item.value for item in prune.params[0].shell_complete(context, "m")] == ["metal"]
