import pytest

from tests.services.git_server import Repository


def test_a_project_is_read_from_its_repositorys_head(site):
    site.stream("app", {"files/motd": "one"})
    repository, url = Repository(site.project), f"file://{site.project}"
    repository.commit()
    site.cli("-C", url, "build", "app")
    commit = repository.commit({"manifests/app/files/motd": "two"})
    site.edit("app", {"files/motd": "not committed"})
    site.cli("-C", url, "build", "app")
    assert (site.image("app").text("/motd"), site.store.find("app").origin.commit) == ("two", commit)
    assert "clone it" in site.cli("-C", url, "lock", "app", status=2).stderr
    assert "nowhere" in site.cli("-C", f"file://{site.path}/nowhere", "streams", status=2).stderr


@pytest.mark.parametrize(
    "settings",
    [
        {"Cache": {"MountPoint": "/cache", "BaseDirectory": "caches"}},
        {"PublishTargets": {"shelf": {"Layout": "metal", "Url": "../releases"}}},
    ],
)
def test_nothing_is_written_into_its_checkout(site, settings):
    site.settings(**settings)
    Repository(site.project).commit()
    site.cli("validate")
    assert "write an absolute path" in site.cli("-C", f"file://{site.project}", "validate", status=2).stderr
