"""Builds that expire, push and pull."""

import shutil
import time

import pytest

from imaginator.engine.progress.events import Status
from tests.sites import TINY, sh, wait_for_new_names


@pytest.fixture
def team(make_site):
    site = make_site("team")
    site.stream("base", {"scripts/a": sh("head -c 16 /dev/urandom | base64 > /unique")})
    site.stream("app", {"files/a": ""}, source="base")
    site.remote = str(site.path / "remote")
    site.cli("build", "base", "--push", site.remote)
    return site


@pytest.fixture
def laptop(make_site, team):
    site = make_site("laptop")
    shutil.copytree(team.project, site.project, dirs_exist_ok=True)
    return site


def test_a_laptop_starts_from_the_teams_base_even_if_it_has_its_own(team, laptop):
    wait_for_new_names()
    laptop.build("base")
    run = laptop.build("app", pull_from=team.remote)
    assert run.statuses == {TINY: Status.PULLED, "base": Status.PULLED, "app": Status.BUILT}
    assert laptop.image("app").text("/unique") == team.image("base").text("/unique")
    assert set(laptop.build("app", pull_from=team.remote).statuses.values()) == {Status.CURRENT}


def test_what_is_edited_or_cannot_be_confirmed_is_built(team, laptop):
    laptop.edit("base", {"files/edit": ""})
    assert laptop.build("base", pull_from=team.remote).statuses == {TINY: Status.PULLED, "base": Status.BUILT}
    assert "bootstrap" in laptop.build(TINY, pull_from=team.remote, max_source_age=0).ran(TINY)


def test_a_confirmation_travels(team, laptop):
    record = team.store.find(TINY)
    team.cli("build", TINY, "--max-source-age", "0", "--push", team.remote)
    assert laptop.build(TINY, pull_from=team.remote).statuses == {TINY: Status.PULLED}
    assert laptop.store.find(record.name).confirmed > record.confirmed


def test_a_remote_that_is_not_there_costs_a_warning(site):
    [warning] = site.build(TINY, pull_from=str(site.path / "typo")).warnings
    assert "nothing is taken from" in warning


def test_a_wrong_url_is_refused_before_the_build(site):
    assert "ftp" in site.cli("build", TINY, "--push", "ftp://example.org/x", status=2).stderr
    assert list(site.store.images()) == []


def test_automatic_builds_last_two_intervals_from_their_last_confirmation(site):
    before = time.time()
    site.cli("build", "--auto", "--max-source-age", "3h")
    record = site.store.find(TINY)
    assert before <= site.store.expiry(record) - 6 * 3600 + 1 <= time.time() + 2
    site.store.set_expiry(record, before)
    site.cli("build", "--auto", "--max-source-age", "0")
    assert site.store.expiry(record) > before + 7000
    site.store.set_expiry(record, None)
    site.cli("build", "--auto")
    assert site.store.expiry(record) is None


def test_gc_takes_expired_images_and_follows_the_keep_rules(site):
    for stream, options in (("brief", ["--expires-in", "0"]), ("ruled", [])):
        for number in "123":
            site.stream(stream, {"files/n": number})
            site.cli("build", stream, *options)
    site.settings(KeepRules=[{"Streams": "rul*", "Last": 2}])
    site.cli("gc")
    left = [
        (image.stream, site.image(image.name).entry("/n") and site.image(image.name).text("/n"))
        for image in site.store.images()
    ]
    assert left == [(TINY, None), ("brief", "3"), ("ruled", "2"), ("ruled", "3")]
    site.settings(KeepRules=[{"Streams": "*", "Last": 0}])
    assert "Last" in site.cli("gc", status=2).stderr
