"""A request reaches neither the host nor the streams of others, unless an administrator sent it."""

import time

import pytest

from imaginator.manifest.names import host_arch
from tests.server.servers import serving_site, tokens_of
from tests.server.team import BUILDERS, serving_team
from tests.services.git_server import Repository
from tests.sites import TINY, TINY_COMMAND, sh


@pytest.fixture
def server(site):
    place = Repository(site.path / "place")
    place.commit({"manifest": {"SourceImage": "bootstrap/tiny"}})
    builders = {"BuilderUsers": ["dev"]}
    site.settings(
        Streams={"in-git": {"ManifestUrl": f"file://{site.path}/$PLACE", "Variables": {"PLACE": "place"}}},
        StreamPatterns={
            "users/.+": {"ManifestUrl": f"file://{site.path}/$IMAGE_STREAM_LEAF_NAME"},
            "mine/.+": builders,
        },
    )
    site.bootstrap("marked", BootstrapCommand=["env", "MARK=$MARK", *TINY_COMMAND], Variables={"MARK": "x"})
    site.stream("mine/direct", source="bootstrap/marked")
    site.stream("mine/derived", source="bootstrap/marked", SourceImageBuildVariables={"MARK": "a$OTHER"})
    site.stream("mine/on-git", source="in-git")
    site.stream("mine/chosen", source="users/$WHO")
    site.stream("theirs", {"scripts/10-note": sh('echo "$NOTE" >/note')})
    site.stream("mine/on-theirs", source="theirs", SourceImageBuildVariables={"NOTE": "$NOTE"})
    site.stream("mine/plain", {"scripts/10-note": sh('echo "$MARK" >/note')})
    dev, admin = tokens_of(site).create("dev"), tokens_of(site).create("root", is_admin=True)
    with serving_site(site) as api:
        yield api.holding(dev), api.holding(admin)


def test_only_an_administrators_variables_reach_the_host(site, server):
    dev, admin = server
    for stream, variables in (
        ("mine/direct", {"MARK": "y"}),
        ("mine/derived", {"OTHER": "y"}),
        ("mine/on-git", {"PLACE": "elsewhere"}),
        ("mine/chosen", {"WHO": "place"}),
    ):
        problems = dev.request(stream, variables=variables, status=422)["problems"]
        assert [it["hint"] for it in problems] == ["only an administrator's request may set it"], stream
    assert "may not build or push theirs" in str(
        dev.request("mine/on-theirs", variables={"NOTE": "x"}, status=403)
    )
    assert dev.get("builds") == []

    dev.build("mine/plain", variables={"MARK": "$(reboot)"})
    assert site.image("mine/plain").text("/note") == "$(reboot)\n"
    admin.build("mine/direct", "mine/chosen", variables={"MARK": "y", "WHO": "place"})
    assert site.store.find("bootstrap/marked").variables == {"MARK": "y"}


def statuses(build):
    return {it["stream"]: it["status"] for it in build["outcomes"]}


def test_a_builders_options_stop_at_the_parents_of_others(site):
    with serving_team(site) as team:
        site.build("app", expires_in=60)
        build = team["builder"].build("app", no_cache=True, source_date_epoch=1, expires_in=100 * 86400)
    assert statuses(build) == {TINY: "current", "app": "confirmed"}
    days = {it: (site.store.expiry(site.store.find(it)) - time.time()) // 86400 for it in ("app", TINY)}
    assert days == {"app": 99, TINY: 0}


@pytest.mark.parametrize(("user", "parent"), [("builder", "current"), ("admin", "confirmed")])
def test_rebuild_refreshes_only_the_parents_that_its_user_may_build(site, user, parent):
    with serving_team(site) as team:
        site.build("app")
        team[user].ask("POST", "/builds", data={"stream": "app"})
        assert statuses(team[user].finished({"id": 1})) == {TINY: parent, "app": "confirmed"}


def test_another_variant_of_a_parent_needs_the_right_to_it(site):
    repository, foreign = Repository(site.project), "arm64" if host_arch() == "amd64" else "amd64"
    with serving_team(site) as team:
        builder = team["builder"]
        site.stream("app", source="base", SourceImageBuildVariables={"NOTE": "usual"})
        usual = repository.commit()
        site.stream("app", source="base", SourceImageBuildVariables={"NOTE": "odd"})
        odd = repository.commit()
        site.stream("app", source="base", SourceImageBuildVariables={"NOTE": "usual"})
        assert "base, which --ref would change" in builder.request("app", ref=odd, status=403)["message"]
        assert "which --arch would change" in builder.request("app", arch=foreign, status=403)["message"]
        assert builder.request("ap", status=400)["hint"] == 'did you mean "app"?'
        builder.request("app", ref=usual, arch=host_arch())
        site.settings(Streams={"app": BUILDERS, "base": BUILDERS})
        builder.request("app", ref=odd)
