"""A parent that another team builds, or that a channel names."""

import shutil

import pytest

from imaginator.engine.plan import plan
from imaginator.engine.progress.events import Status
from imaginator.engine.request import Request
from imaginator.engine.run import records_to_release
from imaginator.errors import InvalidProjectError
from imaginator.export.provenance.remote_keys import journal_signer
from imaginator.store.journals.decisions import Author, revoke, set_channel
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.pull.pulling import pull
from imaginator.store.remotes.push.pushing import push
from tests.export.provenance import conftest

ANN = Author("ann", "why")
keys = conftest.keys


@pytest.fixture
def url(tmp_path):
    return str(tmp_path / "remote")


@pytest.fixture
def release(make_site, site, url):
    """The other team builds and pushes `base`. Ours has only `app`."""
    platform = make_site("platform")
    site.write({"bootstrap/tiny.yaml": None})
    site.stream("app", {"package-list": "hello\n"}, source="base")

    def release(version, signer=None, **options):
        platform.stream("base", {"files/version": version})
        platform.build("base", **options)
        push(platform.store, [open_remote(url)], [image := platform.store.find("base")], signer=signer)
        return image

    return release


def version_of(site):
    return site.image("app").text("/version")


def test_the_child_follows_the_other_teams_stream(site, url, release):
    first = release("1")
    forecasts = plan(site.load(), site.store, site.cache, Request(["app"], pull_from=url))
    assert (forecasts[0].reason, list(site.store.images())) == (f"{first.name} would be pulled", [])
    run = site.build("app", pull_from=url)
    assert [it.stream for it in records_to_release(run.events[-1], site.store)] == ["app"]
    release("2", trial=True)
    assert site.build("app", pull_from=url).statuses["app"] is Status.CURRENT
    third = release("3")
    site.settings(ParentRemotes=[{"Streams": "ba*", "Url": "../../remote"}])
    assert (site.build("app").statuses["app"], version_of(site)) == (Status.BUILT, "3")
    revoke(open_remote(url), third, ANN)
    assert (site.build("app").statuses["app"], version_of(site)) == (Status.BUILT, "1")
    shutil.rmtree(url)
    run = site.build("app")
    assert (run.statuses["app"], "is not taken from" in run.warnings[0]) == (Status.CURRENT, True)


@pytest.mark.parametrize("source", ["base", "base@stable"])
def test_a_remote_that_is_down_is_no_fault_of_the_project(site, url, source):
    site.stream("app", source=source)
    site.settings(ParentRemotes=[{"Streams": "base", "Url": url}])
    assert "there is no remote at" in site.cli("build", "app", status=1).stderr
    site.stream("app", source="slip")
    assert "is not a stream" in site.cli("build", "app", "--pull-from", url, status=2).stderr


def test_after_a_pull_it_builds_with_a_warning(site, url, release):
    release("1")
    with pytest.raises(InvalidProjectError, match="is not a stream"):
        site.build("app")
    pull(site.store, open_remote(url), ["base"])
    assert "ParentRemotes" in site.build("app").warnings[0]
    assert version_of(site) == "1"


def test_a_channel_of_the_other_team(site, url, release):
    site.stream("app", source="base@stable")
    images = [release("1"), release("2")]
    for image, version in zip(images, "12", strict=True):
        set_channel(open_remote(url), "base@stable", image.name, ANN)
        assert (site.build("app", pull_from=url).statuses["app"], version_of(site)) == (Status.BUILT, version)
    assert site.build("app").statuses == dict.fromkeys(("base@stable", "app"), Status.CURRENT)


def test_a_channel_of_our_own(site):
    site.stream("base", {"files/version": "1"})
    site.stream("app", source="base@stable")
    site.build("base")
    with pytest.raises(InvalidProjectError, match="is no channel"):
        site.build("app")
    set_channel(site.store, "base@stable", "base", ANN)
    site.edit("base", {"files/version": "2"})
    site.build("base", "app")
    assert (version_of(site), site.image("base").text("/version")) == ("1", "2")


def test_only_a_signed_parent_is_taken(site, url, release, keys):
    private, public = keys()
    site.settings(ParentRemotes=[{"Streams": "*", "Url": url, "TrustedKeys": [str(public)]}])
    release("1", journal_signer(private, bytes))
    site.build("app")
    release("2")
    with pytest.raises(InvalidProjectError, match="no trusted key has signed it"):
        site.build("app")
    assert version_of(site) == "1"


def test_an_unsigned_current_image_is_built_and_not_pulled(make_site, url, keys):
    ci, laptop = make_site("ci"), make_site("laptop")
    push(ci.store, [open_remote(url)], [ci.built().record])
    laptop.stream("app")
    laptop.settings(TrustedKeys=[str(keys()[1])])
    run = laptop.build("app", pull_from=url)
    assert (run.statuses["app"], "no trusted key" in run.warnings[0]) == (Status.BUILT, True)
