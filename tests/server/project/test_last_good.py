import pytest

from imaginator.errors import InvalidProjectError
from tests.server.servers import serving_site
from tests.services.git_server import Repository
from tests.sites import TINY


@pytest.fixture(autouse=True)
def automatic_app(site):
    site.settings(ImageStreamsToAutoRebuild=["app"])
    site.stream("app", {"files/etc/motd": "good"})


@pytest.mark.extended
def test_broken_settings_keep_the_last_good_ones_across_a_restart(site):
    with serving_site(site) as api:
        site.write({"imaginator.yaml": "BindMonts: []\n"})
        [problem] = api.ask("POST", "reload").json()["problems"]
        assert (problem["path"], problem["line"]) == ("imaginator.yaml", 1)
    with serving_site(site) as api:
        assert api.cycle()["tally"] == {"built": 2}
        assert "BindMonts" in api.get("status")["troubles"]["project imaginator.yaml"]
        site.settings()
        assert api.ask("POST", "reload").json()["troubles"] == {}


def test_settings_that_were_never_good_stop_the_start(site):
    site.write({"imaginator.yaml": "BindMonts: []\n"})
    with pytest.raises(InvalidProjectError), serving_site(site):
        pass


def test_a_broken_commit_keeps_its_stream_patched_as_it_was(site):
    repository = Repository(site.project)
    good = repository.commit()
    with serving_site(site, f"file://{site.project}") as api:
        broken = {
            "manifests/app/manifest": "{",
            "manifests/app/files/etc/motd": "bad",
            "bootstrap/tiny.yaml": "[",
        }
        repository.commit(broken)
        assert api.cycle()["tally"] == {"built": 2}
        assert (site.image("app").text("/etc/motd"), site.store.find("app").origin.commit) == ("good", good)
        assert api.states() == {"app": "invalid", TINY: "invalid"}
        assert api.request("app", status=422)["problems"][0]["path"].endswith("/app/manifest")


def test_a_broken_stream_with_no_history_fails_alone(site):
    with serving_site(site) as api:
        site.edit("app", {"manifest": "{"})
        assert api.cycle()["tally"] == {"built": 1, "failed": 1}


def test_a_repository_that_is_gone_keeps_its_last_commit(site):
    Repository(site.project).commit()
    with serving_site(site, f"file://{site.project}") as api:
        site.project.rename(site.path / "moved")
        assert api.cycle()["tally"] == {"built": 2}
        assert "project" in api.get("status")["troubles"]
