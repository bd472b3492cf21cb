import pytest

from imaginator.deadline import Deadline
from imaginator.errors import CancelledError
from imaginator.progress import silent
from imaginator.publish.automatic import publish_to_own_targets
from tests.services.git_server import Repository


@pytest.fixture
def publish(site):
    site.settings(PublishTargets={"metal": {"Layout": "metal", "Url": str(site.path / "www")}})

    def publish(*streams, deadline=None):
        site.build(*streams)
        records = [site.store.find(stream) for stream in streams]
        return publish_to_own_targets(
            site.store, records, site.load(), site.cache, silent, deadline or Deadline()
        )

    return publish


def test_a_bad_image_holds_up_no_other_and_a_child_inherits_nothing(site, publish):
    site.stream("bad", PublishTo=["metal"])
    site.stream("good", Release={"OS": "good", "Version": "1"}, PublishTo=["metal", "metal"])
    site.stream("child", source="good")
    releases, [error] = publish("bad", "good", "child")

    assert [(target, release.images) for target, release in releases] == [
        ("metal", (site.store.find("good").name,))
    ]
    assert (error.where, "set Release.OS" in error.hint) == (f"metal: {site.store.find('bad').name}", True)
    assert site.store.find("child").extra == {}


def test_an_image_follows_its_merge_to_the_default_branch(site, publish):
    site.stream("app", Release={"OS": "app", "Version": "1"}, PublishTo=["metal"])
    site.build("app")  # Before there is a repository, so its record has no origin.
    repository = Repository(site.project)
    repository.commit()
    repository.git("switch", "-c", "topic")
    [(_, first)] = publish("app").releases
    repository.git("switch", "-C", "main")
    [(_, second)] = publish("app").releases

    assert (first.images, first.details["branch"], second.details["branch"]) == (second.images, "topic", None)


def test_a_cancellation_is_not_taken_for_a_failed_target(site, publish):
    site.stream("app", Release={"OS": "app", "Version": "1"}, PublishTo=["metal"])
    (deadline := Deadline()).cancel()
    with pytest.raises(CancelledError):
        publish("app", deadline=deadline)
