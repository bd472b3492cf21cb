from datetime import UTC, datetime, timedelta

import pytest

from imaginator.errors import UsageError
from imaginator.server.builds import now
from imaginator.server.scheduling.cycles import Schedule
from tests.server.servers import eventually, serving_site
from tests.sites import TINY, sh

NOON = datetime(2025, 1, 1, 12, tzinfo=UTC)


def cycles(api):
    return [build for build in api.get("builds", state="succeeded") if build["cause"] == "cycle"]


def test_the_schedule():
    hourly, nightly = Schedule(3600, None), Schedule(3600, "30 2 * * *")
    assert hourly.after(NOON) == NOON + timedelta(hours=1)
    assert nightly.after(NOON) == datetime(2025, 1, 2, 2, 30, tzinfo=UTC)
    assert (hourly.lifetime(NOON), nightly.lifetime(NOON)) == (7200, (14.5 + 24) * 3600)
    assert Schedule(0, None).after(NOON) is None
    for last in (None, now() + timedelta(days=1)):
        assert nightly.after(last) <= now()
    assert hourly.max_source_age(NOON, NOON + timedelta(hours=1)) == 1800
    assert nightly.max_source_age(NOON, NOON + timedelta(days=1)) == 3600


@pytest.mark.parametrize("cron", ["hourly", "61 * * * *", "0 0 31 2 *", ""])
def test_a_bad_cron_expression_is_refused(cron):
    with pytest.raises(UsageError, match="not a cron expression"):
        Schedule(0, cron)


def test_cycles_repeat_reload_push_and_collect(site, make_site):
    site.settings(ImageStreamsToAutoRebuild=["app"])
    site.stream("app", {"files/etc/motd": "one"})
    site.stream("manual")
    remote, elsewhere = site.path / "remote", make_site("elsewhere")
    with serving_site(site, interval=0.5, push=(str(remote),)) as api:
        eventually(lambda: cycles(api))
        first = site.store.find("app").name
        site.edit("app", {"files/etc/motd": "two"})
        eventually(lambda: first not in [it["name"] for it in api.get("images", stream="app")])
        seen = len(cycles(api))
        eventually(lambda: len(cycles(api)) > seen)
    assert site.store.newest("manual") is None
    elsewhere.cli("pull", remote, "app")
    assert elsewhere.image("app").text("/etc/motd") == "two"


def test_a_cycle_publishes(site):
    site.settings(
        ImageStreamsToAutoRebuild=["app"],
        PublishTargets={"shelf": {"Layout": "metal", "Url": str(site.path / "shelf")}},
    )
    site.stream("app", PublishTo=["shelf"], Release={"OS": "tiny", "Version": "1.0"})
    with serving_site(site) as api:
        assert api.cycle()["state"] == "succeeded"
    assert len(list(site.path.glob("shelf/tiny/1.0/*/img.tar.lz4"))) == 1


def test_a_remote_that_is_down_fails_the_cycle_and_the_next_one_catches_up(site):
    remote = site.path / "remote"
    remote.write_text("not a folder")
    with serving_site(site, push=(str(remote / "below"),)) as api:
        assert api.cycle()["state"] == "failed"
        assert str(remote) in api.get("status")["troubles"]["cycle"]
        remote.unlink()
        assert f"pushed {site.store.find(TINY).name}" in str(api.events(api.cycle()))
        assert api.get("status")["troubles"] == {}


def test_a_cycle_by_hand_fetches_again(site):
    site.settings(ImageStreamsToAutoRebuild=["app"])
    site.stream("app", {"scripts/10-fetch": sh("echo fetching")}, ScriptReuse="age")
    site.build("app")
    with serving_site(site) as api:
        assert "fetching" in [event.get("line") for event in api.events(api.cycle())]


def test_pauses_outlive_a_restart_and_end_by_themselves(site):
    with serving_site(site) as api:
        api.ask("PUT", "pauses/requests", json={"seconds": 3600, "reason": "moving house"})
        api.ask("PUT", "pauses/automatic", json={"seconds": 3600})
    with serving_site(site, interval=3600) as api:
        api.service.cycles.do_what_is_due()
        assert "moving house" in api.request(TINY, status=503)["message"]
        status = api.get("status")
        assert status["next_cycle"] == status["pauses"]["automatic"]["until"]
        assert api.get("builds") == []
        api.ask("PUT", "pauses/automatic", json={"seconds": 0.1})
        eventually(lambda: cycles(api))
        api.ask("DELETE", "pauses/requests")
        api.build(TINY)


def troubles(api):
    return api.get("status")["troubles"]


def test_a_cycle_that_hangs_is_a_trouble(site, gate, monkeypatch):
    monkeypatch.setattr("imaginator.server.scheduling.cycles.LEAST_PATIENCE_SECONDS", 0)
    site.settings(BindMounts=gate.mounts, ImageStreamsToAutoRebuild=["slow"])
    with serving_site(site, interval=0.01) as api:
        assert "holds up the next" in eventually(lambda: troubles(api).get("schedule"))


def test_an_automatic_stream_that_has_lost_its_manifest_stays_a_trouble(site):
    site.settings(ImageStreamsToAutoRebuild=["renamed"])
    with serving_site(site) as api:
        api.cycle()
        assert "stream renamed" in api.ask("POST", "reload").json()["troubles"]


def test_a_request_that_takes_any_age_is_no_recovery(site, gate):
    site.settings(BindMounts=gate.mounts, ImageStreamsToAutoRebuild=["app"])
    site.stream("app", {"scripts/10-fetch": sh(f"[ ! -e {gate.mounts[0]}/open ]")})
    site.build("app")
    gate.open()
    with serving_site(site) as api:
        api.cycle()
        api.build("app", max_source_age=86400)
        assert list(troubles(api)) == ["stream app"]


def test_one_variants_success_does_not_hide_anothers_failure(site):
    site.settings(ImageStreamsToAutoRebuild=["app", "base"])
    site.stream("base", {"scripts/10-check": sh('[ -z "$BREAK" ]')})
    site.stream("app", source="base", SourceImageBuildVariables={"BREAK": "1"})
    with serving_site(site) as api:
        assert api.cycle()["tally"] == {"built": 2, "failed": 1, "skipped": 1}
        assert list(troubles(api)) == ["stream base"]
